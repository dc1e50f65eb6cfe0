"""Simulate a timeline again and again, until its metrics are precise or the budget is spent."""

import functools
import threading
from collections.abc import Sequence

import numpy as np

from qsweep.model.metrics import DISTRIBUTIONS, ERROR_ESTIMATE, POOL_METRICS
from qsweep.runtime.batch import DIVERGES, Cause, Status
from qsweep.runtime.stopping import STOP
from qsweep.solvers.simulation.estimates import Estimates, Estimator, Metrics
from qsweep.solvers.simulation.replications import check_stops, threads
from qsweep.solvers.simulation.timeline_run import Script, TimelineRun

_RUNS, _MOST_GROWTH = 16, 4
# What the host does for each stretch of time, in events.
_STRETCH = 300
_PRESENT = {"queue_length", "utilization", "availability", *POOL_METRICS, *DISTRIBUTIONS}
_FLOWS = {"throughput", "system_throughput", "goodput"}
_TOO_LONG = Cause(
    Status.NOT_CONVERGED, "the budget does not cover the timeline often enough; raise solver.events"
)


def simulate_timeline(script: Script, estimators: Sequence[Estimator]) -> Metrics | Cause:
    """There is an estimator for each epoch. Of a cycle, the earlier rounds are the warm-up."""
    sampling, columns, timeline = (
        estimators[0].problem.sampling,
        estimators[0].columns,
        script.timeline,
    )
    stops = [each for each in (threading.Event(), STOP.get()) if each]
    seeds, check = (
        np.random.SeedSequence(sampling.seed).spawn(_RUNS),
        functools.partial(check_stops, stops),
    )
    runs = [
        TimelineRun(script, columns, np.random.default_rng(each), _RUNS, check) for each in seeds
    ]
    budget, spent, done, count, levels = sampling.events // _RUNS, 0.0, 0, 1, list[float]()

    def go_on(run: TimelineRun) -> int:
        run.totals *= not timeline.period
        events = 0
        for _ in range(count):
            events += (own := run.replicate(2 * budget)) + _STRETCH * len(script.stretches)
            run.cause = run.cause or (_TOO_LONG if own >= 2 * budget else None)
            if run.cause:
                break
        return events

    while True:
        try:
            spent += float(np.mean(list(threads().map(go_on, runs))))
        except BaseException:
            stops[0].set()
            raise
        if cause := next((each.cause for each in runs if each.cause), None):
            return cause
        done, totals = done + count, np.array([each.totals[:, : columns.width] for each in runs])
        found = _estimates(script, estimators, totals)
        error, whole = _error(found), totals.sum(axis=1)
        jobs = columns.read(whole, "class", "jobs").sum(axis=0) / whole[:, 0]
        levels.append(jobs.mean())
        is_steady = not timeline.period or (
            len(levels) > 1 and levels[-1] - levels[-2] <= 0.01 * levels[-1] + 1.5 * jobs.std()
        )
        wanted = count * (error / sampling.precision) ** 2 if sampling.precision else np.inf
        affordable = int((budget - spent) / spent * done)
        if (
            len(levels) > 3
            and timeline.period
            and levels[-1] > max(1.7 * levels[-2], 3 * levels[-3], 100)
            and not is_steady
        ):
            return DIVERGES
        if (error < sampling.precision and is_steady and len(levels) > 2) or affordable < (
            count if timeline.period else 1
        ):
            return (
                found.with_intervals() | {ERROR_ESTIMATE: np.array([error])}
                if is_steady
                else _TOO_LONG
            )
        wanted = (
            max(wanted, 2 * count)
            if timeline.period
            else max(wanted * done / count - done, done / 4, 1)
        )
        count = int(min(wanted, _MOST_GROWTH * done, affordable))


def _estimates(script: Script, estimators: Sequence[Estimator], totals: np.ndarray) -> Estimates:
    """By metric, [clock, ..., 1]."""
    timeline, kept = script.timeline, np.vstack([np.ones(len(totals)), 1 - np.eye(len(totals))])
    clock = [each % timeline.period if timeline.period else each for each in timeline.clock]
    asked = {*estimators[0].problem.metrics, "queue_length"}
    found = Estimates(*({} for _ in Estimates._fields))
    for first, names in ((0, asked - _PRESENT), (len(clock), asked & _PRESENT)):
        parts = [
            estimators[timeline.epoch_at(each)](kept @ totals[:, first + clock.index(each)], 1.0)
            for each in clock
        ]
        for whole, own in zip(found, zip(*parts, strict=True), strict=True):
            whole |= {
                name: np.stack([each[name] for each in own]) for name in names & own[0].keys()
            }
    # A window is short, so a rare flow may not have been seen in it at all.
    watched = totals[:, [clock.index(each) for each in clock], 0].sum(axis=0)
    unseen = -np.log(1 - estimators[0].problem.sampling.confidence) / watched
    for name in found.values.keys() & _FLOWS:
        least = unseen.reshape(-1, *[1] * (found.values[name].ndim - 1))
        found.floors[name] = np.maximum(found.floors.get(name, 0), least)
    return found


def _error(found: Estimates) -> float:
    """Of the jobs present, relative to the most of any time; and of service levels."""
    jobs, margins = (each["queue_length"].sum(axis=(1, 2)) for each in found[:2])
    errors = [margins.max() / max(jobs.max(), 1e-300)]
    if "service_level" in found.values:
        errors.append(
            np.maximum(found.margins["service_level"], found.floors["service_level"]).max()
        )
    return float(max(errors))
