"""One server with any service times, and pools with priorities.

Means are those of Pollaczek and Khinchine, and of Cobham (1954). Transforms are as in Conway,
Maxwell and Miller (1967), chapter 8, and for a pool as in Davis (1966).
"""

import functools
import itertools
from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.runtime.values import Values, sum_of
from qsweep.solvers.durations.duration import Duration, Shifted
from qsweep.solvers.durations.inversion import Inverted
from qsweep.solvers.durations.paths import is_in_order
from qsweep.solvers.durations.service_times import (
    LOGNORMAL_TERMS,
    Constant,
    has_transform,
    mean_square,
    needs_phases,
    service_time,
)
from qsweep.solvers.stations import erlang
from qsweep.solvers.stations.model import Cost, Feed, Sizes, StationModel, Visit, Waiting
from qsweep.solvers.stations.waits import ConstantServiceWait, Stream, Wait

_MOST_PHASES = 10_000
_PREEMPTIVE = "priority-preemptive"
# Evaluations of a service time that it takes to find the transform of a busy period.
_BUSY_PERIOD = 14
# A class that is a smaller share of the load is taken as this large, to keep a difference's digits.
_THINNEST = 1e-5


class SingleServer(StationModel):
    name = "pollaczek-khinchine"
    limit = f"has a service time of over {_MOST_PHASES:,} phases"

    @staticmethod
    def covers(feed: Feed) -> bool:
        station, types = feed.station, {each.type for each in feed.shapes if each}
        if not (feed.is_poisson and feed.is_plain and feed.is_single) or station.discipline == "ps":
            return False
        if feed.timed is None:
            return not feed.is_symmetric
        is_simple = not feed.ranks and station.discipline != "lcfs-pr"
        if "deterministic" in types:
            return is_in_order(station) and len(feed.classes) == 1
        if "lognormal" in types and not is_simple and feed.timed > 1:
            return False
        return station.discipline not in ("random", "lcfs") and all(map(has_transform, feed.shapes))

    def sizes(self, values: Values) -> list[np.ndarray]:
        return [
            count if self.feed.timed is not None or needs_phases(shape) else np.ones(1)
            for shape, count in zip(self.feed.shapes, self.phases(values), strict=True)
        ]

    def cost(self, values: Values) -> Cost:
        phases, classes = functools.reduce(np.maximum, self.sizes(values)), len(self.feed.classes)
        is_lognormal = any(each and each.type == "lognormal" for each in self.feed.shapes)
        terms = 3 * LOGNORMAL_TERMS if is_lognormal else phases
        repeats = _BUSY_PERIOD if self.feed.ranks or self.feed.is_symmetric else 1
        operations = np.where(phases > _MOST_PHASES, np.inf, 50.0 * classes + 20 * phases)
        return Cost(
            operations, 50 * terms * classes * repeats * (self.feed.timed is not None), phases
        )

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        feed, discipline = self.feed, self.station.discipline
        relief = self.relief(values, self.offered(values))
        rates = {at: relief * each for at, each in feed.rates(values).items()}
        means = {at: self.mean(values, at) for at in rates}
        squares = {
            at: means[at] ** 2 * mean_square(shape, phases, values)
            for at, shape, phases in zip(feed.classes, feed.shapes, sizes, strict=True)
        }
        groups = [[each] for each in feed.ranks] or [list(rates)]

        def others(job_class: int) -> tuple[list[int], list[int], list[int]]:
            """The classes that go before it, those in line with it, and those it waits out."""
            if discipline == "lcfs-pr":
                return list(rates), [], []
            rank = next(at for at, each in enumerate(groups) if job_class in each)
            lower = feed.ranks[rank + 1 :] * (discipline != _PREEMPTIVE)
            return feed.ranks[:rank], groups[rank], lower

        times, waits, preempts = {}, {}, discipline in (_PREEMPTIVE, "lcfs-pr")
        for job_class, mean in means.items():
            higher, own, lower = others(job_class)
            spare, left = (
                1 - sum_of(rates[at] * means[at] for at in each) for each in (higher, higher + own)
            )
            residual = sum_of(rates[at] * squares[at] for at in higher + own + lower) / 2
            waits[job_class] = bool(own) * residual / (spare * left)
            times[job_class] = waits[job_class] + (mean / spare if preempts else mean)

        def wait_of(job_class: int) -> Wait:
            streams = {at: Stream(rates[at], self.service(values, at, sizes)) for at in rates}
            higher, own, lower = ([streams[at] for at in each] for each in others(job_class))
            return Wait(higher, own, lower)

        def spread(job_class: int) -> Duration:
            wait, service = wait_of(job_class), self.service(values, job_class, sizes)
            if isinstance(service, Constant):
                return ConstantServiceWait(wait, rates[job_class], service.mean)
            return Inverted(
                lambda s: wait.transform(s)[0],
                waits[job_class] + 1e-200,
                wait.decay(),
                wait.idle,
                wait.noise,
            )

        def stay(job_class: int) -> Duration:
            if isinstance(service := self.service(values, job_class, sizes), Constant):
                return Shifted(service.mean, spread(job_class))
            return wait_of(job_class).and_service(service, preempts, times[job_class])

        def waiting(job_class: int) -> Waiting:
            chance = sum_of(rates[at] * means[at] for each in others(job_class) for at in each)
            return Waiting(waits[job_class], chance, functools.partial(spread, job_class))

        return Visit(times, stay, waiting=waiting)


class PriorityPool(StationModel):
    """Exponential service with one mean. While all its servers are busy it is one fast server."""

    name = "cobham"

    @staticmethod
    def covers(feed: Feed) -> bool:
        has_stay = feed.station.discipline != _PREEMPTIVE or (
            feed.timed is None and not feed.asks_waits
        )
        return bool(feed.is_plain and feed.is_exponential and feed.ranks and has_stay)

    def cost(self, values: Values) -> Cost:
        classes = len(self.feed.classes)
        transform = 50.0 * classes * _BUSY_PERIOD * (self.feed.timed is not None)
        return Cost(2.0 * classes * erlang.INTEGRAL, transform)

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        ranks, servers = self.feed.ranks, values(self.station.servers)
        mean, relief = (
            self.mean(values, ranks[0]),
            self.relief(values, self.offered(values) / servers),
        )
        rates = [relief * self.feed.rates(values)[at] for at in ranks]
        sums = list(itertools.accumulate((each * mean for each in rates), initial=0 * mean))
        spans = dict(zip(ranks, itertools.pairwise(sums), strict=True))
        if self.station.discipline == _PREEMPTIVE:
            times = {at: mean * (1 + _added_waiting(servers, *each)) for at, each in spans.items()}
            return Visit(times, error=1e-10)
        waits = erlang.erlang_c(servers, sums[-1])
        delays = {
            at: mean * waits * servers / ((servers - before) * (servers - after))
            for at, (before, after) in spans.items()
        }

        def spread(job_class: int) -> Duration:
            rank, fast = ranks.index(job_class), service_time(None, 1, mean / servers, values)
            higher = [Stream(sum_of(rates[:rank]), fast)] * (rank > 0)
            # Given that it waits, it fares as if lower classes took all the time that is left.
            filling = Stream((servers - spans[job_class][1]) / mean, fast)
            wait = Wait(higher, [Stream(rates[rank], fast)], [filling], is_ever_idle=False)
            return Inverted(
                lambda s: 1 - waits + waits * wait.transform(s)[0],
                delays[job_class] + 1e-200,
                wait.decay(),
                1 - waits,
                wait.noise,
            )

        def stay(job_class: int) -> Duration:
            wait = spread(job_class)
            return Inverted(
                lambda s: wait.transform(s) / (1 + mean * s),
                mean + delays[job_class],
                xp.minimum(wait.decay, 1 / mean),
                noise=wait.noise,
            )

        def waiting(job_class: int) -> Waiting:
            return Waiting(delays[job_class], waits, functools.partial(spread, job_class))

        return Visit({at: mean + each for at, each in delays.items()}, stay, waiting=waiting)


def _added_waiting(servers: Any, before: Any, after: Any) -> Any:
    """Under preemption the first classes are an M/M/c queue. This is its growth per busy server."""
    middle = xp.maximum((before + after) / 2, 1e-100)
    half = xp.maximum((after - before) / 2, _THINNEST * xp.minimum(middle, servers - middle))
    low, high = (
        erlang.erlang_c(servers, each) * each / (servers - each)
        for each in (middle - half, middle + half)
    )
    return (high - low) / (2 * half)
