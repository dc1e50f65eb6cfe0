"""Prove the best discrete design: halve boxes of designs, and drop those that cannot hold it.

A box is evaluated by interval arithmetic. Parameters are bounded by its ends, monotone metrics by
solving two of its corners, and other metrics not at all. Without any bound this tries every design.
"""

import numpy as np

from qsweep.model.intervals import Bounds, bounds
from qsweep.optimization.continuous import Found, joined, screened
from qsweep.optimization.evaluator import Designs, Evaluator
from qsweep.optimization.structure import Monotony
from qsweep.runtime.batch import Status

# A box is dropped only if it fails by more than rounding could explain.
_MARGIN = 1e-7


def proven_best(
    evaluator: Evaluator, best: Found, monotony: Monotony, budget: float
) -> Found | None:
    """For the owner of `best`. None if that takes more than `budget` designs."""
    names = list(evaluator.decisions.discrete)
    is_free = np.array([name not in monotony.decisions for name in names])
    high = np.array([evaluator.decisions.sizes]) - 1
    low, singles = 0 * high, []
    while len(low):
        is_single = (low == high).all(axis=1)
        singles.append(low[is_single])
        low, high = low[~is_single], high[~is_single]
        if len(low) + sum(map(len, singles)) > budget:
            return None
        low, high = _halves(low, high, is_free)
        kept = _may_hold(evaluator, best, low, high, {})
        low, high = low[kept], high[kept]
        # Corners bound a box once only monotone decisions are left to choose in it.
        solved = (low == high)[:, is_free].all(axis=1) & (low < high).any(axis=1)
        if monotony.directions and solved.any():
            if (budget := budget - 2 * solved.sum()) < 0:
                return None
            readings, is_unstable = _corners(evaluator, best, low[solved], high[solved], monotony)
            solved[solved] = is_unstable | ~_may_hold(
                evaluator, best, low[solved], high[solved], readings
            )
            low, high = low[~solved], high[~solved]
    left = np.concatenate(singles)
    both = joined([best, screened(evaluator, _designs(best, left))]) if len(left) else best
    return both.take(both.ranked(both.designs.owners))._replace(
        is_open=np.array([both.is_open.any()])
    )


def _designs(like: Found, picks: np.ndarray) -> Designs:
    return like.designs.take(np.zeros(len(picks), int))._replace(picks=picks)


def _halves(
    low: np.ndarray, high: np.ndarray, is_first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    widths = high - low
    cut = np.arange(low.shape[1]) == (widths * np.where(is_first, 1e9, 1)).argmax(axis=1)[:, None]
    middle = low + widths // 2
    return (
        np.concatenate([low, np.where(cut, middle + 1, low)]),
        np.concatenate([np.where(cut, middle, high), high]),
    )


def _corners(
    evaluator: Evaluator, like: Found, low: np.ndarray, high: np.ndarray, monotony: Monotony
) -> tuple[dict[str, Bounds], np.ndarray]:
    """Bounds on the monotone readings; and whether a box is unstable even at its best corner."""
    found = evaluator.readings(_designs(like, np.concatenate([low, high])))
    readings = {}
    for name, direction in monotony.directions.items():
        least, most = np.split(found.metrics[name][0], 2)[::direction]
        readings[name] = np.nan_to_num(least), np.where(np.isnan(most), np.inf, most)
    return readings, found.status[0, len(low) :] == Status.UNSTABLE


def _may_hold(
    evaluator: Evaluator,
    best: Found,
    low: np.ndarray,
    high: np.ndarray,
    readings: dict[str, Bounds],
) -> np.ndarray:
    """[box]: whether it may hold a feasible design that is better than `best`."""
    goals, owner = evaluator.goals, best.designs.owners[0]
    ends = [evaluator.points(_designs(best, each)).values for each in (low, high)]
    known = {name: (each[0], ends[1][name][0]) for name, each in ends[0].items()}
    for name, expression in evaluator.parameters.definitions(list(known)).items():
        known[name] = bounds(expression.tree, known)
    # No metric is negative.
    known |= {name: readings.get(name, (0.0, np.inf)) for name in goals.readings}
    costs = [
        sign * bounds(each.tree, known)[sign < 0]
        for sign, each in zip(goals.signs, goals.objectives, strict=True)
    ]
    # Pairs of which the first has to be at most the second.
    pairs = list(zip(costs[1:], evaluator.bounds[owner], strict=False))
    for _, larger, smaller, is_equality in goals.constraints:
        first, second = bounds(smaller.tree, known), bounds(larger.tree, known)
        pairs += [(first[0], second[1]), (second[0], first[1])][: 1 + is_equality]
    if best.violation[0] == 0:
        weighted = zip(evaluator.weights[owner], costs, strict=True)
        pairs.append((sum(weight * each for weight, each in weighted if weight), best.cost[0]))
    holds = np.ones(len(low), bool)
    with np.errstate(invalid="ignore"):
        for first, second in pairs:
            holds &= ~(
                first - second > _MARGIN * np.maximum(np.maximum(abs(first), abs(second)), 1e-3)
            )
    return holds
