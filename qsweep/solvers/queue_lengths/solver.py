"""The queue-length distributions of independent stations, beside the solver of their means."""

import dataclasses
import functools

import numpy as np

from qsweep.dynamics.operational_laws import queue_metrics, running_logs
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.metrics import DISTRIBUTIONS, ERROR_ESTIMATE
from qsweep.model.network import Station
from qsweep.model.quantities import Quantity
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.compiled import Effort
from qsweep.runtime.padding import padded_lanes
from qsweep.runtime.programs import Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values, sum_of
from qsweep.solvers.interface import Offer, Problem, Solver, together
from qsweep.solvers.markov.prepared_chain import PRODUCT_DISTRIBUTION
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.product_form.conditions import KEYS, product_form_obstacle
from qsweep.solvers.product_form.inputs import time_and_visits
from qsweep.solvers.product_form.solver import ProductFormSolver
from qsweep.solvers.tree_convolution.solver import TreeConvolutionSolver


class QueueLengthSolver(Solver):
    """A closed network is convolved, an open one has closed forms, and others list states."""

    understands = KEYS | keys.QUEUE_LENGTHS

    def __init__(self, problem: Problem) -> None:
        if obstacle := product_form_obstacle(problem):
            raise obstacle.error()
        super().__init__(problem)
        network = problem.network
        means = dict.fromkeys(
            [*(n for n in problem.metrics if n not in DISTRIBUTIONS), "throughput"]
        )
        self._means = ProductFormSolver(problem._replace(metrics=tuple(means)))
        self.is_last_resort = self._means.is_last_resort
        distributions = problem._replace(
            metrics=tuple(n for n in problem.metrics if n in DISTRIBUTIONS)
        )
        self._distributions: Solver | None = None
        if all(each.population for each in network.classes):
            self._distributions = TreeConvolutionSolver(distributions)
        elif any(
            each.population or each.arrivals_depend_on_jobs for each in network.classes
        ) or any(isinstance(each.speed, Quantity) for each in network.stations):
            # Processor sharing gives the same answer, without a state for each order of the jobs.
            stations = tuple(
                dataclasses.replace(
                    each,
                    discipline="delay" if each.is_delay else "ps",
                    distribution=None,
                    class_distributions=(),
                )
                for each in network.stations
            )
            shared = distributions._replace(
                network=dataclasses.replace(network, stations=stations).without_keys(
                    keys.OTHER_SHAPES
                ),
                method=PRODUCT_DISTRIBUTION,
            )
            self._distributions = MarkovSolver(shared)
        self.truncates = self._means.truncates or bool(
            self._distributions and self._distributions.truncates
        )

    def offer(self, points: Points, requests: int) -> Offer:
        means = self._means.offer(points, requests)
        if self._distributions is None or means.is_too_large:
            return means
        both = together([means, self._distributions.offer(points, requests)])
        return both._replace(method=means.method, reason=means.reason)

    def solve(self, points: Points) -> Batch:
        batch = self._means.solve(points)
        if not (lanes := np.flatnonzero(~batch.failed[0])).size:
            return batch
        good, distributions = points.take(1, lanes), Batch(points.shape)
        if self._distributions:
            distributions.replace(1, lanes, self._distributions.solve(good))
        else:
            distributions.replace(1, lanes, self._open(good, batch, lanes))
        return self._both(batch, distributions)

    def traced(self, points: Points) -> Batch:
        batch = self._means.traced(points)
        if self._distributions:
            return self._both(batch, self._distributions.traced(points))
        return self._both(batch, self._open(points, batch, np.arange(points.shape[1])))

    def _both(self, batch: Batch, distributions: Batch) -> Batch:
        distributions.methods.discard(PRODUCT_DISTRIBUTION)
        batch.flag_like(distributions)
        errors = [
            each.metrics.get(ERROR_ESTIMATE, np.zeros(batch.shape))
            for each in (batch, distributions)
        ]
        batch.metrics |= distributions.metrics | {ERROR_ESTIMATE: xp.maximum(*errors)}
        batch.slopes |= distributions.slopes
        return batch

    def _open(self, points: Points, means: Batch, lanes: np.ndarray) -> Batch:
        values, width = self._problem.values_at(points), padded_lanes(len(lanes))
        flows, slopes = (
            {name: each[..., 0, lanes] for name, each in arrays.items() if name == "throughput"}
            for arrays in (means.metrics, means.slopes)
        )
        most = [
            (int(values(each.servers).max()), int(values(each.copies).max()))
            for each in self._network.stations
        ]
        function, tiling = (
            functools.partial(self._open_metrics, most),
            Tiling(width, width, Effort.LIGHT),
        )
        return self._problem.run(Stage(function, most, tiling, False, flows, slopes), values)

    def _open_metrics(self, most: list[tuple[int, int]], values: Values) -> dict[str, np.ndarray]:
        """`most` has the servers and the copies of each station."""
        network, throughput = self._network, values.from_host["throughput"]
        count = len(self._problem.report.get("jobs", "01"))
        distributions = []
        for index, station in enumerate(network.stations):
            times = (
                time_and_visits(network, index, c, values)[0] for c in range(len(network.classes))
            )
            load = sum_of(flow * time for flow, time in zip(throughput[index], times, strict=True))
            distributions.append(_open_distribution(station, load, count, *most[index], values))
        busy = xp.stack([distribution[1:].sum(axis=0) for distribution in distributions])
        found = queue_metrics(distributions, count)
        found["joint_busy"] = busy * xp.where(
            np.eye(len(busy), dtype=bool)[..., None], 1, busy[:, None]
        )
        return {name: each[..., None, :] for name, each in found.items()}


def _open_distribution(
    station: Station,
    load: np.ndarray,
    count: int,
    most_servers: int,
    most_copies: int,
    values: Values,
) -> np.ndarray:
    """[count + 1, lane], over all its copies. The last entry is the chance of that many or more."""
    if station.is_delay:
        jobs = np.arange(count)[:, None]
        listed = xp.exp(xp.xlogy(jobs, load) - load - xp.gammaln(jobs + 1))
        return xp.concatenate([listed, xp.gammainc(count, load)[None]])
    copies = values(station.copies)
    depth = max(count, most_servers, len(station.speed) if isinstance(station.speed, tuple) else 0)
    ratios = load / copies / values.speed(station, np.arange(1.0, depth + 1))
    logs = running_logs(ratios)
    logs = xp.put(logs, -1, logs[-1] - xp.log1p(-ratios[-1]))
    weights = xp.exp(logs - xp.fixed(logs).max(axis=0))
    one = xp.concatenate(
        [weights[:count], weights[count:].sum(axis=0, keepdims=True)]
    ) / weights.sum(axis=0)
    if most_copies == 1:
        return one
    # By doubling, for the binary digits of the number of copies.
    distribution = np.eye(count + 1, 1)
    for digit in range(most_copies.bit_length()):
        one = _sum_distribution(one, one) if digit else one
        more = _sum_distribution(distribution, one)
        distribution = xp.where(copies // 2**digit % 2 == 1, more, distribution)
    return distribution


def _sum_distribution(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    last, at_least = len(second) - 1, second[::-1].cumsum(axis=0)[::-1]
    shifted = xp.pad(second[:-1], ((last, 0), (0, 0)))

    def add(jobs: int, sums: np.ndarray) -> np.ndarray:
        return sums + xp.take(first, jobs, 0) * xp.take(shifted, np.arange(last) + last - jobs, 0)

    listed = xp.repeated(last, add, 0 * first[:-1] * second[:-1])
    return xp.concatenate([listed, (first * at_least[::-1]).sum(axis=0, keepdims=True)])
