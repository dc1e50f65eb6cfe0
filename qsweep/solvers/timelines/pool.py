"""One exponential pool through time: a birth-death chain, however its staff and arrivals change."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qsweep.dynamics.routing import with_routing
from qsweep.model import keys
from qsweep.model.errors import DeclinedError, Obstacle
from qsweep.model.metrics import ERROR_ESTIMATE, MOMENTARY
from qsweep.model.quantities import Quantity
from qsweep.runtime.batch import Batch, Cause, Points, Status, overload
from qsweep.runtime.padding import bucket
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.timelines.epochs import (
    METHOD,
    MOST_ENTRIES,
    TOO_LONG,
    UNSETTLED,
    Generator,
    durations,
    follow,
)
from qsweep.solvers.timelines.pool_waits import ArrivingJob, Rates

_ENTRIES, _STEP, _COMPILING = 2**20, 300, 5e8


class PoolTimeline(Solver):
    understands = (
        keys.TIMELINE
        | {
            f"stations.{each}"
            for each in (
                "service_time",
                "service_rate",
                "servers",
                "capacity",
                "patience",
                "discipline=fcfs",
            )
        }
        | {f"classes.{each}" for each in ("arrival_rate", "visits", "routing")}
        | (frozenset(MOMENTARY) - keys.QUEUE_LENGTHS - keys.POOL_MEANS)
    )
    subject = "one pool's own chain"
    truncates = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._network = network = with_routing(
            problem.network, Obstacle("", "a timeline follows the jobs", "")
        )[0]
        (station, *others), (job_class, *more) = network.stations, network.classes
        if (
            others
            or more
            or len(job_class.moves) != 2
            or job_class.arrivals_depend_on_jobs
            or not job_class.stations
        ):
            raise DeclinedError("it is for one stream of jobs that each visit one pool")
        assert network.timeline is not None
        self._station, self._class, self._timeline = station, job_class, network.timeline

    def offer(self, points: Points, requests: int) -> Offer:
        epochs = self._problem.epochs(points)
        rates, initial = self._rates(epochs)
        sizes = self._first_sizes(rates, initial)
        entries = self._entries(rates, sizes)
        return Offer(
            METHOD,
            "one pool is a birth-death chain",
            costs_at(epochs[0], entries, entries > MOST_ENTRIES),
            compiling=_COMPILING,
            lane_bytes=100 * len(self._timeline.clock),
            workspace_bytes=200 * _ENTRIES,
            too_large=TOO_LONG * bool((entries > MOST_ENTRIES).any()),
        )

    def solve(self, points: Points) -> Batch:
        epochs = self._problem.epochs(points)
        (rates, initial), batch = self._rates(epochs), epochs[0].batch
        batch.methods.add(METHOD)
        if self._timeline.period and not self._station.patience:
            spans, is_endless = durations(self._timeline), np.isinf(rates.capacity).any(axis=0)
            batch.flag(
                is_endless
                & (spans @ (rates.arrival - rates.servers * rates.service) >= 0)
                & rates.arrival.any(axis=0),
                overload(self._station.name),
            )
        sizes, left = self._first_sizes(rates, initial), ~batch.failed[0]
        while left.any():
            batch.flag(
                left & (self._entries(rates, sizes) > MOST_ENTRIES),
                Cause(Status.TOO_LARGE, f"the point {TOO_LONG}"),
            )
            left &= ~batch.failed[0]
            size = int(sizes[left].min(initial=2**40))
            lanes = np.flatnonzero(left & (sizes == size))[
                : max(_ENTRIES // size // len(self._timeline.clock), 1)
            ]
            if lanes.size:
                part = self._solved(
                    Rates(*(each[:, lanes] for each in rates)), initial[lanes], size
                )
                batch.replace(1, lanes, part)
                left[lanes] = (
                    ~(part.metrics[ERROR_ESTIMATE][0] <= self._problem.tolerance) & ~part.failed[0]
                )
                sizes[lanes] *= 2
        return batch

    def _rates(self, epochs: Sequence[Values]) -> tuple[Rates, np.ndarray]:
        station, lanes = self._station, np.zeros(epochs[0].batch.shape[1])

        def row(values: Values) -> list[Any]:
            def read(quantity: Quantity | None, absent: float = np.inf) -> np.ndarray:
                return lanes + (absent if quantity is None else values(quantity))

            patience = read(station.patience[0] if station.patience else None)
            capacity = read(station.admissions[0].capacity if station.admissions else None)
            return [
                read(self._class.arrival_rate),
                values.service_rate(station, 0) + lanes,
                1 / patience,
                read(station.servers),
                capacity,
            ]

        initial = sum((epochs[0](each) for _, each in self._timeline.initial), lanes)
        rates = Rates(*np.array(list(map(row, epochs))).swapaxes(0, 1))
        epochs[0].invalid(initial > rates.capacity[0], "timeline.initial is more than the capacity")
        return rates, initial

    def _first_sizes(self, rates: Rates, initial: np.ndarray) -> np.ndarray:
        """From the flows as if they were fluid, and room for chance."""
        jobs = most = initial
        for *own, span in zip(*rates, durations(self._timeline), strict=True):
            arrival, service, abandonment, servers, _ = own
            busy = np.minimum(arrival / service, np.minimum(servers, jobs + arrival * span))
            excess = arrival - servers * service
            line = np.maximum(np.maximum(jobs - servers, 0) + excess * span, 0)
            jobs = busy + np.minimum(
                line,
                np.maximum(excess, 0) / np.maximum(abandonment, 1e-200) + 1e9 * (abandonment == 0),
            )
            most = np.maximum(most, jobs)
        wanted = np.minimum(
            most + 9 * np.sqrt(most) + 40, np.maximum(rates.capacity.max(axis=0), initial) + 1
        )
        return np.array([float(bucket(int(min(max(each, 32), 2**40)), 2)) for each in wanted])

    def _entries(self, rates: Rates, sizes: np.ndarray) -> np.ndarray:
        steps = durations(self._timeline) @ (rates.arrival + rates.leaving(sizes)) + 20 * len(
            self._timeline.clock
        )
        return steps * (3 * sizes + _STEP) * (3 if self._timeline.period else 1)

    def _solved(self, rates: Rates, initial: np.ndarray, size: int) -> Batch:
        timeline, jobs, batch = self._timeline, np.arange(size)[:, None], Batch((1, len(initial)))
        sources, generators = np.clip([jobs[:, 0] - 1, jobs[:, 0] + 1], 0, size - 1), []
        for own in map(Rates._make, zip(*rates, strict=True)):
            up, down = own.arrival * (jobs < own.capacity), own.leaving(jobs)
            into = np.array([np.vstack([0 * up[:1], up[:-1]]), np.vstack([down[1:], 0 * down[:1]])])
            generators.append(Generator(sources, into, up + down))
        tolerance = max(self._problem.tolerance / size, 1e-13)
        found = follow(timeline, 1.0 * (jobs == initial), generators, lambda _, now: now, tolerance)
        batch.flag(~found.is_settled & (found.error <= tolerance), UNSETTLED)
        chances, counts = np.stack(found.distributions, axis=1), jobs[..., None]
        now = Rates(*(each[list(map(timeline.epoch_at, timeline.clock))] for each in rates))
        busy, line, admitted, rejected = (
            (chances * each).sum(axis=0)
            for each in (
                np.minimum(counts, now.servers),
                np.maximum(counts - now.servers, 0),
                counts < now.capacity,
                counts >= now.capacity,
            )
        )
        seen = chances * (counts < now.capacity) / np.maximum(admitted, 1e-300)
        by_visit = {
            "throughput": busy * now.service,
            "queue_length": busy + line,
            "utilization": busy / now.servers,
            "abandonment_rate": line * now.abandonment,
            "rejection_probability": rejected,
            "wait_probability": (seen * (counts >= now.servers)).sum(axis=0),
        } | self._waits(ArrivingJob(timeline, rates, seen), busy.shape)
        by_class = {
            "system_throughput": now.arrival * admitted,
            "loss_rate": now.arrival * rejected,
            "goodput": busy * now.service,
        }
        batch.metrics = {name: each[:, None, None, ..., None, :] for name, each in by_visit.items()}
        batch.metrics |= {name: each[:, None, None] for name, each in by_class.items()}
        batch.metrics[ERROR_ESTIMATE] = np.where(found.error <= tolerance, found.error, np.inf)[
            None
        ]
        return batch

    def _waits(self, job: ArrivingJob, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        asked, report, found = self._problem.metrics, self._problem.report, {}
        if "waiting_time" in asked:
            found["waiting_time"] = job.totals[1]
        if "service_level" in asked:
            found["service_level"] = np.minimum(
                job.served_within(np.array(report["wait"])[:, None])[0], 1
            )
        if "waiting_quantile" in asked:
            with np.errstate(all="ignore"):
                found["waiting_quantile"] = (
                    job.as_spread().quantiles(np.array(report["quantile"])[:, None], 0).values
                )
        return {
            name: np.moveaxis(each.reshape(*each.shape[:-1], *shape), -2, 0)
            for name, each in found.items()
        }
