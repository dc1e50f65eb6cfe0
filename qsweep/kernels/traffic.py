"""The traffic equations: mean visits from routing probabilities."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qsweep.kernels.arrays import ratio, rows

Move = tuple[int, int]


class Traffic(NamedTuple):
    visits: Array  # [node, point] between two visits to the root; infinite if a job may not return
    trapped: Array  # [node, point]: marks one node of each set that cannot reach a root


class _Round(NamedTuple):
    """Nodes that go at once because no move joins them. Pairs are (move, position in pivots)."""

    pivots: list[int]
    leaving: np.ndarray
    entering: np.ndarray  # and the node that the move comes from
    kept: np.ndarray  # (old move, new move)
    bypasses: np.ndarray  # (entering, leaving, new move)
    moves_left: int


def mean_visits(
    probabilities: Array,  # [move, point]
    moves: Sequence[Move],
    roots: Sequence[int],
    nodes: int,
) -> Traffic:
    """Solve visits = visits @ routing with one visit to each root, by taking nodes out.

    Without node k, p(i, j) gains p(i, k) * p(k, j) / out(k), where out(k) is the sum of k's moves
    to other nodes; afterwards visits(k) = sum of visits(i) * p(i, k) / out(k). Summing the moves
    instead of taking 1 - p(k, k) avoids subtraction (Grassmann, Taksar and Heyman, 1985). The
    order is chosen once, from `moves` alone, to keep the graph sparse: a central server or a
    tandem costs O(moves), a complete graph O(nodes**3).
    """
    points = probabilities.shape[-1]

    def summed(values: Array, into: np.ndarray, length: int) -> Array:
        return jnp.zeros((length, points)).at[into].add(values)

    taken_out = []
    for step in _rounds(moves, set(range(nodes)) - set(roots)):
        leaving = rows(probabilities, step.leaving[0])
        entering = rows(probabilities, step.entering[0])
        out = summed(leaving, step.leaving[1], len(step.pivots))
        taken_out.append((step, entering, out))
        shares = ratio(leaving, rows(out, step.leaving[1]), rows(out, step.leaving[1]) > 0)
        bypasses = rows(entering, step.bypasses[0]) * rows(shares, step.bypasses[1])
        probabilities = summed(
            jnp.concatenate([rows(probabilities, step.kept[0]), bypasses]),
            np.concatenate([step.kept[1], step.bypasses[2]]),
            step.moves_left,
        )

    visits = jnp.zeros((nodes, points)).at[np.array(roots)].set(1.0)
    trapped = jnp.zeros((nodes, points), bool)
    for step, entering, out in reversed(taken_out):
        flows = rows(visits, step.entering[2]) * entering
        inflow = summed(flows, step.entering[1], len(step.pivots))
        found = jnp.where((out == 0) & (inflow > 0), jnp.inf, ratio(inflow, out, out > 0))
        visits = visits.at[np.array(step.pivots)].set(found)
        trapped = trapped.at[np.array(step.pivots)].set(out == 0)
    return Traffic(visits, trapped)


def _rounds(moves: Sequence[Move], remaining: set[int]) -> Iterator[_Round]:
    while remaining:
        into: dict[int, list[int]] = defaultdict(list)
        out_of: dict[int, list[int]] = defaultdict(list)
        for index, (origin, target) in enumerate(moves):
            if origin != target:
                out_of[origin].append(index)
                into[target].append(index)

        fill = {node: len(into[node]) * len(out_of[node]) for node in remaining}
        cheap = 4 * max(min(fill.values()), 1)
        pivots: list[int] = []
        neighbours: set[int] = set()
        for node in sorted(remaining, key=lambda node: (fill[node], node)):
            if node not in neighbours and fill[node] <= cheap:
                pivots.append(node)
                neighbours.update(end for move in into[node] + out_of[node] for end in moves[move])
        remaining = remaining - set(pivots)

        numbered: dict[Move, int] = {}
        leaving: list[tuple[int, int]] = []
        entering: list[tuple[int, int, int]] = []
        bypasses = []
        for position, node in enumerate(pivots):
            for last, second in enumerate(out_of[node], len(leaving)):
                for before, first in enumerate(into[node], len(entering)):
                    move = moves[first][0], moves[second][1]
                    bypasses.append((before, last, numbered.setdefault(move, len(numbered))))
            leaving += [(move, position) for move in out_of[node]]
            entering += [(move, position, moves[move][0]) for move in into[node]]
        gone = set(pivots)
        kept = [
            (index, numbered.setdefault(move, len(numbered)))
            for index, move in enumerate(moves)
            if gone.isdisjoint(move)
        ]
        moves = list(numbered)
        yield _Round(
            pivots,
            _columns(leaving, 2),
            _columns(entering, 3),
            _columns(kept, 2),
            _columns(bypasses, 3),
            len(moves),
        )


def _columns(records: Sequence[tuple[int, ...]], width: int) -> np.ndarray:
    return np.array(records, np.int32).reshape(-1, width).T
