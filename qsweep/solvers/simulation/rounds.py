"""Lengthen the replications of each point until they are precise, hopeless or out of budget.

Each round doubles their length. The last two count, so the first quarter is always warm-up.
"""

import jax
import numpy as np

from qsweep.dynamics.operational_laws import is_stuck
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.model.network import Network
from qsweep.runtime.batch import DEADLOCK, DIVERGES, NO_ROOM, Batch, Cause, Status
from qsweep.solvers.interface import Problem
from qsweep.solvers.simulation.blueprint import Blueprint
from qsweep.solvers.simulation.estimates import Estimates, Estimator, with_intervals
from qsweep.solvers.simulation.replications import MOST_SLOTS, Replications
from qsweep.solvers.simulation.state import Totals
from qsweep.solvers.simulation.tables import Tables

METHOD = "simulation"
_PRECISE = ("response_time", "system_throughput", "passage_mean", "passage_quantile")
_SHORTEST_RUN, _EVENTS_A_JOB = 1000, 50
# Of each class's completions, each passage and each station's failures.
_FEWEST_SEEN = 50
# A replication whose mean jobs vary more than this from the next is too short to forget its start.
_MOST_VARIATION = 0.3
_SURE_DRIFT = 4.5
_LINEAR_GROWTH = 1.7

_CROWDED = Cause(Status.TOO_LARGE, f"over {MOST_SLOTS - 1:,} jobs and tasks are present at once")
_UNSETTLED = Cause(
    Status.NOT_CONVERGED, "no steady state showed; it may be unstable, or need more solver.events"
)
_TOO_RARE = Cause(
    Status.NOT_CONVERGED,
    "some class, passage, phase or failure was hardly seen; raise solver.events",
)


class Rounds:
    def __init__(
        self,
        problem: Problem,
        network: Network,
        blueprint: Blueprint,
        tables: Tables,
        estimator: Estimator,
        patience: np.ndarray,
        rarest: np.ndarray,
    ) -> None:
        """`patience` [point] is how many jobs a stable network may gather before it acts.

        `rarest` [station, point] is the share of its services that have their rarest phase.
        """
        self._rarest = rarest
        self._problem, self._network, self._blueprint = problem, network, blueprint
        self._tables, self._estimator, self._patience = tables, estimator, patience
        self._batch, self._found = Batch((1, len(patience))), Batch((1, len(patience)))

    def run(self, replications: Replications) -> Batch:
        sampling, count = self._problem.sampling, len(self._patience)
        budget = sampling.events // sampling.replications
        # Every job and every queue has to move many times before anything is believed.
        size = self._blueprint.queue_count + self._tables.populations.sum(axis=0)
        shortest = np.broadcast_to(np.maximum(_EVENTS_A_JOB * size, _SHORTEST_RUN), count)
        halvings = max(int(np.log2(budget / _SHORTEST_RUN)), 0) + 2
        points, latest = np.arange(count), list[Totals]()
        for goal in (budget >> each for each in range(halvings, -1, -1)):
            totals = jax.tree.map(
                lambda each: each.reshape(*each.shape[:-1], count, sampling.replications),
                replications.run(points, goal),
            )
            latest = [*latest[-2:], totals]
            self._flag_stopped(replications, points, goal)
            is_due = (goal >= shortest[points]) | (goal == budget)
            due = points[is_due & ~self._batch.failed[0, points]]
            if due.size:
                is_done = self._judge(_at(due, latest), due, goal == budget, goal >= shortest[due])
                points = np.setdiff1d(points, due[is_done])
            points = points[~self._batch.failed[0, points]]
            if not points.size:
                break
        self._batch.metrics, self._batch.methods = self._found.metrics, {METHOD}
        return self._batch

    def _flag(self, points: np.ndarray, cause: Cause) -> None:
        self._batch.flag(np.isin(np.arange(len(self._patience)), points), cause)

    def _flag_stopped(self, replications: Replications, points: np.ndarray, goal: int) -> None:
        state, shape = replications.state, (len(self._patience), -1)
        faults = state.fault.reshape(shape)[points].max(axis=1)
        for code, message in enumerate(self._blueprint.faults, 1):
            self._flag(points[faults == code], Cause(Status.INVALID, message))
        self._flag(points[state.steps.reshape(shape)[points].min(axis=1) < goal], _CROWDED)
        jobs = self._tables.populations
        placed = state.started.reshape(len(jobs), *shape).min(axis=2)
        is_left_out = (placed < jobs).any(axis=0) & (
            goal >= np.maximum(_EVENTS_A_JOB * jobs.sum(axis=0), _SHORTEST_RUN)
        )
        self._flag(points[is_left_out[points]], NO_ROOM)

    def _judge(
        self, latest: list[Totals], points: np.ndarray, is_last: bool, is_long: np.ndarray
    ) -> np.ndarray:
        """Record the estimates from the `latest` three rounds. Where each point is finished."""
        oldest, earlier, later = latest
        both = jax.tree.map(np.add, earlier, later)
        found = self._estimator(both, points)
        if self._problem.sampling.precision:
            found = found.widened(self._estimator(jax.tree.map(np.add, oldest, earlier), points))
        error = _error_of(found)
        with np.errstate(all="ignore"):
            self._flag(points[self._diverges(earlier, later, points)], DIVERGES)
            is_steady = is_long & self._is_steady(earlier, later)
        is_seen = self._has_seen_all(both, found, points)
        if is_last:
            self._flag(points[is_long & is_stuck(found.values)], DEADLOCK)
            self._flag(points[~is_steady], _UNSETTLED)
            self._flag(points[~is_seen], _TOO_RARE)
        self._flag(
            points[is_long & (later.departed.sum(axis=(0, 2)) == 0) & is_stuck(found.values)],
            DEADLOCK,
        )
        metrics = with_intervals(found, (*self._problem.metrics, "useful_utilization"))
        part = Batch((1, len(points)), {name: each[..., None, :] for name, each in metrics.items()})
        part.metrics[ERROR_ESTIMATE] = error[None]
        is_done = ((error < self._problem.sampling.precision) & is_steady & is_seen) | is_last
        self._found.replace(1, points, part)
        return is_done

    def _diverges(self, earlier: Totals, later: Totals, points: np.ndarray) -> np.ndarray:
        """Whether the jobs that wait grow in step with time, in all replications alike."""
        is_open = np.array([each.population is None for each in self._network.classes])
        before, after = (
            (each.held - each.busy)[np.resize(is_open, len(each.held))].sum(axis=0) / each.time
            for each in (earlier, later)
        )
        growth = after - before
        return (
            (after.mean(axis=1) > np.maximum(_LINEAR_GROWTH * before.mean(axis=1), 100))
            & (before.mean(axis=1) > self._patience[points])
            & (growth.mean(axis=1) > 2.5 * growth.std(axis=1, ddof=1))
        )

    def _is_steady(self, earlier: Totals, later: Totals) -> np.ndarray:
        """Whether the jobs at each station neither drift nor remember their start."""
        firsts = [each[0] * self._blueprint.classes for each in self._blueprint.queues]
        before, after = (
            np.add.reduceat(each.held, firsts) / each.time for each in (earlier, later)
        )
        change, level = after - before, 1 + (before + 2 * after) / 3
        noise = change.std(axis=2, ddof=1) / np.sqrt(change.shape[2])
        slight = max(self._problem.sampling.precision, 0.01) * level.mean(axis=2)
        drifts = abs(change.mean(axis=2)) > np.maximum(_SURE_DRIFT * noise, slight)
        is_even = level.std(axis=2, ddof=1) <= _MOST_VARIATION * level.mean(axis=2)
        return (is_even & ~drifts).all(axis=0)

    def _has_seen_all(self, totals: Totals, found: Estimates, points: np.ndarray) -> np.ndarray:
        """An outage that has not happened yet widens no interval."""
        classes = totals.jobs.sum(axis=2) > 0
        classes |= np.broadcast_to(
            self._tables.arrival_rates > 0, (len(classes), len(self._patience))
        )[:, points]
        departed = totals.departed.sum(axis=2).reshape(-1, *classes.shape).sum(axis=0)
        counts = [
            np.where(classes, departed + (totals.completed + totals.lost).sum(axis=2), np.inf)
        ]
        counts += [each.count.sum(axis=1)[None] for each in totals.durations]
        served = totals.departed.sum(axis=2).reshape(-1, *classes.shape).sum(axis=1)
        rarest = self._rarest[:, points]
        counts.append(np.where((served > 0) & (rarest < 1), served * rarest, np.inf))
        if self._blueprint.has_failures:
            firsts = [each[0] for each in self._blueprint.queues]
            rates = self._tables.queues.failure_rate[firsts]
            fails = np.broadcast_to(rates > 0, (len(firsts), len(self._patience)))[:, points]
            is_used = found.values["queue_length"].any(axis=1)
            counts.append(np.where(fails & is_used, totals.failures.sum(axis=2), np.inf))
        return np.concatenate(counts).min(axis=0) >= _FEWEST_SEEN


def _at(points: np.ndarray, totals: list[Totals]) -> list[Totals]:
    return jax.tree.map(lambda each: each[..., points, :], totals)


def _error_of(found: Estimates) -> np.ndarray:
    """[point]: the widest half-width among the metrics that precision is asked of, relative."""
    errors = []
    for name in found.values.keys() & _PRECISE:
        value, unseen = found.values[name], np.isinf(found.floors.get(name, 0))
        error = np.where(unseen, np.inf, found.margins[name]) / np.where(value > 0, value, 1)
        errors.append(np.where(value > 0, error, 0).reshape(-1, value.shape[-1]))
    return np.concatenate(errors).max(axis=0)
