"""Choose between elimination and iteration, and sort out chains that are not irreducible."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jax import Array

from qsweep.kernels.banded import Stationary, banded_stationary
from qsweep.kernels.banded_rewards import banded_rewards
from qsweep.kernels.krylov import Iterated, iterated_stationary
from qsweep.runtime import compiled
from qsweep.runtime.compiled import Effort
from qsweep.runtime.devices import tile_for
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
# The points that iterate together, if their transitions are no more than this in all.
_ITERATED_LANES, _ITERATED_ENTRIES = 8, 2**24

# From lanes, their weights and the last change [state, lane], to the errors of what is reported.
Judge = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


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

    @property
    def in_degree(self) -> int:
        return bucket(int(np.bincount(self.targets).max()), 4)

    def tile(self, lanes: int, eliminates: bool) -> int:
        """How many of that many lanes to solve at a time."""
        if not eliminates:
            fits = (
                lanes >= _ITERATED_LANES
                and _ITERATED_LANES * len(self.origins) <= _ITERATED_ENTRIES
            )
            return tile_for(_ITERATED_LANES if fits else 1, lanes, 200 * len(self.origins))
        fitting = min(_WINDOW_BYTES / (8 * self.band**2), _TILE_BYTES / self.lane_bytes, lanes)
        # With fewer than 16 lanes, vectors run better along the band.
        tile = next(tile for tile in (64, 32, 16, 1) if tile <= max(fitting, 1))
        return tile_for(
            1 if self.is_light(lanes) else tile, lanes, self.lane_bytes + 24 * self.band**2
        )

    def is_light(self, lanes: int) -> bool:
        return lanes * (self.operations + 5000 * self.states) < _COMPILE_OPERATIONS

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
    # If they were found by iteration: the closed class [state], and the last guess if any.
    members: np.ndarray | None = None
    guess: np.ndarray | None = None


def stationary_distributions(
    pattern: Pattern,
    rates: np.ndarray,
    starts: np.ndarray,
    method: str,
    tolerance: float,
    judge: Judge = lambda *_: np.zeros(1),
) -> Iterator[Distributions]:
    """`rates` is [transition, lane]."""
    lanes = np.arange(rates.shape[1])
    if pattern.eliminates(method):
        distribution, classes = _eliminate(pattern, rates)
        unique = classes == 1
        if unique.any():
            distribution = distribution if unique.all() else distribution[:, unique]
            yield Distributions(lanes[unique], distribution, np.zeros(unique.sum()))
        lanes = lanes[~unique]

    alike: dict[bytes, list[int]] = {}
    for lane in lanes.tolist():
        alike.setdefault(np.packbits(rates[:, lane] > 0).tobytes(), []).append(lane)
    for group in map(np.array, alike.values()):
        used = rates[:, group[0]] > 0
        for members in closed_classes(pattern, used, starts):
            inside = used & members[pattern.origins]
            place = np.cumsum(members, dtype=np.int32) - 1
            part = Pattern(
                int(members.sum()), place[pattern.origins[inside]], place[pattern.targets[inside]]
            )
            own = functools.partial(_within, judge, members, group)
            for each in _irreducible(part, rates[inside][:, group], method, tolerance, own):
                yield Distributions(
                    group[each.lanes],
                    _among(members, each.distribution),
                    each.error,
                    None if each.members is None else members,
                    None if each.guess is None else _among(members, each.guess),
                )


def _among(members: np.ndarray, part: np.ndarray) -> np.ndarray:
    whole = np.zeros((len(members), part.shape[1]))
    whole[members] = part
    return whole


def _within(
    judge: Judge, members: np.ndarray, lanes: np.ndarray, chosen: np.ndarray, *parts: np.ndarray
) -> np.ndarray:
    return judge(lanes[chosen], *(_among(members, each) for each in parts))


def closed_classes(
    pattern: Pattern, used: np.ndarray, starts: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Those that `starts` lead to, or all of them."""
    origins, targets = pattern.origins[used], pattern.targets[used]
    graph = scipy.sparse.csr_array(
        (np.ones(len(origins)), (origins, targets)), (pattern.states,) * 2
    )
    count, label = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    closed = np.ones(count, bool)
    closed[label[origins[label[origins] != label[targets]]]] = False
    reached = [
        scipy.sparse.csgraph.breadth_first_order(graph, start, return_predecessors=False)
        for start in (() if starts is None else starts)
    ]
    for each in np.unique(label[np.concatenate(reached)] if reached else label):
        if closed[each]:
            yield label == each


def _irreducible(
    pattern: Pattern, rates: np.ndarray, method: str, tolerance: float, judge: Judge
) -> Iterator[Distributions]:
    """Each lane comes once."""
    left = np.arange(rates.shape[1])
    may_eliminate = pattern.states > 1 and pattern.can_eliminate and method != "markov-iterative"
    if pattern.states > 1 and not pattern.eliminates(method) and method != "markov-direct":
        for found in _iterate(pattern, rates, tolerance, judge):
            if not may_eliminate or (found.error <= tolerance).all():
                left = np.setdiff1d(left, found.lanes)
                yield found
    if left.size and may_eliminate:
        distribution, classes = _eliminate(pattern, rates[:, left])
        yield Distributions(left, distribution, np.where(classes == 1, 0, np.inf))
    elif left.size:
        error = np.full(len(left), 0.0 if pattern.states == 1 else np.inf)
        yield Distributions(left, np.ones((pattern.states, len(left))), error)


class _Tiles(NamedTuple):
    """The shapes of an elimination. They are few, since each compiles."""

    lanes: int
    band: int
    capacity: int
    origins: np.ndarray
    targets: np.ndarray

    @staticmethod
    def of(pattern: Pattern, lanes: int) -> "_Tiles":
        band, capacity = pattern.band, max(bucket(pattern.states), 256)
        if pattern.is_light(lanes):
            band = max(bucket(band), 16)
            capacity = next(each for each in (1024, 8192, capacity) if each >= capacity)
        length = max(bucket(len(pattern.origins)), 8 * capacity)
        origins, targets = (np.pad(ends, (0, length - len(ends))) for ends in pattern[1:])
        return _Tiles(pattern.tile(lanes, True), band, capacity, origins, targets)

    def cut(self, array: np.ndarray, start: int, length: int) -> np.ndarray:
        part = array[..., start : start + self.lanes]
        padded = np.zeros((length, *array.shape[1:-1], self.lanes))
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
    distribution, classes = np.empty((pattern.states, lanes)), np.empty(lanes, int)
    is_light = tiles.lanes == 1 and tiles.capacity * tiles.band**2 < compiled.LIGHT_OPERATIONS / 100
    for start in range(0, lanes, tiles.lanes):
        own, sizes = tiles.cut(rates, start, len(tiles.origins)), (tiles.band, tiles.capacity)
        edges = tiles.origins, tiles.targets, np.int32(pattern.states)
        found = compiled.run(_banded, sizes, own, *edges, effort=Effort.light_if(is_light))
        distribution[:, start : start + tiles.lanes] = found.distribution[
            : pattern.states, : lanes - start
        ]
        classes[start : start + tiles.lanes] = found.closed_classes[: lanes - start]
    return distribution, classes


def _banded(
    sizes: tuple[int, int], rates: Array, origins: Array, targets: Array, states: Array
) -> Stationary:
    return banded_stationary(rates, origins, targets, *sizes, states)


def _iterate(
    pattern: Pattern, rates: np.ndarray, tolerance: float, judge: Judge
) -> Iterator[Distributions]:
    """Where something rare is asked for, again and again, each time relative to the last answer.

    The lanes that come together have all converged, or none has.
    """
    capacity, length = bucket(pattern.states, 4), bucket(len(rates), 4)
    spare, states = (0, length - len(rates)), pattern.states
    origins = np.pad(pattern.origins, spare)
    targets = np.pad(pattern.targets, spare, constant_values=capacity)
    tile, wanted = pattern.tile(rates.shape[1], False), np.float64(tolerance / 100)
    for start in range(0, rates.shape[1], tile):
        lanes = np.minimum(np.arange(start, start + tile), rates.shape[1] - 1)
        own = np.pad(rates[:, lanes], (spare, (0, 0)))
        guess: np.ndarray | None = None
        is_left = np.arange(start, start + tile) < rates.shape[1]
        for left in reversed(range(_MOST_RESCALINGS)):
            distribution, error, change = compiled.run(
                iteration, (capacity, pattern.in_degree), own, origins, targets, wanted, guess
            )
            error = np.where(error <= (wanted if guess is None else tolerance), error, np.inf)
            if (at := np.flatnonzero(is_left & (error < np.inf))).size:
                parts = (each[:states, at] for each in (distribution, change))
                error[at] = np.maximum(error[at], judge(lanes[at], *parts))
            is_close = error <= tolerance
            for ends in (is_close, ~is_close & ((error == np.inf) | (left == 0))):
                if (at := np.flatnonzero(is_left & ends)).size:
                    used = None if guess is None else guess[:states, at]
                    everyone = np.ones(states, bool)
                    yield Distributions(
                        lanes[at], distribution[:states, at], error[at], everyone, used
                    )
                    is_left[at] = False
            if not is_left.any():
                break
            noise = _RESOLVED * (1 / states if guess is None else guess)
            guess = np.maximum(distribution, np.maximum(change, noise))


def iteration(
    sizes: tuple[int, int],
    rates: Array,
    origins: Array,
    targets: Array,
    tolerance: Array,
    guess: Array | None,
) -> Iterated:
    return iterated_stationary(rates, origins, targets, *sizes, tolerance, guess)
