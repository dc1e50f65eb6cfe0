"""Jobs arrive, leave stations, fork and join. It follows `markov/rules.py`."""

from qsweep.model.network import SINK, SOURCE
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.arrivals import throttle
from qsweep.solvers.simulation.engine.clients import begin_attempt, drop, has_vanished, try_again
from qsweep.solvers.simulation.engine.counts import count_at, count_in_network, set_aside
from qsweep.solvers.simulation.engine.jit import FULL, Sim, compiled, full_only
from qsweep.solvers.simulation.engine.jobs import add_task, drop_job, new_job, stand_in, whole_job
from qsweep.solvers.simulation.engine.passages import follow_passages
from qsweep.solvers.simulation.engine.pools import hold_pools, save_route, set_out, wait_for_pool
from qsweep.solvers.simulation.engine.queues import enter, settle
from qsweep.solvers.simulation.engine.removal import cancel_tasks, end_task
from qsweep.solvers.simulation.engine.servers import vacate
from qsweep.solvers.simulation.engine.ways import draw_move, find_way, land
from qsweep.solvers.simulation.layout import AT_POOL, NO_QUEUE, NONE, REJECTED


@compiled
def arrive(sim: Sim, job_class: int, stream: int, client: int) -> None:
    """From outside, or as the retry of a closed job from its reference."""
    own, job = sim.classes[job_class], new_job(sim, job_class, stream)
    origin, queue, move = own.home if FULL and own.is_closed else SOURCE, REJECTED, 0
    if FULL:
        begin_attempt(sim, job, client)
    if sim.chains[own.chain].jobs < own.limit:
        move = draw_move(sim, origin, job)
        queue = find_way(sim, origin, move, job)
    if queue == REJECTED and origin == SOURCE:
        sim.class_totals[job_class].lost += 1
        if FULL and sim.progress[job].client >= 0:
            try_again(sim, sim.progress[job].client)
        drop_job(sim, job)
    else:
        count_in_network(sim, job_class, 1)
        go(sim, job, move, queue)
        throttle(sim, job_class)


@compiled
def depart(sim: Sim, served: int) -> None:
    """A job or a task whose service has ended, and which no longer counts at its queue."""
    own = sim.timers[served]
    job, origin, queue, move = served, sim.queues[own.place].station, NO_QUEUE, NONE
    if own.parent != NONE:
        job, origin = own.parent, sim.timers[own.parent].place
    if FULL and job != served and sim.indices[sim.progress[served].step + 1] != NONE:
        _go_further(sim, served)
        return
    if job == served or sim.timers[job].tasks == 1:
        if FULL:
            cancel_tasks(sim, job, served)
        move = draw_move(sim, origin, job)
        queue = find_way(sim, origin, move, job)
    if FULL and queue == REJECTED and sim.state.refusal == layout.BLOCK:
        count_at(sim, own.place, own.job_class, 1)
        set_aside(sim, served, 1)
        block(sim, served, move, layout.DONE)
        settle(sim, own.place)
    else:
        leave(sim, served, move, queue)


@full_only
def _go_further(sim: Sim, task: int) -> None:
    """To the next place on the path of its branch."""
    own = sim.timers[task]
    visit = sim.queues[own.place].station * sim.state.classes + own.job_class
    sim.visit_totals[visit].departed += 1
    sim.class_totals[own.job_class].completed += sim.visits[visit].completes
    vacate(sim, task)
    settle(sim, own.place)
    _send_task(sim, task, sim.progress[task].step + 1)


@full_only
def block(sim: Sim, blocked: int, move: int, stage: int) -> None:
    own = sim.progress[blocked]
    own.move, own.aim = move, sim.state.refuser
    save_route(sim, whole_job(sim, blocked))
    stand_in(sim, sim.waiting[own.aim].blocked, blocked, stage)


@compiled
def leave(sim: Sim, served: int, move: int, queue: int) -> None:
    """Or be served here again, if that is the rule of the queue that has rejected it."""
    own = sim.timers[served]
    number, job_class, parent = own.place, own.job_class, own.parent
    visit = sim.queues[number].station * sim.state.classes + job_class
    repeats = queue == REJECTED
    if FULL:
        vacate(sim, served)
        repeats = repeats and sim.state.refusal == layout.REPEAT
    if repeats:
        sim.visit_totals[visit].repeated += 1
        enter(sim, number, served)
    settle(sim, number)
    if repeats:
        return
    sim.visit_totals[visit].departed += 1
    if parent != NONE:
        sim.class_totals[job_class].completed += sim.visits[visit].completes
        sim.timers[parent].tasks -= 1
        if FULL:
            end_task(sim, served)
        drop_job(sim, served)
    if move != NONE:
        go(sim, served if parent == NONE else parent, move, queue)


@compiled
def go(sim: Sim, job: int, move: int, queue: int) -> None:
    """Along `sim.route`. A job that goes on from an entrance has made its `move` already."""
    own, state = sim.timers[job], sim.state
    if move != NONE:
        _make(sim, job, move)
    if FULL and queue == REJECTED:
        drop(sim, job)
        return
    for at in range(max(state.route_done - 1, 1), state.route_length - 1):
        chooser = sim.choosers[(sim.route[at] - state.stations) * state.classes + own.job_class]
        sim.class_totals[own.job_class].completed += chooser.completes
    place = sim.route[state.route_length - 1]
    if FULL and state.route_length > state.route_done and has_vanished(sim, job, place):
        return
    if state.passages:
        follow_passages(sim, job, True)
    if FULL:
        hold_pools(sim, job, state.wanted)
    if queue != NO_QUEUE:
        join(sim, job, queue)
    elif place == SINK:
        count_in_network(sim, own.job_class, -1)
        throttle(sim, own.job_class)
        drop_job(sim, job)
    else:
        split(sim, job, place)


@compiled
def _make(sim: Sim, job: int, number: int) -> None:
    own, move = sim.timers[job], sim.moves[number]
    sim.class_totals[own.job_class].completed += move.completes
    if FULL:
        rules = sim.classes[own.job_class]
        if rules.is_closed and sim.route[0] == rules.home and sim.progress[job].client == NONE:
            begin_attempt(sim, job, NONE)
    if move.job_class != own.job_class:
        count_in_network(sim, own.job_class, -1)
        count_in_network(sim, move.job_class, 1)
        own.job_class = move.job_class


@compiled
def join(sim: Sim, job: int, queue: int) -> None:
    if FULL and queue == AT_POOL:
        wait_for_pool(sim, job)
    else:
        enter(sim, queue, job)
        settle(sim, queue)


@compiled
def split(sim: Sim, job: int, place: int) -> None:
    own, fork = sim.timers[job], sim.forks[place]
    own.place, own.tasks = place, fork.needed
    if FULL:
        sim.progress[job].stage = layout.FORKED
    for at in range(fork.first_branch, fork.first_branch + fork.branches):
        task = new_job(sim, own.job_class, 2 * job)
        sim.timers[task].parent = job
        if FULL:
            add_task(sim, job, task)
        if not _send_task(sim, task, sim.indices[at]):
            return


@compiled
def _send_task(sim: Sim, task: int, step: int) -> bool:
    """Unless a pool drops it, and with it the whole job."""
    sim.state.route_length = 0
    if FULL:
        sim.progress[task].step = step
        set_out(sim, task)
    queue = land(sim, sim.indices[step], sim.timers[task].job_class, 2 * task + 1)
    if FULL:
        if queue == REJECTED:
            drop(sim, sim.timers[task].parent)
            return False
        hold_pools(sim, task, sim.state.wanted)
    join(sim, task, queue)
    return True
