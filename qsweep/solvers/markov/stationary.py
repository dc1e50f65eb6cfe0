"""Choose between elimination and iteration, and sort out chains that are not irreducible."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from qsweep.kernels.banded import Stationary, banded_stationary
from qsweep.kernels.krylov import Iterated, iterated_stationary
from qsweep.solvers import compiled
from qsweep.solvers.compiled import bucket
from qsweep.solvers.machine import cores, usable_memory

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
            law = np.zeros((pattern.states, len(group)))
            law[members], error = _irreducible(part, rates[inside][:, group], method, tolerance)
            yield Laws(group, law, error)


def _closed_classes(pattern: Pattern, used: np.ndarray, starts: np.ndarray) -> Iterator[np.ndarray]:
    origins, targets = pattern.origins[used], pattern.targets[used]
    graph = sparse.csr_array((np.ones(len(origins)), (origins, targets)), (pattern.states,) * 2)
    count, label = csgraph.connected_components(graph, connection="strong")
    closed = np.ones(count, bool)
    closed[label[origins[label[origins] != label[targets]]]] = False
    reached = [
        csgraph.breadth_first_order(graph, start, return_predecessors=False) for start in starts
    ]
    for each in np.unique(label[np.concatenate(reached)]):
        if closed[each]:
            yield label == each


def _irreducible(
    pattern: Pattern, rates: np.ndarray, method: str, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    lanes = rates.shape[1]
    law, error = (
        np.ones((pattern.states, lanes)),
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


def _eliminate(pattern: Pattern, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lanes, band = rates.shape[1], pattern.band
    fitting = min(_WINDOW_BYTES / (8 * band**2), _TILE_BYTES / pattern.lane_bytes, lanes)
    # With fewer than 16 lanes, vectors run better along the band.
    tile = next(tile for tile in (64, 32, 16, 1) if tile <= max(fitting, 1))
    # Few shapes, since each compiles: one tile a call, and tables with room to spare.
    capacity = max(bucket(pattern.states), 256)
    if lanes * (pattern.operations + 5000 * pattern.states) < _COMPILE_OPERATIONS:
        tile, band = 1, max(bucket(band), 16)
        capacity = next(each for each in (1024, 8192, capacity) if each >= capacity)
    length = max(bucket(len(rates)), 8 * capacity)
    origins, targets = (np.pad(ends, (0, length - len(ends))) for ends in pattern[1:])
    law, closed_classes = np.empty((pattern.states, lanes)), np.empty(lanes, int)
    for start in range(0, lanes, tile):
        part = rates[:, start : start + tile]
        padded = np.zeros((length, tile))
        padded[: len(part), : part.shape[1]] = part
        found = compiled.run(
            _banded, (band, capacity), padded, origins, targets, np.int32(pattern.states)
        )
        law[:, start : start + tile] = found.law[: pattern.states, : part.shape[1]]
        closed_classes[start : start + tile] = found.closed_classes[: part.shape[1]]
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
    return law[: pattern.states], error


def _krylov(
    sizes: tuple[int, int], rates: Array, origins: Array, targets: Array, tolerance: Array
) -> Iterated:
    return iterated_stationary(rates, origins, targets, *sizes, tolerance)
