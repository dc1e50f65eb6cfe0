"""Choose the discrete decisions, with a proof that they are the best wherever one is affordable."""

from typing import NamedTuple

import numpy as np

from qsweep.optimization import separable
from qsweep.optimization.branch_and_bound import proven_best
from qsweep.optimization.continuous import Descent, Found, joined
from qsweep.optimization.evaluator import Designs, Evaluator
from qsweep.optimization.local_search import first_guesses, improved
from qsweep.optimization.structure import Monotony

_DESIGNS_AT_A_TIME = 2**16


def every_design(evaluator: Evaluator, owners: np.ndarray) -> Designs:
    """But for those that are infeasible without solving, unless that leaves an owner none."""
    decisions = evaluator.decisions
    picks = np.indices(decisions.sizes).reshape(len(decisions.sizes), decisions.combinations).T
    units = np.zeros((len(owners) * len(picks), len(decisions.continuous)))
    designs = Designs(owners.repeat(len(picks)), units, np.tile(picks, (len(owners), 1)))
    allowed = evaluator.may_be_feasible(designs).reshape(len(owners), -1)
    return designs.take((allowed | ~allowed.any(axis=1, keepdims=True)).ravel())


class Search(NamedTuple):
    descent: Descent
    is_separable: bool
    monotony: Monotony
    budget: float  # the designs that a proof may take

    def best(self, evaluator: Evaluator) -> Found:
        """One design for each owner. It has converged only if no other combination is better."""
        if not evaluator.decisions.is_exhaustive:
            return joined([self._among_many(evaluator, owner) for owner in range(evaluator.count)])
        step, parts = max(_DESIGNS_AT_A_TIME // evaluator.decisions.combinations, 1), []
        for owners in np.split(np.arange(evaluator.count), range(step, evaluator.count, step)):
            found = self.descent.best(evaluator, every_design(evaluator, owners))
            is_open = np.isin(owners, found.designs.owners[found.is_open])
            parts.append(found.take(found.ranked(found.designs.owners))._replace(is_open=is_open))
        return joined(parts)

    def _among_many(self, evaluator: Evaluator, owner: int) -> Found:
        leaders, decisions = first_guesses(evaluator, self.descent, owner), evaluator.decisions
        proven = None
        if (
            self.is_separable
            and sum(decisions.sizes) <= separable.MOST_VALUES
            and np.isfinite(leaders.cost[0])
        ):
            proven = separable.best_sum(evaluator, leaders.designs.take(np.zeros(1, int)))
        best = proven or improved(evaluator, self.descent, leaders)
        if not (proven or decisions.continuous):
            proven = proven_best(evaluator, best, self.monotony, self.budget)
        return (proven or best)._replace(converged=np.array([proven is not None]))
