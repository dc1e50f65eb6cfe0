"""The host's side of a product-form solve: screen, split, run and refine."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qsweep.dynamics.fixed_routing import routed_moves
from qsweep.dynamics.traffic import NEVER_LEAVE, STRANDED
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.model.network import Network, quantities_in
from qsweep.model.quantities import Quantity
from qsweep.runtime import compiled
from qsweep.runtime.batch import Batch, Cause, Points, Status, overload
from qsweep.runtime.devices import tile_for, width_for
from qsweep.runtime.padding import bucket, pad, padded_lanes
from qsweep.runtime.programs import Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.twins import LAUNCH
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.product_form.choice import KernelChoice, Shapes
from qsweep.solvers.product_form.conditions import KEYS, flag_exceptions, product_form_obstacle
from qsweep.solvers.product_form.inputs import Inputs, inputs_at
from qsweep.solvers.product_form.layout import Layout, chains_by_kind, layout_of
from qsweep.solvers.product_form.program import Fault, Program, solve_batch
from qsweep.solvers.product_form.sizes import (
    Cost,
    Kernel,
    Sizes,
    describe_limits,
    sizes_at,
)
from qsweep.solvers.product_form.tables import arrival_tables, speed_tables

# The most open jobs that truncation allows for.
MOST_JOBS = 2**18
# Bytes for the inputs of one run of the program.
_INPUT_BYTES = 128e6
# Sorting the lanes by size pays only when the recursion is longer than this.
_CELLS_WORTH_SORTING = 256

# The others have their neutral values.
COMPUTED = (
    "throughput",
    "queue_length",
    "utilization",
    "residence_time",
    "system_throughput",
    "response_time",
    "loss_rate",
)

_COMPILING = dict.fromkeys(Kernel, 1.2e9) | {Kernel.POOLS: 3e9, Kernel.CONVOLUTION: 4e9}

_NOT_CONVERGED = Cause(
    Status.NOT_CONVERGED,
    "too many open jobs to reach solver.tolerance; lower the load or give the class a limit",
)
_FAULTS = {
    Fault.NONE: Cause(Status.SOLVED, ""),
    Fault.STRANDED: STRANDED,
    Fault.NEVER_LEAVE: NEVER_LEAVE,
    Fault.NOT_FINITE: Cause(Status.INVALID, "a class has no demand at all, or numbers overflow"),
}


class ProductFormSolver(Solver):
    understands = KEYS

    def __init__(self, problem: Problem) -> None:
        if obstacle := product_form_obstacle(problem):
            raise obstacle.error()
        super().__init__(problem)
        self.is_last_resort = product_form_obstacle(problem, everywhere=False) is not None
        self._method, network = (method := problem.method), problem.network
        self._layout = layout = layout_of(network)
        self._moves = routed_moves(network)
        self._metrics = tuple(name for name in problem.metrics if name in COMPUTED)
        self._choice = KernelChoice(network, layout, method)

        populations = [each.population for each in network.classes if each.population]
        others = [each for each in quantities_in(network) if each not in populations]
        self.shared = problem.sweeps(populations) - problem.sweeps(others)
        chains = chains_by_kind(network)
        self.truncates = any(
            network.classes[chain.leader].limit is None for chain in chains.throttled
        ) or any(
            isinstance(network.stations[index].speed, Quantity)
            for chain in chains.open
            for index in chain.stations
        )
        # Several throttled chains multiply their levels, so those start low and grow slowly.
        self._first_level, self._growth = (16, 2) if len(chains.throttled) > 1 else (64, 4)

    def offer(self, points: Points, requests: int) -> Offer:
        values = self._problem.values_at(points)
        sizes = sizes_at(self._network, self._layout, values, self._first_level)
        kernel, cost = self._choice.choose(sizes)
        too_large = np.broadcast_to(cost.too_large, points.shape)
        described = ""
        if too_large.any():
            described = self._choice.too_many_servers(kernel, sizes) or f"needs {cost.describe()}"
            sizes = sizes.without(too_large)
        kernel, cost = self._choice.choose(sizes, requests, sizes.has_one_population)
        # A shared recursion runs as far as its largest request.
        operations = cost.operations.max() if requests > 1 else cost.operations
        return Offer(
            method=self._choice.method_of(kernel),
            reason=f"the study asks for {self._method}" if self._method != "auto" else kernel.value,
            operations=costs_at(values, operations, too_large),
            compiling=_COMPILING[kernel],
            lane_bytes=cost.inputs.max(),
            workspace_bytes=self._choice.tile(kernel, cost) * cost.workspace.max()
            + cost.lattice.max(),
            too_large=described and f"{described}; use fewer jobs, classes or servers",
        )

    def solve(self, points: Points) -> Batch:
        return self._solve(points, self._first_level)

    def traced(self, points: Points) -> Batch:
        self._problem.require_known(points)
        if self.truncates:
            raise DeclinedError("the host picks its truncation")
        return self.solve(points)

    def _solve(self, points: Points, level: int, is_sorted: bool = False) -> Batch:
        values = self._problem.values_at(points)
        batch = values.batch
        sizes, bound = self._screened_sizes(values, level)
        if batch.failed.all():
            return batch
        requests, lanes = points.shape
        kernel, cost = self._choice.for_bound(bound, requests, sizes.has_one_population)

        if not is_sorted and sizes.cells.shape[-1] > 1 and cost.cells.max() > _CELLS_WORTH_SORTING:
            # A tile runs as long as its largest lane.
            order = np.argsort(sizes.cells.max(axis=0), kind="stable")
            in_order = dataclasses.replace(points.take(1, order), room=points.room)
            batch.replace(1, order, self._solve(in_order, level, is_sorted=True))
            return batch
        if cost.too_large.any() or (lanes > 1 and cost.inputs.max() * lanes > _INPUT_BYTES):
            axis = int(lanes > 1)
            for half in np.array_split(np.arange(points.shape[axis]), 2):
                batch.replace(axis, half, self._solve(points.take(axis, half), level, True))
            return batch

        self._problem.run(self._stage(points, sizes, bound, kernel, cost), values)
        batch.methods.add(self._choice.method_of(kernel))
        if self.truncates:
            self._refine(points, level, batch)
        return batch

    def _screened_sizes(self, values: Values, level: int) -> tuple[Sizes, Sizes]:
        """The sizes and their bound, after flagging the points that are too large even alone."""
        sizes = sizes_at(self._network, self._layout, values, level)
        if not self._choice.for_bound(bound := sizes.bound(), 1, True)[1].too_large.any():
            return sizes, bound
        kernel, cost = self._choice.choose(sizes)
        message = self._choice.too_many_servers(kernel, sizes) or (
            f"needs more population vectors, memory or operations than {describe_limits()}"
        )
        cause = Cause(Status.TOO_LARGE, f"the point {message}")
        values.batch.flag(cost.too_large, cause if level == self._first_level else _NOT_CONVERGED)
        sizes = sizes.without(np.broadcast_to(cost.too_large, values.batch.shape))
        return sizes, sizes.bound()

    def _stage(
        self, points: Points, sizes: Sizes, bound: Sizes, kernel: Kernel, cost: Cost
    ) -> Stage:
        (requests, lanes), problem = points.shape, self._problem
        width = padded_lanes(max(lanes, points.room[1]))
        height = bucket(max(requests, points.room[0]), 4)
        tile = tile_for(self._choice.tile(kernel, cost), width, cost.workspace.max())
        tile = width if tile >= width else math.gcd(tile, width)
        operations = cost.operations.max() / requests
        effort = problem.effort(points, operations)
        tiling = Tiling(width_for(tile, width // tile), tile, effort, self._choice.twin(kernel))
        shapes = self._choice.shapes(kernel, bound)
        return Stage(
            functools.partial(self._means, shapes, tiling),
            shapes,
            tiling,
            problem.is_large(operations, compiled.LIGHT_OPERATIONS),
            sizes.for_program(height),
        )

    def _means(self, shapes: Shapes, tiling: Tiling, values: Values) -> dict[str, np.ndarray]:
        network, layout, recursion = self._network, self._layout, shapes.recursion
        arrivals, bounds = arrival_tables(network, layout, shapes.lengths, values)
        inputs = inputs_at(network, self._moves, layout, arrivals, values)
        flag_exceptions(network, values)
        fastest = None
        if shapes.depths:
            slowest, fastest = speed_tables(network, layout, shapes.depths, bounds, values)
            inputs = inputs._replace(speeds=slowest)

        def solved(inputs: Inputs) -> tuple[dict[str, np.ndarray], np.ndarray]:
            entries = min(recursion.entries, inputs.speeds.table.shape[1] if inputs.speeds else 0)
            names = self._metrics + (ERROR_ESTIMATE,) * self.truncates
            program = Program(
                layout, recursion._replace(entries=entries, launch=LAUNCH.get()), names, tiling.tile
            )
            return run_padded(solve_batch, program, inputs, tiling, values)

        metrics, faults = solved(inputs)
        flag_faults(network, layout, faults, values.batch)
        if fastest is not None:
            # The true speeds past the table lie between the two, and so does the answer.
            other, _ = solved(inputs._replace(speeds=fastest))
            for name in self._metrics:
                gap = _relative_gap(*map(xp.fixed, (metrics[name], other[name])))
                metrics[ERROR_ESTIMATE] = xp.fmax(metrics[ERROR_ESTIMATE], gap)
        return metrics

    def _refine(self, points: Points, level: int, batch: Batch) -> None:
        """Solve again, with room for more jobs, only the lanes that need it."""
        rough = ~(batch.metrics[ERROR_ESTIMATE] <= self._problem.tolerance) & ~batch.failed
        if level >= MOST_JOBS:
            batch.flag(rough, _NOT_CONVERGED)
        elif (lanes := np.flatnonzero(rough.any(axis=0))).size:
            batch.replace(1, lanes, self._solve(points.take(1, lanes), level * self._growth))


def run_padded(
    function: Callable[..., Any], program: Any, inputs: Any, tiling: Tiling, values: Values
) -> Any:
    """`function(program, inputs, lanes)`, which on the host is padded to a common width."""
    requests, lanes = values.batch.shape
    if not xp.is_known(inputs):
        return compiled.run(function, program, inputs, np.int32(lanes))
    padded = jax.tree.map(
        lambda array: pad(array, -1, max(tiling.width, -(-lanes // tiling.tile) * tiling.tile)),
        inputs,
    )
    found = compiled.run(function, program, padded, np.int32(lanes), effort=tiling.effort)
    return jax.tree.map(lambda array: array[..., :requests, :lanes], found)


def flag_faults(network: Network, layout: Layout, faults: np.ndarray, batch: Batch) -> None:
    overloads = (overload(network.stations[index].name) for index in layout.queues)
    batch.flag_each(faults, [*_FAULTS.values(), *overloads])


def _relative_gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The largest one at each point, [request, lane]."""
    with np.errstate(all="ignore"):
        gap = abs(first - second) / abs(second)
    return xp.where(xp.isnan(gap), 0.0, gap).reshape(-1, *gap.shape[-2:]).max(axis=0)
