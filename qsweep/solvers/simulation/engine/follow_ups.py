"""What an event sets off in no time. The order is that of `markov/follow_ups.py`."""

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.batches import gather
from qsweep.solvers.simulation.engine.clients import drop
from qsweep.solvers.simulation.engine.counts import count_in_network, note_vacancy
from qsweep.solvers.simulation.engine.jit import Sim, full_only
from qsweep.solvers.simulation.engine.jobs import step_out, whole_job
from qsweep.solvers.simulation.engine.moves import arrive, block, depart, go, join, leave
from qsweep.solvers.simulation.engine.pools import (
    hold_pools,
    let_in,
    obstacle_at,
    resume_route,
    set_out,
)
from qsweep.solvers.simulation.engine.removal import call_up
from qsweep.solvers.simulation.engine.ways import admitted, has_room, land
from qsweep.solvers.simulation.layout import NONE, REJECTED


@full_only
def follow_up(sim: Sim) -> bool:
    """Do one thing, if any is left."""
    state = sim.state
    returning, leaving = sim.lines[state.returning].first, sim.lines[state.leaving].first
    if returning != NONE:
        _return_home(sim, returning)
    elif state.arrivals_left:
        state.arrivals_left -= 1
        arrive(sim, state.arriving, 2 * sim.classes[state.arriving].timer + 1, NONE)
    elif leaving != NONE:
        call_up(sim, leaving)
        depart(sim, leaving)
    elif state.to_release != NONE:
        number = state.to_release
        following, sim.waiting[number].next_released = sim.waiting[number].next_released, NONE
        state.to_release = NONE if following == number else following
        _release(sim, number)
    elif state.due_pools:
        _open_entrance(sim)
    elif state.to_gather != NONE:
        number = state.to_gather
        following, sim.waiting[number].next_gathered = sim.waiting[number].next_gathered, NONE
        state.to_gather = NONE if following == number else following
        gather(sim, number)
    else:
        return False
    return True


@full_only
def _return_home(sim: Sim, job: int) -> None:
    job_class = sim.timers[job].job_class
    step_out(sim, job)
    count_in_network(sim, job_class, 1)
    set_out(sim, job)
    sim.state.route_length = 0
    queue = land(sim, sim.classes[job_class].home, job_class, 2 * job + 1)
    hold_pools(sim, job, sim.state.wanted)
    join(sim, job, queue)


@full_only
def _release(sim: Sim, number: int) -> None:
    """The first of the blocked jobs for which there is room."""
    blocked = sim.lines[sim.waiting[number].blocked].first
    while blocked != NONE:
        if has_room(sim, number, _class_on_arrival(sim, blocked)):
            break
        blocked = sim.timers[blocked].next
    if blocked == NONE:
        return
    move, queue = sim.progress[blocked].move, number
    place = resume_route(sim, whole_job(sim, blocked))
    if sim.state.pools:
        queue = obstacle_at(sim, place, _class_on_arrival(sim, blocked)) or number
    if sim.progress[blocked].stage == layout.DONE:
        call_up(sim, blocked)
        leave(sim, blocked, move, queue)
    else:
        step_out(sim, blocked)
        go(sim, blocked, NONE, queue)
    if sim.queues[number].jobs < sim.stations[sim.queues[number].station].capacity:
        note_vacancy(sim, number)


@full_only
def _class_on_arrival(sim: Sim, blocked: int) -> int:
    move = sim.progress[blocked].move
    return sim.timers[blocked].job_class if move == NONE else sim.moves[move].job_class


@full_only
def _open_entrance(sim: Sim) -> None:
    """A job that finds its station full has no service to repeat, so that rule drops it."""
    state, number = sim.state, 0
    while not state.due_pools >> number & 1:
        number += 1
    job = let_in(sim, number)
    if job == NONE:
        state.due_pools &= ~(1 << number)
        return
    place, job_class = resume_route(sim, job), sim.timers[job].job_class
    state.route_length -= 1
    queue = admitted(sim, land(sim, place, job_class, 2 * job + 1), job_class, 2 * job + 1)
    if queue == REJECTED and state.refusal == layout.BLOCK:
        block(sim, job, NONE, layout.SHUT_OUT)
    elif queue == REJECTED:
        drop(sim, whole_job(sim, job))
    elif job == whole_job(sim, job):
        go(sim, job, NONE, queue)
    else:
        hold_pools(sim, job, state.wanted)
        join(sim, job, queue)
