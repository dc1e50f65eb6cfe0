"""Pools that jobs hold, as the bits of a number, and the lines at their entrances."""

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.counts import elapsed
from qsweep.solvers.simulation.engine.jit import Sim, full_only
from qsweep.solvers.simulation.engine.jobs import stand_in, step_out
from qsweep.solvers.simulation.layout import NONE


@full_only
def set_out(sim: Sim, job: int) -> None:
    """Before a way is found. A task has the use of what its job holds."""
    sim.state.wanted = sim.progress[job].pools_held | sim.progress[job].borrowed
    sim.state.route_done = 0


@full_only
def obstacle_at(sim: Sim, place: int, job_class: int) -> int:
    """AT_POOL or REJECTED if a pool is lacking there, or else 0. Nothing is taken yet."""
    state = sim.state
    if place < 0:
        state.wanted = 0
        return 0
    gate = sim.gates[place * state.classes + job_class]
    state.wanted &= gate.kept_pools
    for at in range(gate.first_needed, gate.first_needed + gate.needed):
        number = sim.indices[at]
        pool = sim.pools[number]
        is_spent = pool.taken >= pool.room or sim.lines[pool.entrance].first != NONE
        if is_spent and not state.wanted >> number & 1:
            state.lacking, state.refusal, state.refuser = number, layout.DROP, gate.first_queue
            return layout.REJECTED if pool.drops else layout.AT_POOL
        state.wanted |= 1 << number
    return 0


@full_only
def hold_pools(sim: Sim, job: int, wanted: int) -> None:
    """Take these, and give the others back."""
    own, state = sim.progress[job], sim.state
    wanted &= ~own.borrowed
    changed, number, own.pools_held = own.pools_held ^ wanted, 0, wanted
    while changed >> number:
        if changed >> number & 1:
            change = 1 if wanted >> number & 1 else -1
            sim.pools[number].taken += change
            sim.pool_totals[number * state.classes].taken -= change * elapsed(sim)
            sim.pool_totals[_entrance(sim, number, job)].entered += change > 0
            state.due_pools |= (change < 0) << number
        number += 1


@full_only
def wait_for_pool(sim: Sim, job: int) -> None:
    own, number = sim.progress[job], sim.state.lacking
    sim.state.route_done = sim.state.route_length
    save_route(sim, job)
    own.aim, own.since = number, sim.state.now
    stand_in(sim, sim.pools[number].entrance, job, layout.AT_ENTRANCE)
    _count(sim, job, 1)


@full_only
def leave_entrance(sim: Sim, job: int) -> None:
    step_out(sim, job)
    _count(sim, job, -1)


@full_only
def let_in(sim: Sim, number: int) -> int:
    """The first job at the entrance, if it can have the pool now."""
    pool = sim.pools[number]
    job = sim.lines[pool.entrance].first
    if job == NONE or pool.taken >= pool.room:
        return NONE
    leave_entrance(sim, job)
    totals = sim.pool_totals[_entrance(sim, number, job)]
    totals.delayed += 1
    totals.waited += sim.state.now - sim.progress[job].since
    hold_pools(sim, job, sim.progress[job].pools_held | 1 << number)
    return job


@full_only
def save_route(sim: Sim, job: int) -> None:
    own, state = sim.progress[job], sim.state
    own.route_length, own.route_done = state.route_length, state.route_done
    for at in range(state.route_length):
        sim.routes[job * state.route_width + at] = sim.route[at]


@full_only
def resume_route(sim: Sim, job: int) -> int:
    """It returns the place that the job has come to."""
    own, state = sim.progress[job], sim.state
    set_out(sim, job)
    state.route_length, state.route_done = own.route_length, own.route_done
    for at in range(own.route_length):
        sim.route[at] = sim.routes[job * state.route_width + at]
    return sim.route[own.route_length - 1]


@full_only
def _entrance(sim: Sim, number: int, job: int) -> int:
    return number * sim.state.classes + sim.timers[job].job_class


@full_only
def _count(sim: Sim, job: int, change: int) -> None:
    at = _entrance(sim, sim.progress[job].aim, job)
    sim.entrances[at].jobs += change
    sim.pool_totals[at].jobs -= change * elapsed(sim)
