"""Choose the discrete decisions, with a proof that they are the best wherever one is affordable."""

from typing import NamedTuple

import numpy as np

from qsweep.sweeps.optimization import separable
from qsweep.sweeps.optimization.branch_and_bound import proven_best
from qsweep.sweeps.optimization.continuous import Descent, Found, joined
from qsweep.sweeps.optimization.judge import Designs, Judge
from qsweep.sweeps.optimization.local_search import first_guesses, improved
from qsweep.sweeps.optimization.structure import Monotony

_DESIGNS_AT_A_TIME = 2**16


def every_design(judge: Judge, owners: np.ndarray) -> Designs:
    """But for those that are infeasible without solving, unless that leaves an owner none."""
    decisions = judge.decisions
    picks = np.indices(decisions.sizes).reshape(len(decisions.sizes), decisions.combinations).T
    units = np.zeros((len(owners) * len(picks), len(decisions.continuous)))
    designs = Designs(owners.repeat(len(picks)), units, np.tile(picks, (len(owners), 1)))
    allowed = judge.may_be_feasible(designs).reshape(len(owners), -1)
    return designs.take((allowed | ~allowed.any(axis=1, keepdims=True)).ravel())


class Search(NamedTuple):
    descent: Descent
    is_separable: bool
    monotony: Monotony
    budget: float  # the designs that a proof may take

    def best(self, judge: Judge) -> Found:
        """One design for each owner. It has converged only if no other combination is better."""
        if not judge.decisions.is_exhaustive:
            return joined([self._among_many(judge, owner) for owner in range(judge.count)])
        step, parts = max(_DESIGNS_AT_A_TIME // judge.decisions.combinations, 1), []
        for owners in np.split(np.arange(judge.count), range(step, judge.count, step)):
            found = self.descent.best(judge, every_design(judge, owners))
            is_open = np.isin(owners, found.designs.owners[found.is_open])
            parts.append(found.take(found.ranked(found.designs.owners))._replace(is_open=is_open))
        return joined(parts)

    def _among_many(self, judge: Judge, owner: int) -> Found:
        leaders, decisions = first_guesses(judge, self.descent, owner), judge.decisions
        proven = None
        if (
            self.is_separable
            and sum(decisions.sizes) <= separable.MOST_VALUES
            and np.isfinite(leaders.cost[0])
        ):
            proven = separable.best_sum(judge, leaders.designs.take(np.zeros(1, int)))
        best = proven or improved(judge, self.descent, leaders)
        if not (proven or decisions.continuous):
            proven = proven_best(judge, best, self.monotony, self.budget)
        return (proven or best)._replace(converged=np.array([proven is not None]))
