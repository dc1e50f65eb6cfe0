"""Run the kernel over branches: lay them out as a binary tree, and pad to one of a few shapes."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from qsweep.kernels.tree_convolution import NEVER, Tree, Weights, tree_convolution
from qsweep.model.arrays import xp
from qsweep.runtime import compiled
from qsweep.runtime.devices import tile_for
from qsweep.runtime.padding import bucket
from qsweep.runtime.values import stack

# Work that takes less time than compiling does is padded to one of a few common shapes.
_LIGHT_TERMS = 2e7
_TILE = 32
_TILED_ENTRIES = 100_000


class Part(NamedTuple):
    """A leaf, or a join of parts. Tables are logarithms, [cell, lane]."""

    name: Hashable
    factor: np.ndarray
    leaf: np.ndarray | None = None
    children: Sequence["Part"] = ()


class Convolved(NamedTuple):
    """As the kernel's `Weights`."""

    inside: np.ndarray
    outside: np.ndarray
    constant: np.ndarray


class BinaryTree:
    def __init__(self, parts: Sequence[Part], jobs: np.ndarray) -> None:
        """`jobs` is [chain, cell]."""
        self._jobs = jobs
        self._leaves: dict[int, np.ndarray] = {}
        self._factors: list[np.ndarray] = []
        self._joins: list[tuple[int, int, int]] = []
        self.nodes: dict[Hashable, int] = {}
        if len(parts) == 1:
            empty = np.where(jobs.any(axis=0), -np.inf, 0)[:, None]
            parts = [*parts, Part(None, np.zeros((1, 1)), empty)]
        self._top = self._halves(parts)

    def weights(
        self,
        populations: np.ndarray,
        both_ways: Mapping[Hashable, np.ndarray] = {},
        downward: Mapping[Hashable, np.ndarray] = {},
    ) -> Convolved:
        """At each lane's cell. `both_ways` is added to factors, and `downward` replaces them."""
        factors = dict(enumerate(self._factors))
        down = factors | {self.nodes[name]: table for name, table in downward.items()}
        for name, table in both_ways.items():
            node = self.nodes[name]
            factors[node], down[node] = factors[node] + table, down[node] + table
        tables = self._leaves, factors, down
        if xp.is_known(tables, populations):
            return self._by_tiles(tables, populations)
        (chains, cells), nodes = self._jobs.shape, range(len(factors))
        shape, nothing = (len(nodes), cells, len(populations)), np.zeros((1, 1))
        whole = (
            xp.broadcast_to(stack([each.get(at, nothing) for at in nodes]), shape)
            for each in tables
        )
        padded = (xp.pad(xp.maximum(each, NEVER), ((0, 0), (0, 1), (0, 0))) for each in whole)
        tree = self._tree(len(nodes), cells + 1, chains)
        inside, outside, constant = compiled.run(_convolve, (), tree, *padded, populations)
        return Convolved(inside[:, :cells], outside[:, :cells], constant)

    def _by_tiles(
        self, entries: Sequence[dict[int, np.ndarray]], populations: np.ndarray
    ) -> Convolved:
        (chains, cells), lanes, count = self._jobs.shape, len(populations), len(self._factors)
        nodes, rows, tile = bucket(count, 4), bucket(cells + 1, 8), tile_of(lanes, count * cells)
        if lanes < _TILE / 2 and lanes * count * cells**2 < _LIGHT_TERMS:
            nodes, rows, chains = max(bucket(count), 16), max(bucket(cells + 1), 64), max(chains, 3)
        tree, shape = self._tree(nodes, rows, chains), (count, cells, lanes)
        found = Convolved(np.empty(shape), np.empty(shape), np.empty(lanes))
        for first in range(0, lanes, tile):
            chosen = np.minimum(np.arange(first, first + tile), lanes - 1)
            tables = np.zeros((3, nodes, rows, tile))
            for table, own in zip(tables, entries, strict=True):
                for node, entry in own.items():
                    table[node, :cells] = entry if entry.shape[1] == 1 else entry[:, chosen]
            np.maximum(tables, NEVER, out=tables)
            inside, outside, constant = compiled.run(
                _convolve, (), tree, *tables, populations[chosen].astype(np.int32)
            )
            used = min(tile, lanes - first)
            found.inside[..., first : first + used] = inside[:count, :cells, :used]
            found.outside[..., first : first + used] = outside[:count, :cells, :used]
            found.constant[first : first + used] = constant[:used]
        return found

    def _tree(self, nodes: int, rows: int, chains: int) -> tuple:
        """The fields of the kernel's `Tree`, padded to these sizes."""
        cells = self._jobs.shape[1]
        jobs = np.zeros((rows, chains), np.int32)
        jobs[:cells, : len(self._jobs)] = self._jobs.T
        joins = np.zeros((nodes, 3), np.int32)
        joins[: len(self._joins)] = np.reshape(self._joins, (-1, 3))
        return (
            joins,
            np.int32(len(self._joins)),
            np.array(self._top, np.int32),
            jobs,
            np.int32(cells),
        )

    def _add(self, part: Part) -> int:
        if part.leaf is None:
            children = self._halves(part.children)
            self._joins.append((len(self._factors), *children))
        else:
            self._leaves[len(self._factors)] = part.leaf
        self.nodes[part.name] = len(self._factors)
        self._factors.append(part.factor)
        return len(self._factors) - 1

    def _halves(self, parts: Sequence[Part]) -> tuple[int, int]:
        middle = len(parts) // 2
        left, right = (
            self._add(half[0] if len(half) == 1 else Part(None, np.zeros((1, 1)), None, half))
            for half in (parts[:middle], parts[middle:])
        )
        return left, right


def tile_of(lanes: int, entries: float) -> int:
    """For a tree whose tables have that many entries."""
    tile = 1 if lanes < _TILE / 2 or entries > _TILED_ENTRIES else _TILE
    return tile_for(tile, lanes, 100 * entries)


def _convolve(_: tuple[()], tree: tuple, *tables: Array) -> Weights:
    return tree_convolution(Tree(*tree), *tables)
