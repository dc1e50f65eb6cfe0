"""Jobs on their way: routing, admission, forks and joins. It follows `markov/rules.py`."""

from qsweep.model.network import SINK, SOURCE
from qsweep.solvers.simulation.engine.calendar import set_rate
from qsweep.solvers.simulation.engine.counts import count_in_network
from qsweep.solvers.simulation.engine.dispatch import choose
from qsweep.solvers.simulation.engine.draws import one_of, uniform
from qsweep.solvers.simulation.engine.formulas import chance_of, rate_of
from qsweep.solvers.simulation.engine.jit import Sim, apart, compiled
from qsweep.solvers.simulation.engine.jobs import drop_job, new_job
from qsweep.solvers.simulation.engine.passages import follow_passages
from qsweep.solvers.simulation.engine.queues import enter, finish, settle
from qsweep.solvers.simulation.layout import NONE

# What `_find_way` gives in place of a queue.
_NO_QUEUE, _REJECTED = -1, -2


@compiled
def arrive(sim: Sim, job_class: int, stream: int) -> None:
    own, job = sim.classes[job_class], new_job(sim, job_class, stream)
    queue, move = _REJECTED, 0
    if sim.chains[own.chain].jobs < own.limit:
        move = _draw_move(sim, SOURCE, job)
        queue = _find_way(sim, SOURCE, move, job)
    if queue == _REJECTED:
        sim.class_totals[job_class].lost += 1
        drop_job(sim, job)
    else:
        count_in_network(sim, job_class, 1)
        _go(sim, job, move, queue)
        _throttle(sim, job_class)


@compiled
def complete(sim: Sim, served: int) -> None:
    """A service has ended. If the job is rejected where it goes, it is served here again."""
    own = sim.timers[served]
    number, job_class, is_task = own.place, own.job_class, own.parent != NONE
    place = sim.queues[number].station
    job, origin = (own.parent, sim.timers[own.parent].place) if is_task else (served, place)
    visit, queue, move = place * sim.state.classes + job_class, _NO_QUEUE, NONE
    finish(sim, served)
    if not is_task or sim.timers[job].tasks == 1:
        move = _draw_move(sim, origin, job)
        queue = _find_way(sim, origin, move, job)
    if queue == _REJECTED:
        sim.visit_totals[visit].repeated += 1
        enter(sim, number, served)
    settle(sim, number)
    if queue == _REJECTED:
        return
    sim.visit_totals[visit].departed += 1
    if is_task:
        sim.class_totals[job_class].completed += sim.visits[visit].completes
        sim.timers[job].tasks -= 1
        drop_job(sim, served)
    if move != NONE:
        _go(sim, job, move, queue)


@compiled
def split(sim: Sim, job: int, place: int) -> None:
    own, fork = sim.timers[job], sim.forks[place]
    own.place, own.tasks = place, fork.branches
    for at in range(fork.first_branch, fork.first_branch + fork.branches):
        task = new_job(sim, own.job_class, 2 * job)
        sim.timers[task].parent = job
        sim.state.route_length = 0
        queue = _land(sim, sim.indices[at], own.job_class, 2 * task + 1)
        enter(sim, queue, task)
        settle(sim, queue)


@compiled
def has_room(sim: Sim, number: int, job_class: int) -> bool:
    queue, classes = sim.queues[number], sim.state.classes
    visit = sim.visits[queue.station * classes + job_class]
    held = sim.held[number * classes + job_class].jobs
    return queue.jobs < sim.stations[queue.station].capacity and held < visit.capacity


@apart
def admits(sim: Sim, number: int, job_class: int, stream: int) -> bool:
    if not has_room(sim, number, job_class):
        return False
    queue, classes, chance = sim.queues[number], sim.state.classes, 1.0
    station, visit = sim.stations[queue.station], sim.visits[queue.station * classes + job_class]
    if station.accept != NONE:
        chance = chance_of(sim, station.accept, queue.jobs)
    if visit.accept != NONE and chance > 0:
        chance *= chance_of(sim, visit.accept, sim.held[number * classes + job_class].jobs)
    return chance >= 1 or uniform(sim, stream) < chance


@compiled
def set_arrival_rate(sim: Sim, job_class: int) -> None:
    own = sim.classes[job_class]
    if own.arrival_formula != NONE:
        own.arrival_rate = rate_of(sim, own.arrival_formula, sim.chains[own.chain].jobs)
    set_rate(sim, own.timer, own.arrival_rate)


@compiled
def _throttle(sim: Sim, job_class: int) -> None:
    chain = sim.classes[job_class].chain
    if sim.chains[chain].is_throttled:
        _set_arrival_rates(sim, chain)


@apart
def _set_arrival_rates(sim: Sim, chain: int) -> None:
    for other in range(sim.state.classes):
        if sim.classes[other].chain == chain and sim.classes[other].arrival_formula != NONE:
            set_arrival_rate(sim, other)


@compiled
def _draw_move(sim: Sim, origin: int, job: int) -> int:
    row = sim.rows[(origin + 1) * sim.state.classes + sim.timers[job].job_class]
    low, high = row.first, row.first + row.count - 1
    drawn = uniform(sim, 2 * job + 1) if low < high else 0.0
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if drawn < sim.moves[middle].threshold else (middle + 1, high)
    return low


@compiled
def _find_way(sim: Sim, origin: int, move: int, job: int) -> int:
    """The queue that takes the job. It leaves the places on the way in `sim.route`."""
    job_class = sim.moves[move].job_class
    sim.route[0], sim.state.route_length = origin, 1
    queue = _land(sim, sim.moves[move].target, job_class, 2 * job + 1)
    if queue == _NO_QUEUE or not sim.stations[sim.queues[queue].station].rejects:
        return queue
    totals = sim.visit_totals[sim.queues[queue].station * sim.state.classes + job_class]
    if admits(sim, queue, job_class, 2 * job + 1):
        totals.admitted += 1
        return queue
    totals.rejected += 1
    return _REJECTED


@compiled
def _land(sim: Sim, place: int, job_class: int, stream: int) -> int:
    """Go through dispatchers to a queue, a fork or the sink."""
    state, queue = sim.state, _NO_QUEUE
    while True:
        sim.route[state.route_length] = place
        state.route_length += 1
        if place < state.stations or sim.forks[place].branches:
            break
        option = sim.options[choose(sim, (place - state.stations) * state.classes + job_class)]
        place, queue = option.place, option.queue
    if queue != _NO_QUEUE or not 0 <= place < state.stations:
        return queue
    station = sim.stations[place]
    return station.first_queue + (one_of(sim, stream, station.copies) if station.copies > 1 else 0)


@compiled
def _go(sim: Sim, job: int, number: int, queue: int) -> None:
    own, move, state = sim.timers[job], sim.moves[number], sim.state
    sim.class_totals[own.job_class].completed += move.completes
    if move.job_class != own.job_class:
        count_in_network(sim, own.job_class, -1)
        count_in_network(sim, move.job_class, 1)
        own.job_class = move.job_class
    for at in range(1, state.route_length - 1):
        chooser = sim.choosers[(sim.route[at] - state.stations) * state.classes + own.job_class]
        sim.class_totals[own.job_class].completed += chooser.completes
    if state.passages:
        follow_passages(sim, job, True)
    if queue != _NO_QUEUE:
        enter(sim, queue, job)
        settle(sim, queue)
    elif move.target == SINK:
        count_in_network(sim, own.job_class, -1)
        _throttle(sim, own.job_class)
        drop_job(sim, job)
    else:
        split(sim, job, move.target)
