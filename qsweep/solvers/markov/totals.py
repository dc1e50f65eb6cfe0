"""All that a chain reports is a sum over its states. These are those sums, as rows of one map."""

from collections.abc import Hashable, Mapping

import numpy as np
import scipy

from qsweep.model.arrays import xp
from qsweep.runtime.values import joined
from qsweep.solvers.markov.chain import MarkovChain


class Totals:
    """Means of what states hold, and then the rates of the chain's tallies."""

    def __init__(
        self, chain: MarkovChain, held: Mapping[Hashable, "scipy.sparse.csr_array"]
    ) -> None:
        """Each of `held` is [row, state]."""
        ends = np.cumsum([each.shape[0] for each in held.values()]).tolist()
        self.rows = dict(zip(held, map(slice, [0, *ends], ends), strict=False))
        self.flows = {tally: row for row, tally in enumerate(chain.tallies, ends[-1])}
        self.count = ends[-1] + len(chain.tallies)
        self._held = scipy.sparse.vstack(list(held.values()), format="csr")
        self._chain = chain

    def __call__(self, distribution: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """[row, lane]"""
        chain = self._chain
        by_group = xp.product(chain.groups, distribution) * terms[chain.group_terms]
        return joined([xp.product(self._held, distribution), xp.product(chain.counted, by_group)])

    def over(self, states: np.ndarray) -> "PartialTotals":
        return PartialTotals(self._chain, self._held, states)


class PartialTotals:
    """The same sums over a few of the states."""

    def __init__(
        self, chain: MarkovChain, held: "scipy.sparse.csr_array", states: np.ndarray
    ) -> None:
        self.states = states
        groups = chain.groups[:, states]
        (used,) = np.nonzero(np.diff(groups.indptr))
        self._held, self._groups = held[:, states], groups[used]
        self._counted, self._terms = chain.counted[:, used], chain.group_terms[used]

    def __call__(self, weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """[row, lane], from `weights` [one of its states, lane]."""
        flows = self._counted @ (self._groups @ weights * terms[self._terms])
        return np.concatenate([self._held @ weights, flows])

    def rates(self, tally: int, terms: np.ndarray) -> np.ndarray:
        """[one of its states, lane]: of the transitions with this tally."""
        counts = self._counted[[tally]].toarray()[0]
        return self._groups.T @ (counts[:, None] * terms[self._terms])
