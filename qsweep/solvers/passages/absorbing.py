"""The pattern of a chain that ends, in the form that the kernels take."""

import functools

import numpy as np
import scipy

from qsweep.solvers.markov.chain import narrow_order
from qsweep.solvers.markov.rows import unique_rows

END = -1


class Absorbing:
    """Passages begin in the first `starts` states. Rate 0 of `rates` is always 0."""

    def __init__(
        self,
        states: int,
        starts: int,
        origin: np.ndarray,
        target: np.ndarray,  # or END
        weight: np.ndarray,
        term: np.ndarray,
        terms: int,
    ) -> None:
        self.states, self.starts = states, starts
        moves = origin != target
        keys = origin[moves].astype(np.int64) * (states + 1) + target[moves] % (states + 1)
        pairs, pair = np.unique(keys, return_inverse=True)
        by_pair = scipy.sparse.csr_array(
            (weight[moves], (pair + 1, term[moves])), (len(pairs) + 1, terms)
        )
        # Rows that agree at a random point are the same sum of terms.
        probe = by_pair @ (1 + np.random.default_rng(0).random((terms, 2)))
        _, first, rate = np.unique(probe[:, 0] + 1j * probe[:, 1], True, True)
        self.rates = by_pair[first]  # [rate, term]

        origin, target, rate = pairs // (states + 1), pairs % (states + 1), rate[1:]
        self._edges = origin, target, rate
        ends = target == states
        order = np.flatnonzero(~ends)[np.lexsort((rate[~ends], origin[~ends]))]
        slot = np.arange(len(order)) - np.searchsorted(origin[order], origin[order])
        width = int(slot.max(initial=0)) + 1
        self.targets = np.tile(np.arange(states, dtype=np.int32), (width, 1))  # [move, state]
        self.targets[slot, origin[order]] = target[order]
        table = np.zeros((states, width + 1), np.int32)
        table[origin[order], slot], table[origin[ends], width] = rate[order], rate[ends]
        distinct, self.kinds = unique_rows(table)
        # [move, kind]: the number of each rate, with that of the end last.
        self.kind_rates = distinct.T
        self._doomed: dict[bytes, np.ndarray] = {}

    @functools.cached_property
    def band(self) -> int:
        """How far apart neighbours are in a good order, which bounds the cost of elimination."""
        origin, target = np.broadcast_arrays(np.arange(self.states), self.targets)
        place = np.argsort(narrow_order(origin.ravel(), target.ravel(), self.states))
        return int(np.abs(place[origin] - place[target]).max())

    def alive(self, used: np.ndarray) -> np.ndarray:
        """[state, 1 or lane]: where the passage is sure to end, with the `used` [rate, lane]."""
        if (used == used[:, :1]).all():
            return ~self._is_doomed(used[:, 0])[:, None]
        patterns, which = unique_rows(used.T)
        return ~np.array([self._is_doomed(each) for each in patterns]).T[:, which]

    def _is_doomed(self, used: np.ndarray) -> np.ndarray:
        """[state]: whether a passage may never end from there, with only the `used` rates."""
        key = np.packbits(used).tobytes()
        if (found := self._doomed.get(key)) is None:
            origin, target, _ = (each[used[self._edges[2]]] for each in self._edges)
            trapped = np.flatnonzero(~self._leading_to_end(origin, target))
            inner = target < self.states
            found = self._leading_to_end(
                np.append(origin[inner], trapped),
                np.append(target[inner], np.full(len(trapped), self.states)),
            )
            self._doomed = {key: found}
        return found

    def _leading_to_end(self, origin: np.ndarray, target: np.ndarray) -> np.ndarray:
        size = self.states + 1
        back = scipy.sparse.csr_array((np.ones(len(origin)), (target, origin)), (size, size))
        found = np.zeros(size, bool)
        found[
            scipy.sparse.csgraph.breadth_first_order(back, self.states, return_predecessors=False)
        ] = True
        return found[:-1]
