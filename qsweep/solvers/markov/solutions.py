"""From a chain and some points to their metrics: in one program, or on the host."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsweep.kernels.sparse_elimination import Schedule
from qsweep.model.arrays import xp
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.compiled import Effort
from qsweep.runtime.derivatives import envelope
from qsweep.runtime.devices import tile_for, width_for
from qsweep.runtime.padding import bucket
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Problem
from qsweep.solvers.markov.deadlocks import flag_deadlocks
from qsweep.solvers.markov.measures import Terms
from qsweep.solvers.markov.optimal import Improved
from qsweep.solvers.markov.prepared_chain import PreparedChain
from qsweep.solvers.markov.stationary import Distributions
from qsweep.solvers.markov.structure import check_numbers

# Transitions times lanes in one batch of rates.
BATCH_ENTRIES = 2**19
NOT_SOLVED = Cause(Status.NOT_CONVERGED, "the chain's equations did not reach solver.tolerance")
SEVERAL_LAWS = Cause(
    Status.INVALID, "several closed classes of states: the answer depends on how the jobs start"
)
# Operations: of the host for each transition, and of compiling a chain's own program.
_HOST, _COMPILING = 30, 4e8
# States times lanes in one call of a program, and times four in one batch of its answers.
_CALL_ENTRIES = 2**19
_SPARSE_TILE = 32


class Solution(NamedTuple):
    """Of some lanes. A lane comes once for each closed class that it can reach."""

    lanes: np.ndarray
    values: Values  # its batch has the metrics
    error: np.ndarray  # [lane]
    # For the error of a truncation: `envelope` of the distribution, the terms, and the totals.
    weights: np.ndarray
    terms: np.ndarray
    totals: np.ndarray
    improved: Improved | None = None


def solutions(
    problem: Problem, prepared: PreparedChain, points: Points, is_cut: bool, share: float
) -> Iterator[Solution]:
    """The chain `is_cut` if it has a level, and solves about this `share` of the sweep."""
    transitions, left = len(prepared.pattern.origins), np.arange(points.shape[1])
    if prepared.suits_program and problem.is_large(_HOST * transitions * share, _COMPILING):
        # Derivatives need a banded solve of their own, whatever finds the distribution.
        schedule = None if points.tangents else prepared.schedule(problem.size * share)
        tile = prepared.tile(problem.size)
        if schedule:
            tile = tile_for(_SPARSE_TILE, problem.size, 16 * schedule.is_inverted.size)
        width = width_for(
            tile, max(bucket(_CALL_ENTRIES // max(prepared.states, 256)) // 2 // tile, 1)
        )
        is_left = np.ones(len(left), bool)
        for lanes in np.split(left, range(4 * width, len(left), 4 * width)):
            for found in _by_program(
                problem, prepared, points.take(1, lanes), is_cut, Tiling(width, tile), schedule
            ):
                is_left[lanes[found.lanes]] = False
                yield found._replace(lanes=lanes[found.lanes])
        left = left[is_left]
    step = bucket(max(BATCH_ENTRIES // max(transitions, 1), 1))
    for start in range(0, len(left), step):
        lanes = left[start : start + step]
        for found in _on_host(problem, prepared, points.take(1, lanes), is_cut):
            yield found._replace(lanes=lanes[found.lanes])


def traced_solution(problem: Problem, prepared: PreparedChain, points: Points) -> Batch:
    """With no help from the host, so a point that would need some gets a status."""

    def checked(values: Values) -> Arrays:
        check_numbers(prepared.chain.layout.network, values)
        terms, found = prepared.in_program(values, problem.tolerance)
        cause = NOT_SOLVED if prepared.is_iterated else SEVERAL_LAWS
        values.batch.flag(~(found.error <= problem.tolerance), cause)
        return _metrics(problem, prepared, values, terms, found.distribution)[0]

    tile = prepared.tile(lanes := points.shape[1])
    stage = Stage(checked, prepared.identity, Tiling(-(-lanes // tile) * tile, tile))
    return problem.run(stage, problem.values_at(points))


def weights_with_slopes(
    problem: Problem, prepared: PreparedChain, found: Distributions, values: Values
) -> np.ndarray:
    """The `envelope` of a distribution that the host has found."""
    own = problem.values_at(values.points)
    problem.run(
        _stage(
            problem, prepared, True, Tiling(1, 1, Effort.LIGHT), prepared.for_program(values, found)
        ),
        own,
    )
    return _solution(problem, found.lanes, own, found.error, None).weights


def _by_program(
    problem: Problem,
    prepared: PreparedChain,
    points: Points,
    is_cut: bool,
    tiling: Tiling,
    schedule: Schedule | None,
) -> Iterator[Solution]:
    """Of the lanes that need no more than that."""
    values, tolerance = problem.values_at(points), problem.tolerance
    stage = _stage(problem, prepared, is_cut, tiling, prepared.for_program(values), schedule)
    batch = problem.run(stage, values)
    found = {name: each[..., 0, :] for name, each in batch.metrics.items()}
    error = found["error"].copy()
    if prepared.is_iterated and (lanes := np.flatnonzero(error <= tolerance)).size:
        parts = (found[name][:, lanes] for name in ("distribution", "change"))
        judged = prepared.iteration_error(values, found["terms"], tolerance, lanes, *parts)
        error[lanes] = np.maximum(error[lanes], judged)
    if not (lanes := np.flatnonzero(error <= tolerance)).size:
        return
    if len(lanes) < len(error):
        values = problem.values_at(points.take(1, lanes))
        values.batch.replace(1, np.arange(len(lanes)), batch.take(lanes))
    yield _solution(problem, lanes, values, error[lanes], None)


def _on_host(
    problem: Problem, prepared: PreparedChain, points: Points, is_cut: bool
) -> Iterator[Solution]:
    """Where derivatives are wanted, a program adds them to the host's distribution."""
    together = problem.values_at(points)
    terms, improved = prepared.terms(together, problem.tolerance)
    for found in prepared.distributions(together, terms.values, problem.tolerance):
        lanes, distribution, error = found[:3]
        values, own = problem.values_at(points.take(1, lanes)), terms.take(lanes)
        best = improved and improved._replace(gap=improved.gap[lanes])
        values.batch.flag(~(error <= problem.tolerance), NOT_SOLVED)
        if points.tangents:
            values.decisions = {at: each.take(lanes) for at, each in together.decisions.items()}
            tile = prepared.tile(max(points.shape[1], points.room[1]))
            given = prepared.for_program(values, found)
            effort = problem.effort(points, prepared.pattern.operations) if tile == 1 else None
            tiling = Tiling(tile, tile, effort or Effort.FULL)
            problem.run(_stage(problem, prepared, is_cut, tiling, given), values)
            yield _solution(problem, lanes, values, error, best)
        else:
            values.batch.metrics, totals = _metrics(problem, prepared, values, own, distribution)
            yield Solution(lanes, values, error, distribution, own.values, totals, best)


def _stage(
    problem: Problem,
    prepared: PreparedChain,
    is_cut: bool,
    tiling: Tiling,
    given: Arrays,
    schedule: Schedule | None = None,
) -> Stage:
    function = functools.partial(_in_program, problem, prepared, is_cut, schedule)
    return Stage(function, (prepared.identity, is_cut, bool(schedule)), tiling, True, given)


def _in_program(
    problem: Problem,
    prepared: PreparedChain,
    is_cut: bool,
    schedule: Schedule | None,
    values: Values,
) -> Arrays:
    terms, (distribution, error, change) = prepared.in_program(values, problem.tolerance, schedule)
    metrics, totals = _metrics(problem, prepared, values, terms, distribution)
    parts = {"error": error} | ({"change": change} if prepared.is_iterated else {})
    if is_cut or prepared.is_iterated:
        parts |= {
            "distribution": distribution,
            "terms": xp.fixed(terms.values),
            "totals": xp.fixed(totals),
        }
    return metrics | {name: each[..., None, :] for name, each in parts.items()}


def _solution(
    problem: Problem,
    lanes: np.ndarray,
    values: Values,
    error: np.ndarray,
    improved: Improved | None,
) -> Solution:
    """From what `_in_program` has left in the batch."""
    batch = values.batch
    distribution, terms, totals = (
        batch.metrics.get(name, np.zeros((0, *batch.shape)))[:, 0]
        for name in ("distribution", "terms", "totals")
    )
    slopes = batch.slopes.get("distribution")
    weights = envelope(distribution, None if slopes is None else slopes[:, :, 0])
    batch.keep(problem.metrics)
    return Solution(lanes, values, error, weights, terms, totals, improved)


def _metrics(
    problem: Problem,
    prepared: PreparedChain,
    values: Values,
    terms: Terms,
    distribution: np.ndarray,
) -> tuple[Arrays, np.ndarray]:
    """And the totals that they come from."""
    measures = prepared.measures
    totals = measures.totals(distribution, terms.values)
    totals = xp.broadcast_to(totals, (len(totals), values.batch.shape[1]))
    found = measures.means(totals, values, problem.metrics)
    for message, undefined in terms.undefined.items():
        values.invalid(measures.reaches(undefined, distribution), message)
    flag_deadlocks(prepared.chain.layout.network, found, values.batch)
    found |= measures.distributions(distribution, problem)
    return {name: found[name][..., None, :] for name in problem.metrics if name in found}, totals
