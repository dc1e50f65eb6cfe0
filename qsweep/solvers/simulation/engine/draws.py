"""Random numbers. A stream is one word of SplitMix64 (Steele, Lea and Flood, 2014)."""

import math

import numpy as np

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.jit import Sim, apart, compiled
from qsweep.solvers.simulation.layout import LAYERS, NONE

_STEP, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


@compiled
def mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST
    word = (word ^ (word >> np.uint64(27))) * _SECOND
    return word ^ (word >> np.uint64(31))


@compiled
def next_word(sim: Sim, stream: int) -> np.uint64:
    sim.streams[stream] += _STEP
    return mixed(sim.streams[stream])


@compiled
def _share(word: np.uint64) -> float:
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@compiled
def uniform(sim: Sim, stream: int) -> float:
    return _share(next_word(sim, stream))


@compiled
def one_of(sim: Sim, stream: int, count: int) -> int:
    return int(np.int64(next_word(sim, stream) >> np.uint64(26))) * count >> 38


@compiled
def exponential(sim: Sim, stream: int) -> float:
    return _by_ziggurat(sim, stream, next_word(sim, stream), False)


@compiled
def _normal(sim: Sim, stream: int) -> float:
    word = next_word(sim, stream)
    return math.copysign(_by_ziggurat(sim, stream, word, True), 0.5 - (np.int64(word) & LAYERS))


@compiled
def _by_ziggurat(sim: Sim, stream: int, word: np.uint64, is_normal: bool) -> float:
    """Marsaglia and Tsang (2000): a point in one of many boxes is mostly under the density."""
    layer = sim.layers[is_normal * LAYERS + (np.int64(word) & (LAYERS - 1))]
    found = _share(word) * layer.width
    return found if found < layer.inner else _at_the_edge(sim, stream, word, is_normal)


@apart
def _at_the_edge(sim: Sim, stream: int, word: np.uint64, is_normal: bool) -> float:
    while True:
        index = is_normal * LAYERS + (np.int64(word) & (LAYERS - 1))
        layer = sim.layers[index]
        found = _share(word) * layer.width
        if found < layer.inner:
            return found
        if index % LAYERS == 0:
            return _in_the_tail(sim, stream, layer.inner, is_normal)
        below = sim.layers[index - 1].height
        height = below + uniform(sim, stream) * (layer.height - below)
        if height < math.exp(-found * found / 2 if is_normal else -found):
            return found
        word = next_word(sim, stream)


@compiled
def _in_the_tail(sim: Sim, stream: int, edge: float, is_normal: bool) -> float:
    while True:
        beyond = -math.log(1 - uniform(sim, stream)) / (edge if is_normal else 1.0)
        if not is_normal or uniform(sim, stream) < math.exp(-beyond * beyond / 2):
            return edge + beyond


@compiled
def time_of(sim: Sim, shape: int, stream: int) -> float:
    """With a mean of 1."""
    return exponential(sim, stream) if shape == NONE else _shaped(sim, shape, stream)


@apart
def _shaped(sim: Sim, number: int, stream: int) -> float:
    shape = sim.shapes[number]
    if shape.kind == layout.CONSTANT:
        return 1.0
    if shape.kind == layout.PHASES:
        return _in_phases(sim, number, stream)
    if shape.kind == layout.LOGNORMAL:
        return shape.scale * math.exp(shape.spread * _normal(sim, stream))
    if shape.kind == layout.MEASURED:
        return sim.numbers[shape.first_row + one_of(sim, stream, shape.rows)]
    if shape.kind == layout.UNIFORM:
        return 1 + shape.spread * (2 * uniform(sim, stream) - 1)
    while shape.kind == layout.NORMAL:
        drawn = shape.spread + _normal(sim, stream)
        if drawn > 0:
            return shape.scale * drawn
    if shape.kind == layout.GAMMA:
        return shape.scale * _gamma(sim, 1 / shape.scale, stream)
    drawn = -math.log(1 - uniform(sim, stream))
    return shape.scale * math.exp(
        shape.spread * (drawn if shape.kind == layout.PARETO else math.log(drawn))
    )


@compiled
def _in_phases(sim: Sim, number: int, stream: int) -> float:
    shape = sim.shapes[number]
    at, last = shape.first_row, shape.first_row + shape.rows - 1
    chance, time = uniform(sim, stream), 0.0
    while at < last and chance >= sim.phases[at].start:
        at += 1
    at = at if shape.resumes == NONE else shape.resumes
    while True:
        time += sim.phases[at].mean * exponential(sim, stream)
        go_on = sim.phases[at].go_on
        chance = uniform(sim, stream) if 0 < go_on < 1 or shape.first_jump != NONE else 0.0
        if chance >= go_on:
            if shape.first_restart != NONE:
                shape.resumes = _next_phase(sim, number, shape.first_restart, at, chance)
            return time
        if shape.first_jump == NONE:
            at += 1
        else:
            at = _next_phase(sim, number, shape.first_jump, at, chance)


@compiled
def _next_phase(sim: Sim, number: int, thresholds: int, phase: int, chance: float) -> int:
    shape = sim.shapes[number]
    row, to = thresholds + (phase - shape.first_row) * shape.rows, 0
    while to < shape.rows - 1 and chance >= sim.numbers[row + to]:
        to += 1
    return shape.first_row + to


@compiled
def _gamma(sim: Sim, order: float, stream: int) -> float:
    """Marsaglia and Tsang (2000). An order below 1 is drawn as one above, and scaled down."""
    middle = order + (order < 1) - 1 / 3
    while True:
        score = _normal(sim, stream)
        root = 1 + score / math.sqrt(9 * middle)
        cube = root * root * root
        if root > 0 and math.log(1 - uniform(sim, stream)) < score * score / 2 + middle * (
            1 - cube + math.log(cube)
        ):
            return middle * cube * ((1 - uniform(sim, stream)) ** (1 / order) if order < 1 else 1.0)
