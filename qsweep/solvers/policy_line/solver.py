"""A stream of jobs, a dispatcher and two exponential servers: solved along the policy line."""

import functools

import jax
import numpy as np
from jax import Array

from qsweep.dynamics import stability
from qsweep.dynamics.policies import POLICIES, View, chances, options_of
from qsweep.kernels.policy_line import TwoQueues, policy_line
from qsweep.kernels.tiles import map_tiles
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import ERROR_ESTIMATE, METRICS
from qsweep.model.network import SINK, SOURCE, Network
from qsweep.runtime import compiled
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.compiled import Effort
from qsweep.runtime.devices import tile_for
from qsweep.runtime.padding import pad
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values, stack
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.markov import truncation
from qsweep.solvers.markov.limits import MOST_LEVEL
from qsweep.solvers.markov.rare_flows import RareFlow

_CAPACITIES = (256, 2048, MOST_LEVEL)
_LANES_AT_A_TIME = 512
_TILE = 64
_METHOD = "markov"
_MONOTONE = ("shortest-queue", "max-ratio", "min-system-time", "max-throughput")
_BLIND = {"dispatchers.policy=random", "dispatchers.policy=proportional"}
_LIGHTEST = 1e-8
# Operations: of the host for each point, and of compiling.
_HOST, _COMPILING = 20_000, 1e9


def _has_policy_line(network: Network) -> bool:
    if (len(network.classes), len(network.stations), len(network.dispatchers)) != (1, 2, 1):
        return False
    (job_class,), (dispatcher,) = network.classes, network.dispatchers
    moves = sorted((move.origin.place, move.target.place) for move in job_class.moves)
    return (
        moves == [(SOURCE, 2), (0, SINK), (1, SINK)]
        and not job_class.arrivals_depend_on_jobs
        and len(dispatcher.targets) == 2
        and not any(each.is_delay for each in network.stations)
    )


class PolicyLineSolver(Solver):
    understands = (
        (keys.BASIC - keys.PHASES - {"stations.servers", "stations.copies"} - _BLIND)
        | {"dispatchers.arrival_rate", "stations.distribution.type=exponential"}
        # Under these, a queue is the less likely to get a job the longer it is than the other.
        | {f"dispatchers.policy={each}" for each in _MONOTONE}
        | keys.MEANS
        | keys.DERIVATIVES
    )
    truncates = True

    def __init__(self, problem: Problem) -> None:
        if not _has_policy_line(problem.network):
            raise DeclinedError("it is for one stream of jobs and two servers behind a dispatcher")
        super().__init__(problem)

    def offer(self, points: Points, requests: int) -> Offer:
        values = self._problem.values_at(points)
        load = self._rates(values)[2]
        steps = np.minimum(self._first_steps(np.where(load < 1, load, 0)), MOST_LEVEL)
        return Offer(
            method=_METHOD,
            reason="two servers behind a dispatcher, along its policy line",
            operations=costs_at(values, _HOST + 2 * steps**2, False),
            compiling=_COMPILING * (1 + (steps.max() > _CAPACITIES[0])),
            lane_bytes=500,
            workspace_bytes=40 * _LANES_AT_A_TIME * max(steps.max(), _CAPACITIES[0]),
        )

    def solve(self, points: Points) -> Batch:
        values, tolerance = self._problem.values_at(points), self._problem.tolerance
        batch = values.batch
        values.check(self._network)
        load = np.broadcast_to(self._rates(values)[2], points.shape[1])
        stability.flag_overloads(self._network, values)

        steps = np.zeros(len(load))
        lanes = np.flatnonzero(~batch.failed[0])
        steps[lanes] = self._first_steps(load[lanes])
        while lanes.size:
            batch.flag(
                steps > MOST_LEVEL, truncation.not_converged(f"over {MOST_LEVEL:,} open jobs")
            )
            lanes = lanes[~batch.failed[0, lanes]]
            # Lanes of like length share a tile, so that light points do not pay for heavy ones.
            lanes = lanes[np.argsort(steps[lanes], kind="stable")]
            rough = []
            for start in range(0, len(lanes), _LANES_AT_A_TIME):
                part = lanes[start : start + _LANES_AT_A_TIME]
                found, ratio, is_unfinished = self._along(
                    points.take(1, part), steps[part].astype(np.int32)
                )
                batch.replace(1, part, found)
                error = found.metrics[ERROR_ESTIMATE][0]
                again = ~(error <= tolerance) | is_unfinished
                steps[part[again]] = np.ceil(
                    truncation.wanted_level(steps[part], ratio, error, tolerance)
                )[again]
                rough.append(part[again])
            lanes = np.concatenate([lanes[:0], *rough])
        return batch

    def _along(self, points: Points, steps: np.ndarray) -> tuple[Batch, np.ndarray, np.ndarray]:
        problem, values = self._problem, self._problem.values_at(points)
        capacity = next(each for each in _CAPACITIES if each >= steps.max())
        width = 1 if len(steps) == 1 else _LANES_AT_A_TIME
        tiling = Tiling(width, tile_for(_TILE, width, 100 * capacity), Effort.light_if(width == 1))
        tiling = tiling._replace(tile=min(tiling.tile, width))
        is_large, given = problem.is_large(_HOST, _COMPILING / 10) and width > 1, {"steps": steps}
        if not is_large or POLICIES[self._network.dispatchers[0].policy].needs_host:
            given |= self._line(values, int(steps.max()), capacity)
        means = functools.partial(self._means, capacity, tiling)
        batch = problem.run(Stage(means, capacity, tiling, is_large, given), values)
        found = {name: each[..., 0, :] for name, each in batch.metrics.items()}
        _, rates, load = self._rates(values)
        ratio = truncation.capped(np.maximum(found["decay"], load), steps)
        error, is_unfinished = self._error(
            found["full"],
            found["queue_length"][:, 0],
            found["throughput"][:, 0],
            rates,
            ratio,
            steps,
        )
        batch.keep(problem.metrics).metrics[ERROR_ESTIMATE] = error[None]
        batch.methods.add(_METHOD)
        return batch, ratio, is_unfinished

    def _means(self, capacity: int, tiling: Tiling, values: Values) -> Arrays:
        (arrivals, rates, _), given, lanes = (
            self._rates(values),
            values.from_host,
            values.batch.shape[1],
        )
        steps = given["steps"]
        if "line" not in given:
            given = self._walked(values, steps.max(), capacity)
        line, tied = given["line"], given["tied"]
        inputs = [
            xp.broadcast_to(each, (*each.shape[:-1], lanes))
            for each in (arrivals, rates, line, steps)
        ]
        if xp.is_known(inputs):
            inputs = [pad(each, -1, tiling.width) for each in inputs]
        found = compiled.run(_tiled, tiling.tile, inputs, np.int32(lanes), effort=tiling.effort)
        jobs, busy, full, decay = jax.tree.map(lambda each: each[..., :lanes], found)
        # Equal servers split their ties; that is the mean of favouring either.
        jobs, busy = (xp.where(tied, each.mean(axis=0), each) for each in (jobs, busy))

        throughput = busy * rates
        total, idle = throughput.sum(axis=0), arrivals == 0
        # Without arrivals, the times are those of a job that finds both queues empty.
        alone = xp.where(tied, 0.5, np.array([[0], [1]]) == line[0]) / rates
        residence = xp.where(idle, alone, jobs / xp.where(idle, 1, total))
        metrics = {
            "throughput": throughput[:, None],
            "queue_length": jobs[:, None],
            "utilization": busy[:, None],
            "residence_time": residence[:, None],
            "system_throughput": total[None],
            "response_time": residence.sum(axis=0)[None],
            "full": full,
            "decay": decay,
        }
        return {name: each[..., None, :] for name, each in metrics.items()}

    def _error(
        self,
        full: np.ndarray,
        jobs: np.ndarray,
        throughput: np.ndarray,
        rates: np.ndarray,
        ratio: np.ndarray,
        steps: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `truncation.errors` does for any chain. `full` is the chance of the top level."""
        total, tolerance = throughput.sum(axis=0), self._problem.tolerance
        by_station = any("station" in METRICS[name].dimensions for name in self._problem.metrics)
        beyond = truncation.SAFETY * full / (1 - ratio)
        with np.errstate(all="ignore"):
            # A job that spills past the top may stay for long at the slower server.
            held = steps * truncation.tail_weight(ratio, steps) * (1 - ratio) + total / rates.min(
                axis=0
            )
            error = beyond * held / jobs.sum(axis=0)
            flows = [RareFlow(each / total) for each in throughput if by_station]
            unseen, is_unfinished = truncation.unseen_error(
                flows, beyond, ratio, steps, steps, tolerance
            )
        return np.where(total > 0, np.maximum(error, unseen), 0.0), is_unfinished

    def _line(self, values: Values, steps: int, capacity: int) -> Arrays:
        """The `line` [step, lane] is 1 where the second station gets the job. `tied` is [lane]."""
        empty = self._to_second(values, np.zeros((1, 1)), np.zeros((1, 1)))[0]
        # A monotone policy sends the k-th job to the second queue if the first holds enough of
        # the k before it, so a bisection on each diagonal finds the whole line at once.
        before = np.arange(steps)[:, None]
        low, high = np.zeros((steps, len(empty)), int), before + np.ones(len(empty), int)
        while (open_ := low < high).any():
            second = np.minimum((low + high) // 2, before)
            joins = self._to_second(values, before - second, second) > 0.5
            low, high = (
                np.where(open_ & joins, second + 1, low),
                np.where(open_ & ~joins, second, high),
            )
        line = np.zeros((capacity, len(empty)), np.int32)
        line[:steps] = np.diff(low, axis=0, prepend=0)
        return {"line": line, "tied": empty == 0.5}

    def _walked(self, values: Values, steps: int, capacity: int) -> Arrays:
        """The same inside a program, where a step costs too little to bisect."""
        empty = self._to_second(values, np.zeros((1, 1)), np.zeros((1, 1)))[0]
        if xp.is_known(empty):
            return self._line(values, capacity, capacity)

        def step(index: int, state: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
            line, second = state
            joins = self._to_second(values, index - second, second) > 0.5
            return xp.put(line, index, joins[0].astype(np.int32)), second + joins

        start = np.zeros((capacity, len(empty)), np.int32), np.zeros((1, len(empty)))
        return {"line": xp.repeated(steps, step, start)[0], "tied": empty == 0.5}

    def _to_second(self, values: Values, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """[state, lane]: the chance that a job which finds these queues joins the second."""
        (dispatcher,) = self._network.dispatchers
        options = sorted(options_of(dispatcher, [1, 1]), key=lambda option: option.place)
        jobs = xp.floats(xp.stack([first, second], axis=1))
        return chances(View(self._network, dispatcher, options, 0, values, jobs))[:, 1]

    def _first_steps(self, load: np.ndarray) -> np.ndarray:
        """Enough for one fast server at this load, with a margin."""
        with np.errstate(divide="ignore"):
            return np.ceil(np.log(self._problem.tolerance / 200) / np.log(load)) + 4

    def _rates(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arrival rate, the service rates and the load."""
        rate = self._network.classes[0].arrival_rate
        assert rate is not None
        rates = stack([values.service_rate(each, 0) for each in self._network.stations])
        # Times are ratios to the arrivals, and lose their slopes to rounding where those are fewer.
        lightest = _LIGHTEST * xp.fixed(rates).min(axis=0)
        arrivals = values.nudged(rate, values(rate) < lightest, lightest)
        return arrivals, rates, arrivals / rates.sum(axis=0)


def _tiled(tile: int, inputs: list[Array], lanes: Array) -> TwoQueues:
    return map_tiles(lambda part: policy_line(*part), inputs, tile, lanes)
