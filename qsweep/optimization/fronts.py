"""The Pareto front: designs that no other beats in every objective."""

import numpy as np

from qsweep.model.positions import spread
from qsweep.optimization.continuous import Found, joined, screened
from qsweep.optimization.discrete import Search, every_design
from qsweep.optimization.evaluator import Evaluator

# The weight of the other objectives, which only breaks ties.
_TIE = 1e-6
_SAME = 1e-7


def fronts(evaluator: Evaluator, search: Search, size: int) -> tuple[Found, np.ndarray]:
    """The designs of every owner's front, and each one's place in it.

    An owner without a feasible design gets the nearest to one.
    """
    owners, decisions = np.arange(evaluator.count), evaluator.decisions
    if not decisions.continuous and decisions.is_exhaustive:
        found = screened(evaluator, every_design(evaluator, owners))
        found.is_open[:] = np.isin(found.designs.owners, found.designs.owners[found.is_open])
        found.converged[:] = True
    else:
        found = _by_bounds(evaluator, search, size)
    objectives = evaluator.functions(found.designs)[0][..., 0]
    chosen, places = [], []
    for owner, fallback in enumerate(found.ranked(found.designs.owners)):
        (feasible,) = np.nonzero((found.designs.owners == owner) & (found.violation == 0))
        front = (
            feasible[undominated(objectives[feasible])] if feasible.size else np.array([fallback])
        )
        chosen.append(front[spread(len(front), size)])
        places.append(np.arange(len(chosen[-1])))
    return found.take(np.concatenate(chosen)), np.concatenate(places)


def undominated(costs: np.ndarray) -> np.ndarray:
    """Which rows of [design, objective] are on the front, in order of the first objective."""
    left, kept = np.lexsort(costs.T[::-1]), []
    margin = _SAME * np.ptp(costs, axis=0) if len(costs) else 0
    while left.size:
        kept.append(left[0])
        left = left[(costs[left] < costs[left[0]] - margin).any(axis=1)]
    return np.array(kept, int)


def _by_bounds(evaluator: Evaluator, search: Search, size: int) -> Found:
    """Minimise each objective alone; then the first, with bounds on the others in between."""
    goals = evaluator.weights.shape[1]

    def solved(repeats: int, weights: np.ndarray, bounds: np.ndarray) -> Found:
        owners = np.arange(evaluator.count).repeat(repeats)
        shape = len(owners), bounds.shape[-1]
        found = search.best(
            evaluator.narrowed(owners, weights.reshape(-1, goals), bounds.reshape(shape))
        )
        return found._replace(designs=found.designs._replace(owners=owners))

    alone = np.tile(np.eye(goals), (evaluator.count, 1, 1))
    ends = solved(goals, alone, np.zeros((evaluator.count, goals, 0)))
    table = np.nan_to_num(evaluator.functions(ends.designs)[0][..., 0]).reshape(
        evaluator.count, goals, goals
    )
    low, span = table.min(axis=1), np.ptp(table, axis=1)
    if size <= goals:
        return ends
    count = size - goals
    shares = (np.arange(count) + 1.0) / (count + 1)
    generator = np.random.default_rng(0)
    levels = np.column_stack([shares, *(generator.permutation(shares) for _ in range(goals - 2))])
    weights = _TIE * span[:, :1] / np.where(span > 0, span, np.inf)
    weights[:, 0] = 1
    bounds = low[:, None, 1:] + span[:, None, 1:] * levels
    return joined([ends, solved(count, weights.repeat(count, axis=0), bounds)])
