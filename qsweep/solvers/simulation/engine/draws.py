"""Random numbers. A stream is one word of SplitMix64 (Steele, Lea and Flood, 2014)."""

import math

import numpy as np

from qsweep.solvers.simulation.engine.jit import Sim, apart, compiled
from qsweep.solvers.simulation.layout import CONSTANT, EXPONENTIAL, LAYERS, LOGNORMAL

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
def service(sim: Sim, place: int, stream: int) -> float:
    """A time with the station's shape, and a mean of 1."""
    if sim.stations[place].shape == EXPONENTIAL:
        return exponential(sim, stream)
    return _shaped(sim, place, stream)


@apart
def _shaped(sim: Sim, place: int, stream: int) -> float:
    station = sim.stations[place]
    if station.shape == CONSTANT:
        return 1.0
    if station.shape == LOGNORMAL:
        return math.exp(station.log_mean + station.log_spread * _normal(sim, stream))
    at, last = station.first_phase, station.first_phase + station.phases - 1
    chance = uniform(sim, stream)
    while at < last and chance >= sim.phases[at].start:
        at += 1
    time = sim.phases[at].mean * exponential(sim, stream)
    while sim.phases[at].go_on == 1 or (
        sim.phases[at].go_on > 0 and uniform(sim, stream) < sim.phases[at].go_on
    ):
        at += 1
        time += sim.phases[at].mean * exponential(sim, stream)
    return time
