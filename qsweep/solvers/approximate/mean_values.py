"""Schweitzer, Linearizer and the bounds, whose cost does not grow with the populations."""

import functools
import math

import numpy as np

from qsweep.dynamics.fixed_routing import routed_moves
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.devices import tile_for
from qsweep.runtime.padding import bucket, padded_lanes
from qsweep.runtime.programs import Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values, stack
from qsweep.solvers.approximate.conditions import refusal, require_product_form
from qsweep.solvers.approximate.program import BOUNDS, Program, solve_batch
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.product_form.conditions import KEYS, flag_exceptions
from qsweep.solvers.product_form.inputs import inputs_at
from qsweep.solvers.product_form.layout import layout_of
from qsweep.solvers.product_form.sizes import Sizes, closed_populations, sizes_at
from qsweep.solvers.product_form.solver import COMPUTED, flag_faults, run_padded
from qsweep.solvers.product_form.tables import arrival_tables

MOST_JOBS, MOST_SERVERS = 10**9, 10**4
_LIMITS = f"has over {MOST_JOBS:,} jobs in a class or {MOST_SERVERS:,} servers at a station"
_TYPICAL_STEPS, _COMPILING = 200, 2e9
_TILE_BYTES = 200_000
_NOT_CONVERGED = Cause(Status.NOT_CONVERGED, "the iteration did not reach solver.tolerance")


class MeanValueSolver(Solver):
    understands = KEYS - keys.LOAD_DEPENDENCE

    def __init__(self, problem: Problem) -> None:
        require_product_form(problem)
        super().__init__(problem)
        self._method = method = problem.method
        self._layout = layout = layout_of(network := problem.network)
        for index in layout.with_speed:
            raise refusal(method, "speeds", f"stations.{network.stations[index].name}")
        for chain in layout.throttled + layout.open * (method in BOUNDS):
            lacks = "arrivals that depend on the jobs" if layout.throttled else "open classes"
            raise refusal(method, lacks, f"classes.{network.classes[chain[0]].name}")
        if not (layout.closed and layout.queues):
            raise DeclinedError(
                'without closed jobs that queue there is a closed form; use "auto"', "solver.method"
            )
        self._moves = routed_moves(network)
        variants = len(layout.closed) + 1 if method == "linearizer" else 1
        self._entries = len(network.stations) * len(network.classes) * variants

    def offer(self, points: Points, requests: int) -> Offer:
        too_large = self._sizes(values := self._problem.values_at(points))[1]
        steps = 10 if self._method in BOUNDS else _TYPICAL_STEPS
        return Offer(
            method=self._method,
            reason="its cost does not grow with the jobs",
            lane_bytes=50
            * (len(self._moves) + len(self._network.stations) * len(self._network.classes)),
            operations=costs_at(values, 10 * steps * self._entries, too_large),
            compiling=_COMPILING,
            workspace_bytes=1000 * self._entries,
            too_large=_LIMITS * bool(too_large.any()),
        )

    def solve(self, points: Points) -> Batch:
        values = self._problem.values_at(points)
        batch, lanes, (sizes, too_large) = values.batch, points.shape[1], self._sizes(values)
        batch.flag(too_large, Cause(Status.TOO_LARGE, f"the point {_LIMITS}"))
        sizes = sizes.without(too_large) if too_large.any() else sizes
        width = padded_lanes(max(lanes, points.room[1]))
        fitting = max(bucket(_TILE_BYTES // (8 * self._entries)), 8)
        tile = math.gcd(tile_for(min(fitting, 128), width, 100 * self._entries), width)
        wanted = {*self._problem.metrics, ERROR_ESTIMATE}
        wanted |= {"system_throughput", "residence_time"} if self._method in BOUNDS else set()
        names = tuple(sorted(wanted & {*COMPUTED, ERROR_ESTIMATE}))
        servers = max(bucket(int(sizes.servers.max(initial=1))), 8)
        program = Program(self._layout, self._method, names, servers, tile)
        tiling, problem = Tiling(width, tile), self._problem
        is_large = problem.is_large(10 * _TYPICAL_STEPS * self._entries, _COMPILING)
        means = functools.partial(self._means, program, tiling)
        batch.methods.add(self._method)
        return problem.run(Stage(means, program, tiling, is_large, sizes.for_program(1)), values)

    def traced(self, points: Points) -> Batch:
        self._problem.require_known(points)
        return self.solve(points)

    def _means(self, program: Program, tiling: Tiling, values: Values) -> dict[str, np.ndarray]:
        network, layout, tolerance = self._network, self._layout, self._problem.tolerance
        arrivals, _ = arrival_tables(network, layout, (), values)
        inputs = inputs_at(network, self._moves, layout, arrivals, values), np.full(1, tolerance)
        flag_exceptions(network, values)
        (metrics, faults), *upper = run_padded(solve_batch, program, inputs, tiling, values)
        flag_faults(network, layout, faults, values.batch)
        values.batch.flag(~(metrics.pop(ERROR_ESTIMATE) <= 10 * tolerance), _NOT_CONVERGED)
        return self._between(metrics, upper[0][0], values) if upper else metrics

    def _sizes(self, values: Values) -> tuple[Sizes, np.ndarray]:
        sizes = sizes_at(self._network, self._layout, values, 1)
        is_crowded = (sizes.populations > MOST_JOBS).any(axis=0)
        return sizes, np.asarray(is_crowded | (sizes.servers > MOST_SERVERS).any(axis=0))

    def _between(
        self, lower: dict[str, np.ndarray], upper: dict[str, np.ndarray], values: Values
    ) -> dict[str, np.ndarray]:
        """Both bounds, and their middle. Little's law tightens those of the response time."""
        network, ends = self._network, {"lower": lower, "upper": upper}
        chains = list(zip(self._layout.closed, closed_populations(network, values), strict=True))
        everyone = {index: jobs for chain, jobs in chains for index in chain}
        alone = {chain[0]: jobs for chain, jobs in chains if len(chain) == 1}
        for own, other, tighter in ((lower, upper, xp.maximum), (upper, lower, xp.minimum)):
            times = list(own.get("response_time", ()))
            for index, jobs in alone.items() if times else ():
                delay = network.thinks_at(network.classes[index])
                thinking = 0 if delay is None else own["residence_time"][delay, index]
                completed = other["system_throughput"][index]
                cycle = jobs / xp.where(completed > 0, completed, np.nan)
                times[index] = tighter(times[index], cycle - thinking)
            own |= {"response_time": stack(times)} if times else {}
        if "queue_length" in upper:
            most = stack([everyone[index] for index in sorted(everyone)])
            upper["queue_length"] = xp.minimum(upper["queue_length"], most)
        middles = {name: (each + upper[name]) / 2 for name, each in lower.items()}
        return middles | {f"{name}_{end}": ends[end][name] for name in lower for end in ends}
