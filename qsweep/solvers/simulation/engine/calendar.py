"""The timers that are due, as the leaves of a tournament tree whose root is the next.

Unlike a heap's, its path to the root does not depend on the times, so the processor guesses no
branch and fetches all levels at once. A free leaf is due never, and names the next free one.
"""

from qsweep.solvers.simulation.engine.jit import FULL, Sim, apart, bits_of, compiled, float_of
from qsweep.solvers.simulation.layout import NEVER, NONE


@compiled
def is_empty(sim: Sim) -> bool:
    return sim.calendar[1].due >= (sim.state.until if FULL else NEVER)


@compiled
def take_next(sim: Sim) -> int:
    """Move the time on to the next timer. Its leaf stays as a hole, for the next one to fill."""
    first = sim.calendar[1]
    timer = sim.timers[first.item]
    sim.state.now, sim.state.hole, timer.slot = float_of(first.due), timer.slot, NONE
    return first.item


@compiled
def close_hole(sim: Sim) -> None:
    if sim.state.hole != NONE:
        _free(sim, sim.state.hole)
        sim.state.hole = NONE


@compiled
def schedule(sim: Sim, timer: int, time: float) -> None:
    state = sim.state
    slot, state.hole = state.hole, NONE
    if slot == NONE:
        if state.free_leaf == NONE:
            _double(sim)
        slot = state.free_leaf
        state.free_leaf = sim.calendar[state.leaves + slot].item
    sim.timers[timer].slot = slot
    _replay(sim, slot, timer, bits_of(time))


@compiled
def cancel(sim: Sim, number: int) -> float:
    """It returns the time that was left."""
    timer = sim.timers[number]
    left = float_of(sim.calendar[sim.state.leaves + timer.slot].due) - sim.state.now
    close_hole(sim)
    sim.state.hole, timer.slot = timer.slot, NONE
    return left


@compiled
def set_rate(sim: Sim, number: int, rate: float) -> None:
    """Of an exponential timer, which keeps what is left of its draw when the rate changes."""
    timer = sim.timers[number]
    if timer.slot != NONE:
        if rate == timer.rate:
            return
        timer.work = cancel(sim, number) * timer.rate
    timer.rate = rate
    if rate > 0:
        schedule(sim, number, sim.state.now + timer.work * (1 / rate))


@compiled
def _free(sim: Sim, slot: int) -> None:
    _replay(sim, slot, sim.state.free_leaf, NEVER)
    sim.state.free_leaf = slot


@compiled
def _replay(sim: Sim, slot: int, item: int, due: int) -> None:
    at = sim.state.leaves + slot
    sim.calendar[at].item, sim.calendar[at].due = item, due
    while at > 1:
        other = sim.calendar[at ^ 1].due
        item, due = sim.calendar[at ^ (other < due)].item, min(other, due)
        at >>= 1
        sim.calendar[at].item, sim.calendar[at].due = item, due


@apart
def _double(sim: Sim) -> None:
    """The tree becomes the left half of a new one. The host keeps room for that."""
    state = sim.state
    width = state.leaves
    while width:
        for at in range(width):
            old, left = sim.calendar[width + at], sim.calendar[2 * width + at]
            right = sim.calendar[3 * width + at]
            left.item, left.due = old.item, old.due
            right.item, right.due = width + at + 1 if at + 1 < width else NONE, NEVER
        width >>= 1
    state.free_leaf = state.leaves
    state.leaves *= 2
