"""The means of a large fleet behind `power-of-d`, at a cost that does not grow with its size."""

import functools
from typing import Any

import numpy as np

from qsweep.kernels.mean_field import Fleet, mean_field
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError
from qsweep.model.fleets import is_fleet
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime import compiled
from qsweep.runtime.batch import Batch, Cause, Points, Status, overload
from qsweep.runtime.lanes import alike_lanes
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import FULL_LOAD, Values, stack
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at

METHOD = "mean-field"
# From 100 rows on, OpenBLAS starts threads inside those of XLA, which can crash.
MOST_SAMPLED, _MOST_ROWS, _FIRST_LEVELS, _TILE, _COMPILING = 16, 96, 8, 32, 3e9
# The share of the jobs that may find a queue at the last level.
_CUT = 1e-5
_FEWEST_SERVERS = 20
_LIMITS = f"samples over {MOST_SAMPLED} servers or a third of its fleet, or the fleet is too small"
_TOO_LONG = Cause(
    Status.NOT_CONVERGED,
    "the mean field has no queues of a bounded length; slow servers may be overloaded",
)
_TOO_SMALL = Cause(Status.NOT_CONVERGED, "at this load the fleet is too small for its mean field")


class MeanFieldSolver(Solver):
    understands = frozenset(
        {
            f"stations.{each}"
            for each in (
                "service_time",
                "service_rate",
                "copies",
                "discipline=fcfs",
                "discipline=lcfs",
                "discipline=random",
            )
        }
        | {
            f"dispatchers.{each}"
            for each in ("targets", "policy=power-of-d", "d", "by_speed", "speed_bias")
        }
        | {"classes.arrival_rate", "classes.routing"}
        | keys.MEANS
        | keys.MEAN_WAITS
        | keys.DERIVATIVES
    )
    truncates = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        if not is_fleet(network := problem.network):
            raise DeclinedError(
                "the mean field is for one stream that a dispatcher spreads over all stations"
            )
        self._dispatcher = network.dispatchers[0]

    def offer(self, points: Points, requests: int) -> Offer:
        values, rows = self._problem.values_at(points), len(self._network.stations) * _FIRST_LEVELS
        too_large = self._is_past_limits(values) | (rows > _MOST_ROWS)
        return Offer(
            METHOD,
            "its cost does not grow with the fleet",
            costs_at(values, 20 * rows**3 + 1e4, too_large),
            compiling=_COMPILING,
            lane_bytes=100 * len(self._network.stations),
            too_large=_LIMITS * bool(too_large.any()),
        )

    def solve(self, points: Points) -> Batch:
        problem, values = self._problem, self._problem.values_at(points)
        batch = values.batch
        batch.methods.add(METHOD)
        fleet = Fleet._make(map(np.asarray, self._fleet(values)[0]))
        batch.flag(np.less_equal(FULL_LOAD, fleet.load[:, 0]), overload(self._dispatcher.name))
        batch.flag(_overloads_some(fleet, values(self._dispatcher.settings["d"][0])), _TOO_LONG)
        batch.flag(self._is_past_limits(values), Cause(Status.TOO_LARGE, f"the point {_LIMITS}"))
        for (sampled,), lanes in alike_lanes(
            [values(self._dispatcher.settings["d"][0])], ~batch.failed[0]
        ):
            levels, most = _FIRST_LEVELS, _MOST_ROWS // len(self._network.stations)
            while lanes.size and levels <= most:
                means = functools.partial(self._means, sampled, levels)
                step = (
                    64 * _TILE
                    if (is_large := problem.is_large(1e5, _COMPILING / 10)) or points.tangents
                    else _TILE
                )
                for block in np.split(lanes, range(step, len(lanes), step)):
                    stage = Stage(
                        means,
                        (sampled, levels),
                        Tiling(_TILE * (8 if is_large else 1), _TILE),
                        is_large,
                    )
                    batch.replace(
                        1, block, problem.run(stage, problem.values_at(points.take(1, block)))
                    )
                lanes, levels = (
                    lanes[batch.has(_TOO_LONG)[0, lanes]],
                    max(min(levels * 3 // 2, most), levels + 1),
                )
        if problem.may_approximate and ERROR_ESTIMATE in batch.metrics:
            batch.flag(batch.metrics[ERROR_ESTIMATE] > problem.sampling.precision, _TOO_SMALL)
        return batch

    def _is_past_limits(self, values: Values) -> np.ndarray:
        servers = sum(values(each.copies) for each in self._network.stations)
        most = np.minimum(MOST_SAMPLED, servers / 3)
        is_small = self._problem.may_approximate & np.less(servers, _FEWEST_SERVERS)
        return is_small | (values(self._dispatcher.settings["d"][0]) > most)

    def _fleet(self, values: Values) -> tuple[Fleet, Any]:
        """And the rates of its kinds, [kind, lane]."""
        network, settings, lanes = (
            self._network,
            self._dispatcher.settings,
            np.zeros(values.batch.shape[1]),
        )
        values.check(network)
        copies = stack([values(each.copies) + lanes for each in network.stations])
        rates = stack([values.service_rate(each, 0) + lanes for each in network.stations])
        servers, arrival = copies.sum(axis=0), network.classes[0].arrival_rate
        assert arrival is not None
        capacity, shares = (copies * rates).sum(axis=0), copies / servers
        speeds = rates * servers / capacity
        weights = speeds ** (values(settings["speed_bias"][0]) if "speed_bias" in settings else 0.0)
        slowness = xp.where(values(settings["by_speed"][0]) > 0, 1 / speeds, 1.0)
        load = xp.maximum(values(arrival) / capacity, 1e-30)
        parts = (
            shares,
            speeds,
            weights / (shares * weights).sum(axis=0),
            slowness,
            load[None],
            servers[None],
        )
        return Fleet(*(each.T for each in parts)), rates

    def _means(self, sampled: int, levels: int, values: Values) -> Arrays:
        (fleet, rates), lanes = self._fleet(values), values.batch.shape[1]
        padded = Fleet(
            *(each[np.minimum(np.arange(max(lanes, _TILE)), lanes - 1)] for each in fleet)
        )
        limit, shift, residual = (
            each[:lanes].T for each in compiled.run(_kernel, (sampled, levels), padded)
        )
        (servers,), (load,) = fleet.servers.T, fleet.load.T
        is_cut = (limit[-1] * fleet.rates.T).sum(axis=0) > _CUT * load
        values.batch.flag(is_cut | ~(residual < 1e-6), _TOO_LONG)
        tails = xp.maximum(limit + shift, 0.0)
        busy, jobs = servers * tails[0], servers * tails.sum(axis=0)
        arrivals, flows = load * (fleet.shares.T * rates).sum(axis=0) * servers, busy * rates
        # The next term is about the square of this one.
        error = (shift.sum(axis=(0, 1)) / limit.sum(axis=(0, 1))) ** 2
        found = {
            "throughput": flows,
            "queue_length": jobs,
            "utilization": tails[0] / fleet.shares.T,
            "residence_time": jobs / arrivals,
            "waiting_time": (jobs - busy) / xp.maximum(flows, 1e-300),
            "wait_probability": tails[1] / xp.maximum(tails[0], 1e-300),
        }
        found = {name: each[:, None, None] for name, each in found.items()}
        whole = {"system_throughput": arrivals, "response_time": jobs.sum(axis=0) / arrivals}
        return (
            found
            | {name: each[None, None] for name, each in whole.items()}
            | {ERROR_ESTIMATE: xp.fixed(error)[None]}
        )


def _overloads_some(fleet: Fleet, sampled: np.ndarray) -> np.ndarray:
    """Whether some kinds cannot serve even the jobs that sample no other.

    The worst set is of the kinds that are sampled most for their speed.
    """
    order = np.argsort(fleet.rates / fleet.weights, axis=1)
    chance, capacity = (
        np.take_along_axis(np.asarray(fleet.shares * each), order, axis=1).cumsum(axis=1)
        for each in (fleet.weights, fleet.rates)
    )
    return (fleet.load * chance ** np.reshape(sampled, (-1, 1)) >= capacity).any(axis=1)


def _kernel(sizes: tuple[int, int], fleet: Fleet) -> Any:
    return mean_field(*sizes, fleet)
