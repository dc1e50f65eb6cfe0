"""Stations that a sweep does not vary are solved once, and then stand as one leaf (Norton)."""

import hashlib
import math
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qsweep.model.arrays import xp
from qsweep.runtime.batch import Points
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Problem
from qsweep.solvers.product_form.sizes import closed_populations
from qsweep.solvers.tree_convolution.binary_tree import BinaryTree, Part
from qsweep.solvers.tree_convolution.marginals import Marginals, StationMeans
from qsweep.solvers.tree_convolution.weights import ProductFormWeights

# Solving at every vector of jobs costs as much as that many points do.
_POINTS_A_CELL = 4
_MOST_ENTRIES = 2e7
_KEPT = 16
# What a term of a convolution, and a cell of a table, cost in the other solver's operations.
_TERM, _CELL = 2, 60


class Aggregate(NamedTuple):
    leaf: np.ndarray  # [cell, 1]
    means: dict[int, StationMeans]  # by station, with the jobs in the aggregate for a lane


class Aggregator:
    def __init__(self, problem: Problem) -> None:
        network = problem.network
        self._size = problem.size
        self._applies = not (
            network.groups
            or any(station.admissions for station in network.stations)
            or "joint_busy" in problem.metrics
            or problem.sweeps([each.population for each in network.classes])
        )
        self._with_distributions = "jobs" in problem.report
        self._known: dict[bytes, Aggregate] = {}
        self._lock = threading.Lock()

    def reduced(
        self,
        parts: Sequence[Part],
        weights: ProductFormWeights,
        values: Values,
        found: list[Aggregate],
    ) -> list[Part]:
        """Each aggregate is added to `found`, and named by its position there."""
        cells = len(weights.total)
        fixed = [
            part for part in parts if all(_is_fixed(each, weights, values) for each in _walk(part))
        ]
        leaves = sum(each.leaf is not None for part in fixed for each in _walk(part))
        if not (
            self._applies and _is_worth(self._size, cells, leaves) and values.batch.shape[1] > 1
        ):
            fixed = []
        kept = [
            part._replace(children=self.reduced(part.children, weights, values, found))
            if part.children and not isinstance(part.name, int)
            else part
            for part in parts
            if not any(part is each for each in fixed)
        ]
        if fixed:
            found.append(self._aggregate(fixed, weights, values))
            kept.append(Part(f"aggregate {len(found) - 1}", np.zeros((1, 1)), found[-1].leaf))
        return kept

    def _aggregate(
        self, parts: list[Part], weights: ProductFormWeights, values: Values
    ) -> Aggregate:
        every = [each for part in parts for each in _walk(part)]
        stations = [each.name for each in every if isinstance(each.name, int)]
        digest = hashlib.sha256(repr((stations, weights.extents)).encode())
        for table in (table for each in every for table in (each.factor, each.leaf)):
            digest.update(b"" if table is None else table.tobytes())
        with self._lock:
            if (key := digest.digest()) not in self._known:
                cells = np.arange(len(weights.total))
                marginals = Marginals(BinaryTree(parts, weights.jobs), weights, cells, values)
                means = {
                    at: marginals.station(at, marginals.plain, self._with_distributions)
                    for at in stations
                }
                self._known = dict(list(self._known.items())[-_KEPT:])
                self._known[key] = Aggregate(marginals.plain.constant[:, None], means)
            return self._known[key]


def aggregated_operations(problem: Problem) -> float:
    """What a point of a network of independent stations costs this way; 0 if nothing is gained."""
    network = problem.network
    if problem.size < 100 or any(chain.is_open for chain in network.chains):
        return 0.0
    whole = [(each.population, each.moves) for each in network.classes], network.dispatchers
    if problem.sweeps((whole, [each.copies for each in network.stations])):
        return 0.0
    usages = [
        [each.usage.get(at) for each in network.classes] for at in range(len(network.stations))
    ]
    varied = [bool(problem.sweeps(pair)) for pair in zip(network.stations, usages, strict=True)]
    points = Points({}, (1, 1))
    values = problem.values_at(points)
    copies = np.array([values(each.copies)[0] for each in network.stations])
    cells = math.prod(float(each[0, 0]) + 1 for each in closed_populations(network, values))
    varying, fixed = copies[varied].sum(), copies.sum() - copies[varied].sum()
    if not _is_worth(problem.size, cells, fixed):
        return 0.0
    once = 3 * _TERM * fixed * cells**3 / problem.size
    each = cells * (3 * _TERM * max(varying - 1, 0) * cells + _CELL * (varying + 1) + len(copies))
    return 2 * (once + each)


def _is_worth(size: int, cells: float, leaves: float) -> bool:
    return leaves > 1 and size >= _POINTS_A_CELL * cells and leaves * cells**2 <= _MOST_ENTRIES


def _is_fixed(part: Part, weights: ProductFormWeights, values: Values) -> bool:
    tables = [part.factor] if part.leaf is None else [part.factor, part.leaf]
    if isinstance(part.name, int):
        station = weights.network.stations[part.name]
        tables += [values(station.servers), values(station.copies)]
    return xp.is_known(tables) and all(table.shape[-1] == 1 for table in tables)


def _walk(part: Part) -> Iterator[Part]:
    yield part
    for child in part.children:
        yield from _walk(child)
