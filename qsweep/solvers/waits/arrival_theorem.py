"""Waits in a closed product form: an arriving job sees the network as it would be without it.

That is the arrival theorem (Lavenberg and Reiser, 1980; Sevcik and Mitrani, 1981).
"""

import dataclasses
import functools
from typing import Any

import numpy as np

from qsweep.dynamics.routing import with_routing
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.model.network import Node
from qsweep.model.quantities import Quantity, derived
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.compiled import Effort
from qsweep.runtime.padding import bucket, padded_lanes
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.durations.duration import ROUNDING, Curve, Spread
from qsweep.solvers.durations.paths import is_in_order
from qsweep.solvers.durations.waiting import ServedWait, curves_of_waits, wait_distributions
from qsweep.solvers.interface import Offer, Problem, Solver, together
from qsweep.solvers.product_form.conditions import KEYS, product_form_obstacle

_MOST_JOBS, _ENTRIES = 2**17, 2**19
_TOO_MANY = Cause(Status.TOO_LARGE, f"the waits of over {_MOST_JOBS:,} closed jobs are not solved")


class ArrivalTheoremSolver(Solver):
    understands = KEYS | keys.WAITS | keys.QUEUE_LENGTHS
    subject = "the arrival theorem"
    truncates = True

    def __init__(self, problem: Problem) -> None:
        if obstacle := product_form_obstacle(problem, everywhere=False):
            raise obstacle.error()
        super().__init__(problem)
        self._network = network = with_routing(problem.network, None)[0]
        if any(
            each.is_open or sum(network.classes[at].may_have_jobs for at in each.classes) > 1
            for each in network.chains
        ):
            raise DeclinedError("it needs closed jobs that each start in one class")
        has_spreads = not keys.WAIT_DISTRIBUTIONS.isdisjoint(problem.metrics)
        for station in (each for each in network.stations if each.has_waits):
            if (
                station.speed
                or station.copies.constant != 1
                or (has_spreads and not is_in_order(station))
            ):
                raise DeclinedError(f"the wait at {station.name!r} is no plain row of services")
        means = tuple(each for each in problem.metrics if each not in keys.WAITS)
        self._means = problem.plan(
            problem._replace(metrics=means or ("throughput",), may_approximate=False)
        )
        self._sizes = {
            chain: size
            for chain in network.chains
            for at in chain.classes
            if network.classes[at].may_have_jobs and (size := network.classes[at].population)
        }
        self._without_one = functools.lru_cache(4)(self._solvers)

    def offer(self, points: Points, requests: int) -> Offer:
        jobs = min(int(self._jobs(self._problem.values_at(points)).max()), _MOST_JOBS)
        return together(
            [each.offer(points, 1) for each in (self._means, *self._without_one(bucket(jobs + 1)))]
        )

    def solve(self, points: Points) -> Batch:
        batch, jobs = self._means.solve(points), self._jobs(self._problem.values_at(points))
        batch.flag(jobs > _MOST_JOBS, _TOO_MANY)
        good = np.flatnonzero(~batch.failed[0])
        width = bucket(int(jobs[good].max(initial=0)) + 1)
        step = max(
            _ENTRIES // width // (len(self._network.stations) + curves_of_waits(self._problem)), 1
        )
        for lanes in np.split(good, range(step, len(good), step)) if good.size else ():
            batch.replace(1, lanes, self._waits(points.take(1, lanes), width))
        return batch

    def _jobs(self, values: Values) -> np.ndarray:
        return sum_of(map(values, self._sizes.values())) + np.zeros(values.batch.shape[1])

    def _solvers(self, width: int) -> list[Solver]:
        """For each chain, of the queue lengths with one of its jobs fewer."""
        problem, found = self._problem, []
        outline = problem.outline._replace(report={"jobs": tuple(range(width))})
        for size in self._sizes.values():
            classes = (
                dataclasses.replace(each, population=_one_fewer(size))
                if each.population is size
                else each
                for each in problem.network.classes
            )
            network = dataclasses.replace(problem.network, classes=tuple(classes))
            own = problem._replace(
                network=network,
                metrics=("queue_distribution",),
                outline=outline,
                may_approximate=False,
            )
            found.append(problem.plan(own))
        return found

    def _waits(self, points: Points, width: int) -> Batch:
        values, parts = (
            self._problem.values_at(points),
            [each.solve(points) for each in self._without_one(width)],
        )
        for part in parts:
            values.batch.flag_each(*part.flags)
        if values.batch.failed.all():
            return values.batch
        seen, slopes = (
            {
                str(at): own["queue_distribution"][..., 0, :]
                for at, own in enumerate(arrays)
                if "queue_distribution" in own
            }
            for arrays in ([each.metrics for each in parts], [each.slopes for each in parts])
        )
        lanes = padded_lanes(points.shape[1])
        with np.errstate(all="ignore"):
            return self._problem.run(
                Stage(
                    self._metrics, width, Tiling(lanes, lanes, Effort.LIGHT), False, seen, slopes
                ),
                values,
            )

    def _metrics(self, values: Values) -> Arrays:
        network, waits = self._network, {}
        for at, (chain, size) in enumerate(self._sizes.items()):
            seen = xp.where(values(size) > 0, values.from_host[str(at)], 0.0)
            for index in chain.classes:
                for place in network.classes[index].stations:
                    if (station := network.stations[place]).has_waits:
                        servers = values(station.servers)
                        waits[Node(place, index)] = _RowOfServices(
                            seen[place], servers, servers * values.service_rate(station, index)
                        )
        shape, found = (len(network.stations), len(network.classes)), {}
        for name, field in (("waiting_time", "mean"), ("wait_probability", "chance")):
            rows = [
                getattr(waits.get(Node(*each)), field, np.zeros(1)) for each in np.ndindex(shape)
            ]
            found[name] = stack(rows).reshape(*shape, 1, -1)
        found |= wait_distributions(
            self._problem, {node: ServedWait(each) for node, each in waits.items()}, 0
        )
        return {
            name: each
            for name, each in found.items()
            if name in (*self._problem.metrics, ERROR_ESTIMATE)
        }


class _RowOfServices(Spread):
    """A job that finds n others waits for n - servers + 1 departures, at the `rate` of all."""

    def __init__(self, found: Any, servers: Any, rate: Any) -> None:
        ahead = np.arange(len(found))[:, None] - servers
        self._found, self._ahead, self._rate = (
            xp.where(ahead >= 0, found, 0.0),
            xp.maximum(ahead, 0.0),
            rate,
        )
        self._at_least = xp.where(ahead >= 0, self._found[::-1].cumsum(axis=0)[::-1], 0.0)
        self.chance, self.mean = self._found.sum(axis=0), self._at_least.sum(axis=0) / rate
        self.atom = 1 - self.chance

    def curve(self, times: Any, terms: int) -> Curve:
        ticks = xp.maximum(self._rate * times, 1e-300)[:, None]
        weights = xp.exp(self._ahead * xp.log(ticks) - ticks - xp.gammaln(self._ahead + 1))
        tail, density = (
            (weights * each).sum(axis=1) for each in (self._at_least, self._rate * self._found)
        )
        return Curve(tail, density, 4 * ROUNDING * (1 + ticks[:, 0]) * tail)


def _one_fewer(size: Quantity) -> Quantity:
    return derived(("max", 0.0, ("Sub", size.expression.tree, 1.0)), [size], size.key, size.domain)
