"""Time the passages of the job that moves.

Every start move begins a passage, so a job may be in many. For each stage it carries their number
and the start of one drawn evenly from them, and that one's duration counts for all.
"""

import math

from qsweep.model.network import SINK
from qsweep.solvers.simulation.engine.draws import uniform
from qsweep.solvers.simulation.engine.jit import FULL, Sim, apart, bits_of, compiled, full_only
from qsweep.solvers.simulation.layout import ANY, BIN_BITS, BINS, LOWEST_OCTAVE

# A constant service time of 1 lasts until time 1, and not a rounding error longer.
ROUNDING = 1e-7
_FIRST_BIN = (1023 + LOWEST_OCTAVE) << BIN_BITS


@compiled
def follow_passages(sim: Sim, job: int, is_move: bool) -> None:
    """After the job has gone along `sim.route`. A transfer is a visit, but no move."""
    state, job_class = sim.state, sim.timers[job].job_class
    for number in range(state.passages):
        passage = sim.passages[number]
        first = job * state.stages + passage.first_stage
        last = sim.marks[first + passage.stages - 1]
        if (
            is_move
            and last.count
            and _matches(sim, passage.end_origin, passage.end_target, passage.end_class, job_class)
        ):
            _record(sim, number, state.now - last.start, last.count)
            last.count = 0
        if is_move and _matches(
            sim, passage.start_origin, passage.start_target, passage.start_class, job_class
        ):
            _merge(sim, first, 1.0, state.now, passage.stream)
        if passage.stages > 1:
            _pass_stops(sim, number, first)
        for stage in range(passage.stages * (sim.route[state.route_length - 1] == SINK)):
            if sim.marks[first + stage].count:
                state.fault = passage.fault


@compiled
def _matches(sim: Sim, origin: int, target: int, wanted: int, job_class: int) -> bool:
    if wanted != ANY and wanted != job_class:
        return False
    # A job that has waited at an entrance has made the first part of its route already.
    if FULL and _is_on_route(sim, origin, target, sim.state.route_done):
        return False
    return _is_on_route(sim, origin, target, sim.state.route_length)


@compiled
def _is_on_route(sim: Sim, origin: int, target: int, length: int) -> bool:
    if length == 2:
        return (origin == ANY or origin == sim.route[0]) and (
            target == ANY or target == sim.route[1]
        )
    has_left = False
    for at in range(length):
        place = sim.route[at]
        if has_left and (target == ANY or target == place):
            return True
        has_left |= origin == ANY or origin == place
    return False


@full_only
def end_passages(sim: Sim, job: int) -> None:
    """Those of a job that gives up end there, whatever their stage."""
    state = sim.state
    for number in range(state.passages):
        passage = sim.passages[number]
        for stage in range(passage.first_stage, passage.first_stage + passage.stages):
            mark = sim.marks[job * state.stages + stage]
            if mark.count:
                _record(sim, number, state.now - mark.start, mark.count)
                mark.count = 0


@apart
def _pass_stops(sim: Sim, number: int, first: int) -> None:
    passage, state = sim.passages[number], sim.state
    for at in range(max(state.route_done, 1), state.route_length):
        place = sim.route[at]
        for stage in range(passage.stages - 2, -1, -1):
            mark = sim.marks[first + stage]
            if (
                mark.count
                and place >= 0
                and sim.stops[(passage.first_stage + stage) * state.places + place]
            ):
                _merge(sim, first + stage + 1, mark.count, mark.start, passage.stream)
                mark.count = 0


@compiled
def _merge(sim: Sim, number: int, count: float, start: float, stream: int) -> None:
    mark = sim.marks[number]
    mark.count += count
    if mark.count == count or uniform(sim, stream) * mark.count < count:
        mark.start = start


@compiled
def _record(sim: Sim, number: int, duration: float, count: float) -> None:
    state = sim.state
    at = number * (state.moments + state.arguments + state.times + 1 + BINS)
    scaled, power = duration * (1 / state.time_unit), count
    for order in range(state.moments):
        sim.passage_totals[at + order] += power
        power *= scaled
    at += state.moments
    for index in range(state.arguments):
        sim.passage_totals[at + index] += count * math.exp(-sim.arguments[index] * duration)
    at += state.arguments
    low, high = 0, state.times
    while low < high:
        middle = (low + high) >> 1
        is_longer = duration * (1 - ROUNDING) > sim.times[middle]
        low, high = (middle + 1, high) if is_longer else (low, middle)
    sim.passage_totals[at + low] += count
    sim.passage_totals[at + state.times + 1 + bin_of(scaled)] += count


@compiled
def bin_of(scaled: float) -> int:
    found = (bits_of(scaled * (1 + ROUNDING)) >> (52 - BIN_BITS)) - _FIRST_BIN
    return min(max(found, 0), BINS - 1)
