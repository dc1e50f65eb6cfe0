"""Heaps of timers in one arena: the jobs on each virtual clock, and those served at random."""

from qsweep.solvers.simulation.engine.jit import Sim, apart, compiled
from qsweep.solvers.simulation.layout import NONE

# Four entries fill a cache line, and halve the depth.
_CHILDREN = 4


@apart
def make_room(sim: Sim, number: int) -> None:
    """For one more entry. A full heap moves to a block of twice the size."""
    heap, state = sim.heaps[number], sim.state
    if heap.size < heap.room:
        return
    for at in range(heap.size):
        old, new = sim.entries[heap.start + at], sim.entries[state.used_entries + at]
        new.item, new.key = old.item, old.key
    heap.start, heap.room = state.used_entries, max(2 * heap.room, _CHILDREN)
    state.used_entries += heap.room
    # The next event might double every heap.
    if state.most_entries < 3 * state.used_entries + 16 * state.most_added:
        state.is_short = True


@compiled
def _put(sim: Sim, start: int, slot: int, item: int, key: float) -> None:
    entry = sim.entries[start + slot]
    entry.item, entry.key = item, key
    sim.timers[item].slot = slot


@compiled
def _rise(sim: Sim, start: int, slot: int, item: int, key: float) -> None:
    while slot > 0:
        above = (slot - 1) >> 2
        parent = sim.entries[start + above]
        if parent.key <= key:
            break
        _put(sim, start, slot, parent.item, parent.key)
        slot = above
    _put(sim, start, slot, item, key)


@compiled
def _sink(sim: Sim, number: int, slot: int, item: int, key: float) -> None:
    start, size = sim.heaps[number].start, sim.heaps[number].size
    while _CHILDREN * slot + 1 < size:
        first = _CHILDREN * slot + 1
        best, least = first, sim.entries[start + first].key
        # A child past the end repeats the last, so that the choice needs no branch.
        for later in range(1, _CHILDREN):
            child = min(first + later, size - 1)
            own = sim.entries[start + child].key
            best = child if own < least else best
            least = own if own < least else least
        if least >= key:
            break
        _put(sim, start, slot, sim.entries[start + best].item, least)
        slot = best
    _put(sim, start, slot, item, key)


@compiled
def push(sim: Sim, number: int, item: int, key: float) -> None:
    heap = sim.heaps[number]
    if heap.size == heap.room:
        make_room(sim, number)
    heap.size += 1
    _rise(sim, heap.start, heap.size - 1, item, key)


@compiled
def remove(sim: Sim, number: int, item: int) -> float:
    """It returns the key."""
    heap, slot = sim.heaps[number], sim.timers[item].slot
    key = sim.entries[heap.start + slot].key
    sim.timers[item].slot = NONE
    heap.size -= 1
    if slot < heap.size:
        last = sim.entries[heap.start + heap.size]
        if last.key < key:
            _rise(sim, heap.start, slot, last.item, last.key)
        else:
            _sink(sim, number, slot, last.item, last.key)
    return key


@compiled
def item_at(sim: Sim, number: int, slot: int) -> int:
    return sim.entries[sim.heaps[number].start + slot].item
