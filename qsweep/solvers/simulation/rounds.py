"""Lengthen the runs of one point until they are precise, hopeless or out of budget."""

import functools
import math

import numpy as np

from qsweep.dynamics.operational_laws import is_stuck
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.model.schema import DEFAULT_EVENTS
from qsweep.runtime.batch import DEADLOCK, DIVERGES, Cause, Status, deadlock
from qsweep.solvers.simulation import regimes, steadiness
from qsweep.solvers.simulation.controls import badly_drawn, jackknife_weights, time_per_job
from qsweep.solvers.simulation.estimates import Estimates, Estimator
from qsweep.solvers.simulation.replications import BATCHES, Replications

# Of each class's completions, each passage and each station's failures.
_FEWEST_SEEN = 50
# A round grows within these factors, and stops short of a length that is only roughly known.
_LEAST_GROWTH, _MOST_GROWTH, _NEAR = 1.2, 4.0, 0.7
# The default budget is spent past this share only by a point that it may bring to the precision.
_SURE_SHARE = 0.4
# Runs that are still apart after this share of it count as in two regimes.
_REGIME_SHARE = 0.05
# Correlations of one batch with the next: what chance gives, and what no interval can allow for.
_CHANCE_MEMORY, _MOST_MEMORY = 0.15, 0.6

_UNSETTLED = Cause(
    Status.NOT_CONVERGED, "no steady state showed; it may be unstable, or need more solver.events"
)
_TOO_RARE = Cause(
    Status.NOT_CONVERGED, "some class, passage or failure was hardly seen; raise solver.events"
)


def simulate(
    replications: Replications, estimator: Estimator, leeway: float
) -> dict[str, np.ndarray] | Cause:
    """`leeway` is how many jobs a stable network may gather before it acts."""
    sampling, columns = estimator.problem.sampling, replications.columns
    precision, sure = sampling.precision, _SURE_SHARE * replications.budget
    is_open = np.array([each.population is None for each in estimator.network.classes])
    goal, earlier = replications.shortest, None
    may_collapse, was_apart, has_grown = regimes.may_collapse(estimator.network), False, False
    while True:
        replications.lengthen(goal)
        if cause := replications.cause:
            return cause
        totals, events = replications.totals, replications.events
        is_last, is_long = events >= replications.budget, events >= replications.shortest
        goal = _MOST_GROWTH * events
        if may_collapse and is_long and regimes.disagree(columns, totals):
            # A run that is only recovering from its surge does not grow.
            grows = (
                steadiness.diverges(columns, each[None], is_open, events, leeway) for each in totals
            )
            if (
                is_last
                or events >= _REGIME_SHARE * replications.budget
                or (was_apart and any(grows))
            ):
                return regimes.TWO_REGIMES
            was_apart = True
            continue
        if is_long and steadiness.diverges(columns, totals, is_open, events, leeway):
            if is_last or has_grown or not may_collapse:
                return DIVERGES
            has_grown = True
            continue
        if not (precision or is_last):
            continue
        found, doubt, batches = _judged(totals, estimator, precision)
        has_stopped = not columns.read(totals[:, -1], "visit", "departed").any()
        # A station that still takes jobs in is losing them to impatience or to timeouts.
        is_shut = ~columns.read(totals[:, -1], "visit", "draws").any(axis=(1, 2))
        stuck = is_stuck(found.values)[:, 0] & (
            is_shut | (not columns.read(totals, "wait", "ended").size)
        )
        if is_long and (is_last or has_stopped) and stuck.any():
            network = estimator.network
            names = (network.stations[at].name for at in np.flatnonzero(stuck))
            return deadlock(names) if network.holds_up_moves else DEADLOCK
        own, doubt = found, doubt if is_long else _UNSETTLED
        if earlier:
            found = found.widened(earlier[0], math.sqrt(earlier[1] / events))
        found = found.allowing_for_skew()
        error = found.error()
        wanted = events * (own.error() / precision) ** 2 if precision else 0
        is_in_vain = sampling.events == DEFAULT_EVENTS and wanted > replications.budget
        is_ripe = events >= sure or steadiness.has_seen_waiting(columns, batches, precision)
        is_done = (error < precision and is_ripe) or (is_in_vain and events >= sure)
        if is_last or (earlier and is_done and not doubt):
            return doubt or found.with_intervals() | {ERROR_ESTIMATE: np.array([error])}
        goal = max(_NEAR * wanted, (2 if doubt or not is_ripe else _LEAST_GROWTH) * events)
        goal = min(goal, _MOST_GROWTH * events, sure if is_in_vain and events < sure else np.inf)
        earlier = own, events


def _judged(
    totals: np.ndarray, estimator: Estimator, precision: float
) -> tuple[Estimates, Cause | None, np.ndarray]:
    """The estimates after the warm-up, any reason not to believe them yet, and their batches."""
    columns, (runs, segments, width) = estimator.columns, totals.shape
    discarded, is_steady = steadiness.warm_up(columns, totals, precision)
    parts = min(-(-BATCHES // runs), segments - discarded)
    pieces = np.array_split(totals[:, discarded:], parts, axis=1)
    by_run = np.stack([each.sum(axis=1) for each in pieces], axis=1)
    batches, memory = by_run.reshape(-1, width), steadiness.memory(time_per_job(columns, by_run))
    lasting = min(max(memory - _CHANCE_MEMORY, 0), _MOST_MEMORY)
    widening = math.sqrt(1 + 2 * (1 - 1 / parts) * lasting / (1 - lasting))
    found = estimator(jackknife_weights(columns, batches) @ batches, widening)
    if not (
        is_steady and steadiness.is_even(columns, by_run) and memory < _MOST_MEMORY + 1 / parts
    ):
        return found, _UNSETTLED, batches
    for index in badly_drawn(estimator.model, columns, batches):
        key = f"stations.{estimator.network.stations[index].name}.distribution"
        return (
            found,
            Cause(
                Status.NOT_CONVERGED,
                f"the long times of {key} were not drawn in their share; raise solver.events",
            ),
            batches,
        )
    return found, None if _has_seen_all(estimator, batches.sum(axis=0)) else _TOO_RARE, batches


def _has_seen_all(estimator: Estimator, totals: np.ndarray) -> bool:
    """An outage that has not happened yet widens no interval."""
    read, tables = functools.partial(estimator.columns.read, totals), estimator.model.tables
    is_present = (read("class", "jobs") > 0) | (tables["classes"]["arrival_rate"] > 0)
    moves = (
        read("visit", "departed").sum(axis=0) + read("class", "completed") + read("class", "lost")
    )
    fails = (tables["stations"]["failure_rate"] > 0) & read("visit", "jobs").any(axis=1)
    counts = moves[is_present], read("passage")[:, 0], read("station", "failures")[fails]
    return np.concatenate(counts).min(initial=np.inf) >= _FEWEST_SEEN
