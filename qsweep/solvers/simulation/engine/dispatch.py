"""Which option a dispatcher chooses. The formulas are those of `dynamics/policies.py`."""

import numpy as np

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.draws import mixed, one_of, uniform
from qsweep.solvers.simulation.engine.jit import FULL, Sim, apart, call_host, compiled, full_only
from qsweep.solvers.simulation.engine.rankings import best_ranked, compare, score_of, shortest
from qsweep.solvers.simulation.engine.views import jobs_seen
from qsweep.solvers.simulation.engine.work_views import work_seen
from qsweep.solvers.simulation.layout import NONE


@compiled
def choose(sim: Sim, chooser: int) -> int:
    """A row of `options`."""
    own = sim.choosers[chooser]
    if own.mode == layout.SHORTEST:
        first = sim.options[own.first_option]
        position = shortest(sim, first.place, own.stream) - first.queue
    elif own.mode == layout.RANKED:
        position = best_ranked(sim, chooser)
    elif own.mode <= layout.SAMPLED:
        position = _lowest(sim, chooser)
    elif own.mode == layout.IN_TURN:
        holder = sim.choosers[own.turn_holder]
        position = holder.turn
        holder.turn = position + 1 if position + 1 < own.options else 0
    else:
        position = _by_weight(sim, chooser)
    return own.first_option + position


@compiled
def _lowest(sim: Sim, chooser: int) -> int:
    """Among all options, or a sample. That is the start of a shuffle, so it is in no order."""
    own = sim.choosers[chooser]
    best, least, fastest, ties = 0, np.inf, 0.0, 0
    for at in range(own.sample):
        position = at
        if own.mode == layout.SAMPLED:
            here = sim.options[own.first_option + at]
            there = sim.options[own.first_option + at + one_of(sim, own.stream, own.options - at)]
            position = there.shuffled
            there.shuffled = here.shuffled
            here.shuffled = position
        elif FULL and own.mode == layout.BIASED:
            position = _another(sim, chooser, at == 0)
        if FULL and own.sees_work:
            score = work_seen(sim, chooser, position)
        else:
            score = score_of(sim, chooser, position, jobs_seen(sim, chooser, position))
        rate = sim.options[own.first_option + position].rate
        order = compare(score, rate, least, fastest)
        ties = 1 if order < 0 else ties + (order == 0)
        if order < 0 or (
            order == 0 and own.mode != layout.SAMPLED and one_of(sim, own.stream, ties) == 0
        ):
            best, least, fastest = position, score, rate
    return best


@full_only
def _another(sim: Sim, chooser: int, is_first: bool) -> int:
    """By weight, among those that are not in this sample yet. Each notes its last sample."""
    own = sim.choosers[chooser]
    own.draws = (own.draws + is_first) & 0x3FFFFFFF
    while True:
        position = _drawn(sim, chooser)
        option = sim.options[own.first_option + position]
        if option.shuffled != -own.draws or sim.state.fault:
            option.shuffled = -own.draws
            return position


@apart
def _by_weight(sim: Sim, chooser: int) -> int:
    own = sim.choosers[chooser]
    if own.mode != layout.FIXED:
        first, total = _asked(sim, chooser) if own.mode == layout.ASKED else NONE, 0.0
        for at in range(own.options):
            if first == NONE:
                weight = score_of(sim, chooser, at, jobs_seen(sim, chooser, at))
            else:
                weight = sim.memo_chances[first + at]
            total += weight if weight >= 0 else np.nan
            sim.options[own.first_option + at].threshold = total
    return _drawn(sim, chooser)


@compiled
def _drawn(sim: Sim, chooser: int) -> int:
    """Each option's threshold is the sum of the weights up to its own."""
    own = sim.choosers[chooser]
    low, high = 0, own.options - 1
    total = sim.options[own.first_option + high].threshold
    if not 0 < total < np.inf:
        sim.state.fault = own.fault
        return 0
    drawn = uniform(sim, own.stream) * total
    while low < high:
        middle = (low + high) >> 1
        if drawn < sim.options[own.first_option + middle].threshold:
            high = middle
        else:
            low = middle + 1
    return low


@compiled
def _asked(sim: Sim, chooser: int) -> int:
    """Where the chances for this state are. The host is asked for those that it has not given."""
    own, state = sim.choosers[chooser], sim.state
    key = mixed(np.uint64(chooser + 1))
    for at in range(own.options):
        key = mixed(key + np.uint64(jobs_seen(sim, chooser, at) + 1))
    for at in range(own.sees_all):
        key = mixed(key + np.uint64(sim.held[at].jobs + 1))
    slot = np.int64(key) & (state.memo_slots - 1)
    first = slot * state.memo_width
    if sim.memo_keys[slot] != key:
        sim.memo_keys[slot] = key
        for at in range(own.options):
            sim.memo_chances[first + at] = jobs_seen(sim, chooser, at)
        if not call_host(state.ask, chooser, first):
            sim.memo_chances[first] = np.nan
    return first
