"""Solve one chain at many points, and judge the error of its truncation."""

from typing import NamedTuple

import numpy as np

from qsweep.model.metrics import ERROR_ESTIMATE, OPTIMALITY_GAP
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.solvers.interface import Problem
from qsweep.solvers.markov import truncation
from qsweep.solvers.markov.measures import LEVELS
from qsweep.solvers.markov.prepared_chain import PreparedChain
from qsweep.solvers.markov.solutions import SEVERAL_LAWS, Solution, solutions

_NOT_OPTIMAL = Cause(Status.NOT_CONVERGED, "policy iteration did not reach solver.tolerance")


class Evaluated(NamedTuple):
    """The answers, and what they tell of the need for a higher level."""

    batch: Batch
    ratio: np.ndarray  # [lane]: of neighbouring levels, for what is furthest from its tolerance
    growth: np.ndarray  # [lane]: the same, of the stationary distribution itself
    top: np.ndarray  # [lane]: the chance of the top level
    bounds: np.ndarray  # [lane]: the part of the error that the queue bounds cause
    is_unfinished: np.ndarray  # [lane]: as in `truncation.Errors`
    support: np.ndarray  # [state]: the most that it has of its level, at any lane


def evaluate(
    problem: Problem, method: str, prepared: PreparedChain, level: int, points: Points, share: float
) -> Evaluated:
    """`share` is that of the sweep's points which are like these."""
    count = points.shape[1]
    ratio, growth, top, bounds = np.zeros((4, count))
    found = Evaluated(
        Batch(points.shape),
        ratio,
        growth,
        top,
        bounds,
        np.zeros(count, bool),
        np.zeros(prepared.states),
    )
    seen = np.zeros(count, bool)
    for each in solutions(problem, prepared, points, level > 0, share):
        lanes, batch, error = each.lanes, each.values.batch, each.error
        gap = each.improved.gap if each.improved else np.full(len(lanes), np.nan)
        if each.improved:
            batch.flag(~(gap <= problem.tolerance), _NOT_OPTIMAL)
        batch.methods.add(method)
        if seen[lanes].any():
            # Another closed class is no harm if it gives the same answers.
            differs = np.zeros(count, bool)
            differs[lanes] = batch.failed[0] | _differ(batch, found.batch, lanes, problem.tolerance)
            found.batch.flag(differs, SEVERAL_LAWS)
            continue
        seen[lanes] = True
        if level:
            error = _with_truncation(found, each, prepared, level, problem.tolerance)
        batch.metrics[ERROR_ESTIMATE] = error[None]
        if OPTIMALITY_GAP in problem.metrics:
            batch.metrics[OPTIMALITY_GAP] = (gap + error)[None]
        found.batch.replace(1, lanes, batch)
    return found


def _with_truncation(
    found: Evaluated, solution: Solution, prepared: PreparedChain, level: int, tolerance: float
) -> np.ndarray:
    """The solution's whole error. What it tells of the next level goes into `found`."""
    (lanes, values, error, weights, terms, totals, improved), measures = solution, prepared.measures
    rows = measures.totals.rows[LEVELS]
    whole = measures.totals(weights, terms) if values.points.tangents else totals
    tail, bounds, ratio, found.is_unfinished[lanes] = truncation.errors(
        prepared.accuracy, weights, whole, terms, level, values, tolerance
    )
    if improved:
        forced = measures.flow(improved.forced, weights, terms)
        moves = whole[prepared.accuracy.departures].sum(axis=0)
        bounds = bounds + truncation.disturbance(forced, moves, truncation.capped(ratio, level))
    error = error + tail + bounds
    found.ratio[lanes], found.bounds[lanes] = ratio, bounds
    found.growth[lanes], found.top[lanes] = truncation.decay(totals[rows], level), totals[rows][-1]
    if (rough := (error > tolerance) | found.is_unfinished[lanes]).any():
        of_level = whole[rows][:, rough][measures.levels]
        shares = weights[:, rough] / np.where(of_level > 0, of_level, 1)
        np.maximum(found.support, shares.max(axis=1), out=found.support)
    return error


def _differ(batch: Batch, earlier: Batch, lanes: np.ndarray, tolerance: float) -> np.ndarray:
    differs = np.zeros(len(lanes), bool)
    for name, values in batch.metrics.items():
        before = earlier.metrics[name][..., lanes]
        same = np.isclose(values, before, rtol=max(tolerance, 1e-9), atol=0, equal_nan=True)
        differs |= ~same.reshape(-1, len(lanes)).all(axis=0)
    return differs
