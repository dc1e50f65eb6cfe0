"""What the convolved weights say of each station."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from qsweep.model.arrays import xp
from qsweep.runtime.values import Values
from qsweep.solvers.tree_convolution.binary_tree import BinaryTree, Convolved, Part
from qsweep.solvers.tree_convolution.branch_tree import Branch
from qsweep.solvers.tree_convolution.weights import ProductFormWeights


class StationMeans(NamedTuple):
    """Of all of a station's copies. The last axis is the lane."""

    queue: np.ndarray  # [chain]
    busy: np.ndarray  # [chain]
    offered: np.ndarray  # [chain]: the jobs sent there, for each of its visits in the traffic
    distribution: np.ndarray  # [jobs]


def part_of(branch: Branch, weights: ProductFormWeights, all_copies: Sequence[int]) -> Part:
    """A station is named by its number, and one copy of it by that in a tuple."""
    if branch.children:
        children = [part_of(child, weights, all_copies) for child in branch.children]
        return Part(branch, weights.factor(branch), None, children)
    (index,) = branch.stations
    copies, leaf = all_copies[index], weights.leaf(index)
    if copies == 1:
        return Part(index, weights.factor(branch), leaf)
    return Part(
        index, weights.factor(branch), None, [Part((index,), np.zeros((1, 1)), leaf)] * copies
    )


class Marginals:
    def __init__(
        self, tree: BinaryTree, weights: ProductFormWeights, populations: np.ndarray, values: Values
    ) -> None:
        """`populations` is the cell of each lane."""
        self._tree, self._weights, self._values = tree, weights, values
        self._populations = populations
        self.plain = tree.weights(populations)
        cells = np.arange(len(weights.total))
        self._by_total = scipy.sparse.csr_array((np.ones(len(cells)), (weights.total, cells)))

    def distribution(self, name: Hashable, found: Convolved | None = None) -> np.ndarray:
        """[cell, lane]"""
        found, node = found or self.plain, self._tree.nodes[name]
        return self._chances(found.inside[node] + found.outside[node])

    def reweighted(
        self,
        both_ways: Mapping[Hashable, np.ndarray] = {},
        downward: Mapping[Hashable, np.ndarray] = {},
    ) -> Convolved:
        if not (both_ways or downward):
            return self.plain
        return self._tree.weights(self._populations, both_ways, downward)

    def arriving(self, index: int, chain: int, found: Convolved) -> np.ndarray:
        """[cell, lane]: the flow of jobs that find one copy so, for each visit to the station."""
        node, extents = self._tree.nodes[self.copy(index)], self._weights.extents
        inside, outside = (each[node].reshape(*extents, -1) for each in found[:2])
        before = (slice(None),) * chain
        flows = self._chances(inside[(*before, slice(-1))] + outside[(*before, slice(1, None))])
        flows = xp.pad(flows, [(0, int(axis == chain)) for axis in range(flows.ndim)])
        return flows.reshape(-1, flows.shape[-1])

    def copy(self, index: int) -> Hashable:
        return (index,) if (index,) in self._tree.nodes else index

    def station(self, index: int, moving: Convolved, with_distribution: bool) -> StationMeans:
        jobs, total = self._weights.jobs, self._weights.total[:, None]
        station, distribution = (
            self._weights.network.stations[index],
            self.distribution(self.copy(index)),
        )
        servers = self._values(station.servers)
        share = (
            1 if station.is_delay else xp.minimum(total, servers) / servers / xp.maximum(total, 1)
        )
        offered = [self.arriving(index, chain, moving).sum(axis=0) for chain in range(len(jobs))]
        return StationMeans(
            jobs @ distribution * self._values(station.copies),
            jobs @ (distribution * share),
            xp.stack(offered),
            xp.product(self._by_total, self.distribution(index))
            if with_distribution
            else distribution[:0],
        )

    def _chances(self, logs: np.ndarray) -> np.ndarray:
        # A lane without any placement has no answer, and must not overflow.
        return xp.exp(xp.minimum(logs - self.plain.constant, 700))
