"""Choose between elimination and iteration, and sort out chains that are not irreducible."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jax import Array

from qsweep.kernels.banded import Stationary, banded_stationary
from qsweep.kernels.banded_rewards import banded_rewards
from qsweep.kernels.banded_visits import banded_visits
from qsweep.kernels.krylov import Iterated, iterated_stationary
from qsweep.runtime import compiled
from qsweep.runtime.devices import tile_for
from qsweep.runtime.dual import Dual, blank, envelope, plain
from qsweep.runtime.machine import cores, usable_memory
from qsweep.runtime.padding import bucket

# Iteration takes steps in proportion to states / band, so elimination is the faster while band**3
# is below this many times the states. It is also the surer, so small chains always get it.
_BREAK_EVEN = 500
_QUICK_OPERATIONS = 2e9
_MOST_OPERATIONS = 4e11
# Work that takes less time than compiling does is padded to one of a few common shapes.
_COMPILE_OPERATIONS = 3e8
_WINDOW_BYTES = 700_000
_TILE_BYTES = 64e6
# One iteration finds the states that have at least this share of what it expected of them.
_RESOLVED = 1e-10
_MOST_RESCALINGS = 30

# From a lane, its weights and their last change, each [state, 1], to the error of what is reported.
Judge = Callable[[int, np.ndarray, np.ndarray], float]


class Pattern(NamedTuple):
    states: int
    origins: np.ndarray
    targets: np.ndarray

    @property
    def band(self) -> int:
        return max(bucket(int(np.abs(self.origins - self.targets).max(initial=1)), 4), 4)

    @property
    def operations(self) -> float:
        return float(self.states) * self.band**2

    @property
    def lane_bytes(self) -> float:
        """Of an elimination."""
        return 20.0 * bucket(self.states) * self.band

    @property
    def can_eliminate(self) -> bool:
        return self.operations <= _MOST_OPERATIONS and self.lane_bytes <= usable_memory() / cores()

    def eliminates(self, method: str) -> bool:
        if method != "markov":
            return method == "markov-direct" and self.can_eliminate
        quick = self.band**3 <= _BREAK_EVEN * self.states or self.operations <= _QUICK_OPERATIONS
        return quick and self.can_eliminate


def solving_operations(
    states: np.ndarray, band: np.ndarray, transitions: np.ndarray, method: str
) -> np.ndarray:
    """For one point, by whichever way `Pattern.eliminates` would choose."""
    direct = states * band**2
    is_quick = (band**3 <= _BREAK_EVEN * states) | (direct <= _QUICK_OPERATIONS)
    eliminates = is_quick if method == "markov" else method == "markov-direct"
    iterating = transitions * (1000 + 100 * states / band)
    return (
        np.where(eliminates & (direct <= _MOST_OPERATIONS), 0.3 * direct, iterating)
        + 30 * transitions
    )


class Distributions(NamedTuple):
    """Of some lanes. A lane comes once for each closed class that it can reach."""

    lanes: np.ndarray
    distribution: np.ndarray  # [state, lane]
    error: np.ndarray  # [lane]


def stationary_distributions(
    pattern: Pattern,
    rates: np.ndarray,
    starts: np.ndarray,
    method: str,
    tolerance: float,
    judge: Judge = lambda *_: 0.0,
) -> Iterator[Distributions]:
    """`rates` is [transition, lane]."""
    lanes = np.arange(rates.shape[1])
    if pattern.eliminates(method):
        distribution, closed_classes = _eliminate(pattern, rates)
        unique = closed_classes == 1
        if unique.any():
            distribution = distribution if unique.all() else distribution[:, unique]
            yield Distributions(lanes[unique], distribution, np.zeros(unique.sum()))
        lanes = lanes[~unique]

    alike: dict[bytes, list[int]] = {}
    for lane in lanes.tolist():
        alike.setdefault(np.packbits(rates[:, lane] > 0).tobytes(), []).append(lane)
    for group in map(np.array, alike.values()):
        used = rates[:, group[0]] > 0
        for members in _closed_classes(pattern, used, starts):
            inside = used & members[pattern.origins]
            place = np.cumsum(members, dtype=np.int32) - 1
            part = Pattern(
                int(members.sum()), place[pattern.origins[inside]], place[pattern.targets[inside]]
            )
            distribution = blank((pattern.states, len(group)), rates)
            own = functools.partial(_within, judge, members, group)
            distribution[members], error = _irreducible(
                part, rates[inside][:, group], method, tolerance, own
            )
            yield Distributions(group, distribution, error)


def _within(
    judge: Judge, members: np.ndarray, lanes: np.ndarray, lane: int, *parts: np.ndarray
) -> float:
    whole = np.zeros((len(parts), len(members), 1))
    whole[:, members] = parts
    return judge(lanes[lane], *whole)


def _closed_classes(pattern: Pattern, used: np.ndarray, starts: np.ndarray) -> Iterator[np.ndarray]:
    origins, targets = pattern.origins[used], pattern.targets[used]
    graph = scipy.sparse.csr_array(
        (np.ones(len(origins)), (origins, targets)), (pattern.states,) * 2
    )
    count, label = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    closed = np.ones(count, bool)
    closed[label[origins[label[origins] != label[targets]]]] = False
    reached = [
        scipy.sparse.csgraph.breadth_first_order(graph, start, return_predecessors=False)
        for start in starts
    ]
    for each in np.unique(label[np.concatenate(reached)]):
        if closed[each]:
            yield label == each


def _irreducible(
    pattern: Pattern, rates: np.ndarray, method: str, tolerance: float, judge: Judge
) -> tuple[np.ndarray, np.ndarray]:
    lanes = rates.shape[1]
    distribution, error = (
        blank((pattern.states, lanes), rates, fill=1.0),
        np.full(lanes, 0.0 if pattern.states == 1 else np.inf),
    )
    if pattern.states > 1 and not pattern.eliminates(method) and method != "markov-direct":
        for lane in range(lanes):
            own = functools.partial(judge, lane)
            distribution[:, [lane]], error[lane] = _iterate(
                pattern, rates[:, [lane]], tolerance, own
            )
    rough = ~(error <= tolerance)
    if rough.any() and pattern.can_eliminate and method != "markov-iterative":
        distribution[:, rough], closed_classes = _eliminate(pattern, rates[:, rough])
        error[rough] = np.where(closed_classes == 1, 0, np.inf)
    return distribution, error


class _Tiles(NamedTuple):
    """The shapes of an elimination. They are few, since each compiles."""

    lanes: int
    band: int
    capacity: int
    origins: np.ndarray
    targets: np.ndarray

    @staticmethod
    def of(pattern: Pattern, lanes: int) -> "_Tiles":
        band = pattern.band
        fitting = min(_WINDOW_BYTES / (8 * band**2), _TILE_BYTES / pattern.lane_bytes, lanes)
        # With fewer than 16 lanes, vectors run better along the band.
        tile = next(tile for tile in (64, 32, 16, 1) if tile <= max(fitting, 1))
        capacity = max(bucket(pattern.states), 256)
        if lanes * (pattern.operations + 5000 * pattern.states) < _COMPILE_OPERATIONS:
            tile, band = 1, max(bucket(band), 16)
            capacity = next(each for each in (1024, 8192, capacity) if each >= capacity)
        tile = tile_for(tile, lanes, pattern.lane_bytes + 24 * band**2)
        length = max(bucket(len(pattern.origins)), 8 * capacity)
        origins, targets = (np.pad(ends, (0, length - len(ends))) for ends in pattern[1:])
        return _Tiles(tile, band, capacity, origins, targets)

    def cut(self, array: np.ndarray, start: int, length: int) -> np.ndarray:
        part = array[..., start : start + self.lanes]
        padded = blank((length, *array.shape[1:-1], self.lanes), array)
        padded[: len(part), ..., : part.shape[-1]] = part
        return padded


def rewards_until(pattern: Pattern, rates: np.ndarray, earnings: np.ndarray) -> np.ndarray:
    """`banded_rewards`, for any number of lanes."""
    (states, columns, lanes), tiles = earnings.shape, _Tiles.of(pattern, rates.shape[1])
    found = np.empty((states, columns - 1, lanes))
    for start in range(0, lanes, tiles.lanes):
        own, earned = (
            tiles.cut(rates, start, len(tiles.origins)),
            tiles.cut(earnings, start, tiles.capacity),
        )
        part = compiled.run(
            _rewards, tiles.band, own, tiles.origins, tiles.targets, earned, np.int32(states)
        )
        found[..., start : start + tiles.lanes] = part[:states, :, : lanes - start]
    return found


def _rewards(
    band: int, rates: Array, origins: Array, targets: Array, earnings: Array, states: Array
) -> Array:
    return banded_rewards(rates, origins, targets, earnings, band, states)


def _eliminate(pattern: Pattern, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lanes, tiles = rates.shape[1], _Tiles.of(pattern, rates.shape[1])
    distribution, closed_classes = blank((pattern.states, lanes), rates), np.empty(lanes, int)
    is_light = tiles.lanes == 1 and tiles.capacity * tiles.band**2 < compiled.LIGHT_OPERATIONS / 100
    for start in range(0, lanes, tiles.lanes):
        own, sizes = tiles.cut(rates, start, len(tiles.origins)), (tiles.band, tiles.capacity)
        edges = tiles.origins, tiles.targets, np.int32(pattern.states)
        found = compiled.run(_banded, sizes, plain(own), *edges, is_light=is_light)
        if isinstance(own, Dual):
            home = found.distribution[: pattern.states].argmax(axis=0).astype(np.int32)
            found = found._replace(
                distribution=compiled.run(_visits, sizes, own, home, *edges, is_light=is_light)
            )
        distribution[:, start : start + tiles.lanes] = found.distribution[
            : pattern.states, : lanes - start
        ]
        closed_classes[start : start + tiles.lanes] = found.closed_classes[: lanes - start]
    return distribution, closed_classes


def _banded(
    sizes: tuple[int, int], rates: Array, origins: Array, targets: Array, states: Array
) -> Stationary:
    return banded_stationary(rates, origins, targets, *sizes, states)


def _visits(
    sizes: tuple[int, int], rates: Array, home: Array, origins: Array, targets: Array, states: Array
) -> Array:
    return banded_visits(rates, origins, targets, home, *sizes, states)


def _iterate(
    pattern: Pattern, rates: np.ndarray, tolerance: float, judge: Callable[..., float]
) -> tuple[np.ndarray, float]:
    """Where something rare is asked for, again and again, each time relative to the last answer."""
    capacity, length = bucket(pattern.states, 4), bucket(len(rates), 4)
    spare = (0, length - len(rates))
    origins, rates = np.pad(pattern.origins, spare), np.pad(rates, (spare, (0, 0)))
    targets = np.pad(pattern.targets, spare, constant_values=capacity)
    sizes = capacity, bucket(int(np.bincount(pattern.targets).max()), 4)
    guess, wanted = None, np.float64(tolerance / 100)
    for _ in range(_MOST_RESCALINGS):
        distribution, error, change = compiled.run(
            _krylov, sizes, rates, origins, targets, wanted, guess
        )
        own, error = distribution[: pattern.states], plain(error)[0]
        if not error <= (wanted if guess is None else tolerance):
            return own, np.inf
        error = max(error, judge(envelope(own), plain(change)[: pattern.states]))
        if error <= tolerance:
            break
        noise = _RESOLVED * (1 / pattern.states if guess is None else guess)
        guess = np.maximum(plain(distribution), np.maximum(plain(change), noise))
    return own, error


def _krylov(
    sizes: tuple[int, int],
    rates: Array,
    origins: Array,
    targets: Array,
    tolerance: Array,
    guess: Array | None,
) -> Iterated:
    return iterated_stationary(rates, origins, targets, *sizes, tolerance, guess)
