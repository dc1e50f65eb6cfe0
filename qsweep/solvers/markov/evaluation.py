"""Solve one chain at many points."""

from typing import NamedTuple

import numpy as np

from qsweep.dynamics.operational_laws import is_stuck
from qsweep.model.metrics import ERROR_ESTIMATE, OPTIMALITY_GAP
from qsweep.runtime.batch import DEADLOCK, Batch, Cause, Points, Status
from qsweep.runtime.dual import envelope, plain
from qsweep.runtime.padding import bucket
from qsweep.solvers.interface import Problem
from qsweep.solvers.markov import truncation
from qsweep.solvers.markov.measures import LEVELS
from qsweep.solvers.markov.prepared_chain import PreparedChain

# Transitions times lanes in one batch of rates.
BATCH_ENTRIES = 2**19

_SEVERAL_LAWS = Cause(
    Status.INVALID, "several closed classes of states: the answer depends on how the jobs start"
)
NOT_SOLVED = Cause(Status.NOT_CONVERGED, "the chain's equations did not reach solver.tolerance")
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
    problem: Problem, method: str, prepared: PreparedChain, level: int, points: Points
) -> Evaluated:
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
    step = bucket(max(BATCH_ENTRIES // max(len(prepared.pattern.origins), 1), 1))
    for start in range(0, count, step):
        _fill(
            found,
            np.arange(start, min(start + step, count)),
            problem,
            method,
            prepared,
            level,
            points,
        )
    return found


def _fill(
    found: Evaluated,
    block: np.ndarray,
    problem: Problem,
    method: str,
    prepared: PreparedChain,
    level: int,
    points: Points,
) -> None:
    measures = prepared.measures
    together, seen = problem.values_at(points.take(1, block)), np.zeros(len(block), bool)
    terms, improved = prepared.terms(together, problem.tolerance)
    for own, distribution, error in prepared.distributions(
        together, terms.values, problem.tolerance
    ):
        lanes = block[own]
        values = problem.values_at(points.take(1, lanes))
        own_terms = terms.values if len(own) == len(block) else terms.values[:, own]
        totals = measures.totals(distribution, own_terms)
        batch, metrics = values.batch, measures.means(totals, values)
        for message, undefined in terms.undefined.items():
            values.invalid(measures.reaches(undefined[:, own], distribution), message)
        batch.flag(~(error <= problem.tolerance), NOT_SOLVED)
        batch.flag(is_stuck(metrics), DEADLOCK)
        metrics |= measures.distributions(distribution, problem)
        gap = np.full(len(own), np.nan)
        if improved:
            gap = improved.gap[own]
            batch.flag(~(gap <= problem.tolerance), _NOT_OPTIMAL)
        metrics[OPTIMALITY_GAP] = gap
        batch.metrics = {name: metrics[name][..., None, :] for name in problem.metrics}
        batch.methods.add(method)

        if seen[own].any():
            # Another closed class is no harm if it gives the same answers.
            differs = np.zeros(points.shape[1], bool)
            differs[lanes] = batch.failed[0] | _differ(batch, found.batch, lanes, problem.tolerance)
            found.batch.flag(differs, _SEVERAL_LAWS)
            continue
        seen[own] = True
        if level:
            weights, own_terms, rows = (
                envelope(distribution),
                plain(own_terms),
                measures.totals.rows[LEVELS],
            )
            levels = plain(totals)[rows]
            whole = totals if weights is distribution else measures.totals(weights, own_terms)
            tail, bounds, ratio, found.is_unfinished[lanes] = truncation.errors(
                prepared.accuracy,
                weights,
                plain(whole),
                own_terms,
                level,
                values,
                problem.tolerance,
            )
            if improved:
                forced = measures.flow(improved.forced, weights, own_terms)
                moves = plain(whole)[prepared.accuracy.departures].sum(axis=0)
                bounds = bounds + truncation.disturbance(
                    forced, moves, truncation.capped(ratio, level)
                )
            error = error + tail + bounds
            found.ratio[lanes], found.bounds[lanes] = ratio, bounds
            found.growth[lanes], found.top[lanes] = truncation.decay(levels, level), levels[-1]
            if (rough := (error > problem.tolerance) | found.is_unfinished[lanes]).any():
                of_level = plain(whole)[rows][:, rough][measures.levels]
                shares = weights[:, rough] / np.where(of_level > 0, of_level, 1)
                np.maximum(found.support, shares.max(axis=1), out=found.support)
        batch.metrics[ERROR_ESTIMATE] = error[None]
        if OPTIMALITY_GAP in batch.metrics:
            batch.metrics[OPTIMALITY_GAP] = (gap + error)[None]
        found.batch.replace(1, lanes, batch)


def _differ(batch: Batch, earlier: Batch, lanes: np.ndarray, tolerance: float) -> np.ndarray:
    differs = np.zeros(len(lanes), bool)
    for name, values in batch.metrics.items():
        before = earlier.metrics[name][..., lanes]
        same = np.isclose(values, before, rtol=max(tolerance, 1e-9), atol=0, equal_nan=True)
        differs |= ~same.reshape(-1, len(lanes)).all(axis=0)
    return differs
