"""The optimum of goals that are sums over the decisions: a knapsack with one choice from each."""

import numpy as np

from qsweep.optimization.continuous import Found, screened
from qsweep.optimization.evaluator import Designs, Evaluator

MOST_VALUES = 20_000
_MOST_NODES, _MOST_CUTS = 100_000, 20
# HiGHS has absolute tolerances of about 1e-6. Against these sizes they are as fine as ours.
_COST, _SIZE = 1e4, 1e3


def best_sum(evaluator: Evaluator, base: Designs) -> Found | None:
    """Each term is tabulated by changing one decision of `base`, a design that has an answer.

    None means that no design is feasible, or that the optimum could not be proven.
    """
    from scipy import optimize, sparse

    sizes = evaluator.decisions.sizes
    decision, value = np.repeat(range(len(sizes)), sizes), np.concatenate([*map(np.arange, sizes)])
    changed = base.take(np.zeros(len(value), int))
    changed.picks[np.arange(len(value)), decision] = value
    start, evaluated = evaluator(base), evaluator(changed)
    if evaluated.is_open.any():
        return None
    usable = np.isfinite(evaluated.cost)
    decision, value = decision[usable], value[usable]
    costs = evaluated.cost[usable] - start.cost
    costs *= _COST / (np.abs(start.cost[0]) or np.abs(costs).max() or 1)
    scales = _SIZE / start.sizes[0]
    least = -start.slacks[0] * scales
    constraints = [
        optimize.LinearConstraint(sparse.eye_array(len(sizes), format="csc")[:, decision], 1, 1),
        optimize.LinearConstraint(
            ((evaluated.slacks[usable] - start.slacks) * scales).T,
            least,
            np.where(evaluator.equalities, least, np.inf),
        ),
    ]
    options = {"mip_rel_gap": 0, "node_limit": _MOST_NODES}
    for _ in range(_MOST_CUTS):
        answer = optimize.milp(
            costs, constraints=constraints, integrality=1, bounds=(0, 1), options=options
        )
        if not answer.success:
            return None
        chosen = answer.x > 0.5
        found = screened(evaluator, base._replace(picks=value[chosen][None]))
        if found.violation[0] == 0:
            return found
        # It is feasible only to the tolerance of HiGHS, so rule it out.
        constraints.append(optimize.LinearConstraint(1.0 * chosen, 0, len(sizes) - 1))
    return None
