"""From the durations of a study's passages to their metrics, with as many terms as those need."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.programs import Arrays
from qsweep.runtime.values import stack
from qsweep.solvers.durations.duration import Duration
from qsweep.solvers.durations.inversion import FIRST_TERMS
from qsweep.solvers.interface import Problem
from qsweep.solvers.passages.request import Answers, Request, metrics_from, request_of

# The error of a smaller tail is measured against this, which is that of the highest quantile.
SMALLEST_TAIL = 1e-6
_GROWTH, _MOST_TERMS = 3, 1500
STEPS_A_QUANTILE = 7
IMPRECISE = Cause(Status.NOT_CONVERGED, "rounding keeps the formulas from solver.tolerance")


def curves_for(request: Request) -> int:
    """About how many times a curve is evaluated at, in all."""
    return len(request.places.times) + STEPS_A_QUANTILE * len(request.places.quantiles) + 1


def passage_metrics(problem: Problem, durations: Sequence[Duration], terms: int) -> Arrays:
    """[passage, ..., 1, lane], and their error."""
    request = request_of(problem)
    answers, errors = zip(*(_answers(each, request, terms) for each in durations), strict=True)
    parts = [metrics_from(each, problem) for each in answers]
    found = {name: stack([each[name] for each in parts]) for name in parts[0]}
    return found | {ERROR_ESTIMATE: xp.fixed(functools.reduce(xp.maximum, errors))[None]}


def with_enough_terms(
    solve: Callable[[Points, int], Batch], points: Points, tolerance: float, inverts: bool
) -> Batch:
    """A narrow distribution needs more terms. Its lanes are solved again, and then given up."""
    batch, terms = solve(points, FIRST_TERMS), FIRST_TERMS
    while ERROR_ESTIMATE in batch.metrics:
        rough = ~(batch.metrics[ERROR_ESTIMATE] <= tolerance) & ~batch.failed
        if not (inverts and rough.any() and (terms := _GROWTH * terms) <= _MOST_TERMS):
            batch.flag(rough, IMPRECISE)
            break
        lanes = np.flatnonzero(rough[0])
        batch.replace(1, lanes, solve(points.take(1, lanes), terms))
    return batch


def _answers(duration: Duration, request: Request, terms: int) -> tuple[Answers, Any]:
    (times, levels, arguments), lanes = request.places, 0 * xp.fixed(duration.mean)
    tail = density = quantiles = moments = transform = np.zeros((0, 1))
    errors = [lanes[None]]
    if len(times):
        tail, density, error = duration.curve(times + lanes, terms)
        errors.append(error / xp.maximum(tail, SMALLEST_TAIL))
    if len(levels):
        quantiles, error = duration.quantiles(levels, terms)
        errors.append(error + lanes)
    if request.moments:
        moments, error = duration.moments(request.moments)
        errors.append(error + lanes)
    if len(arguments):
        found = duration.transform(np.where(arguments > 0, arguments, 1) + 0j + lanes).real
        transform = xp.where(arguments > 0, found, 1.0)
        errors.append(0 * transform)
    return Answers(tail, density, quantiles, moments, transform), xp.concatenate(errors).max(axis=0)
