"""Choose between elimination and iteration, and sort out chains that are not irreducible."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jax import Array

from qsweep.kernels.banded import Stationary, banded_stationary
from qsweep.kernels.banded_rewards import banded_rewards
from qsweep.kernels.krylov import Iterated, iterated_stationary
from qsweep.solvers import compiled
from qsweep.solvers.devices import tile_for
from qsweep.solvers.dual import blank, plain
from qsweep.solvers.machine import cores, usable_memory
from qsweep.solvers.padding import bucket

# Iteration takes steps in proportion to states / band, so elimination is the faster while band**3
# is below this many times the states. It is also the surer, so small chains always get it.
_BREAK_EVEN = 500
_QUICK_OPERATIONS = 2e9
_MOST_OPERATIONS = 4e11
# Work that takes less time than compiling does is padded to one of a few common shapes.
_COMPILE_OPERATIONS = 3e8
_WINDOW_BYTES = 700_000
_TILE_BYTES = 64e6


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


class Laws(NamedTuple):
    """Stationary laws of some lanes. A lane comes once for each closed class that it can reach."""

    lanes: np.ndarray
    law: np.ndarray  # [state, lane]
    error: np.ndarray  # [lane]


def stationary_laws(
    pattern: Pattern, rates: np.ndarray, starts: np.ndarray, method: str, tolerance: float
) -> Iterator[Laws]:
    """`rates` is [transition, lane]."""
    lanes = np.arange(rates.shape[1])
    if pattern.eliminates(method):
        law, closed_classes = _eliminate(pattern, rates)
        unique = closed_classes == 1
        if unique.any():
            law = law if unique.all() else law[:, unique]
            yield Laws(lanes[unique], law, np.zeros(unique.sum()))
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
            law = blank((pattern.states, len(group)), rates)
            law[members], error = _irreducible(part, rates[inside][:, group], method, tolerance)
            yield Laws(group, law, error)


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
    pattern: Pattern, rates: np.ndarray, method: str, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    lanes = rates.shape[1]
    law, error = (
        blank((pattern.states, lanes), rates, fill=1.0),
        np.full(lanes, 0.0 if pattern.states == 1 else np.inf),
    )
    if pattern.states > 1 and not pattern.eliminates(method) and method != "markov-direct":
        for lane in range(lanes):
            law[:, [lane]], error[[lane]] = _iterate(pattern, rates[:, [lane]], tolerance)
    rough = ~(error <= tolerance)
    if rough.any() and pattern.can_eliminate and method != "markov-iterative":
        law[:, rough], closed_classes = _eliminate(pattern, rates[:, rough])
        error[rough] = np.where(closed_classes == 1, 0, np.inf)
    return law, error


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
    law, closed_classes = blank((pattern.states, lanes), rates), np.empty(lanes, int)
    is_light = tiles.lanes == 1 and tiles.capacity * tiles.band**2 < compiled.LIGHT_OPERATIONS / 100
    for start in range(0, lanes, tiles.lanes):
        own, sizes = tiles.cut(rates, start, len(tiles.origins)), (tiles.band, tiles.capacity)
        edges = tiles.origins, tiles.targets, np.int32(pattern.states)
        found = compiled.run(_banded, sizes, own, *edges, is_light=is_light)
        law[:, start : start + tiles.lanes] = found.law[: pattern.states, : lanes - start]
        closed_classes[start : start + tiles.lanes] = found.closed_classes[: lanes - start]
    return law, closed_classes


def _banded(
    sizes: tuple[int, int], rates: Array, origins: Array, targets: Array, states: Array
) -> Stationary:
    return banded_stationary(rates, origins, targets, *sizes, states)


def _iterate(
    pattern: Pattern, rates: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    capacity, length = bucket(pattern.states, 4), bucket(len(rates), 4)
    spare = (0, length - len(rates))
    origins, rates = np.pad(pattern.origins, spare), np.pad(rates, (spare, (0, 0)))
    targets = np.pad(pattern.targets, spare, constant_values=capacity)
    sizes = capacity, bucket(int(np.bincount(pattern.targets).max()), 4)
    law, error = compiled.run(_krylov, sizes, rates, origins, targets, np.float64(tolerance))
    return law[: pattern.states], plain(error)


def _krylov(
    sizes: tuple[int, int], rates: Array, origins: Array, targets: Array, tolerance: Array
) -> Iterated:
    return iterated_stationary(rates, origins, targets, *sizes, tolerance)
