"""The product form's program, with an integral in place of its recursion over all populations."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from qsweep.dynamics.fixed_routing import routed_moves
from qsweep.kernels.arrays import total
from qsweep.kernels.quadrature import quadrature_means
from qsweep.kernels.tiles import map_tiles
from qsweep.model import keys
from qsweep.model.errors import DeclinedError
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.lanes import alike_lanes
from qsweep.runtime.padding import bucket
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values
from qsweep.solvers.interface import MANY_POINTS, Offer, Problem, Solver, costs_at
from qsweep.solvers.product_form.chain_means import ChainMeans, means_of, pick
from qsweep.solvers.product_form.conditions import KEYS, flag_exceptions, product_form_obstacle
from qsweep.solvers.product_form.inputs import Inputs, inputs_at
from qsweep.solvers.product_form.layout import Layout, layout_of
from qsweep.solvers.product_form.program import solve_tile
from qsweep.solvers.product_form.sizes import sizes_at
from qsweep.solvers.product_form.solver import COMPUTED, flag_faults, run_padded
from qsweep.solvers.product_form.tables import arrival_tables
from qsweep.solvers.quadrature.laguerre import laguerre_rule

METHOD = "quadrature"
_MOST_NODES, _MOST_TERMS, _MOST_ENTRIES = 8192, 1e11, 1e8
_LIMITS = f"needs over {_MOST_TERMS:.0e} terms or {_MOST_NODES:,} nodes of quadrature"
# Operations: of one class at one node, and of compiling.
_TERM, _COMPILING = 12, 2e9
_WIDTH = 8


class _Program(NamedTuple):
    layout: Layout
    metrics: tuple[str, ...]
    nodes: int


class QuadratureSolver(Solver):
    understands = KEYS - keys.LOAD_DEPENDENCE
    subject = "quadrature"

    def __init__(self, problem: Problem) -> None:
        network = problem.network
        if len(network.chains) <= max(sum(not each.is_delay for each in network.stations), 1):
            raise DeclinedError("there are no more classes than queues")
        if obstacle := product_form_obstacle(problem, everywhere=False):
            raise obstacle.error()
        super().__init__(problem)
        self._layout = layout = layout_of(network)
        if layout.open or layout.throttled or layout.pools or not layout.queues:
            raise DeclinedError("it needs closed classes at single servers")
        self._moves = routed_moves(network)

    def offer(self, points: Points, requests: int) -> Offer:
        values = self._problem.values_at(points)
        nodes, terms, too_large = self._sizes(values)
        plane = np.where(too_large, 0, nodes).max() ** min(len(self._layout.queues), 2)
        return Offer(
            method=METHOD,
            reason="its cost grows with the jobs in all, and not with the classes",
            operations=costs_at(values, _TERM * terms + 1e4, too_large),
            compiling=_COMPILING,
            lane_bytes=50 * len(self._network.stations) * len(self._network.classes),
            workspace_bytes=50 * plane * len(self._layout.closed),
            too_large=f"{_LIMITS}; use fewer jobs or queues" * bool(too_large.any()),
        )

    def solve(self, points: Points) -> Batch:
        problem, values = self._problem, self._problem.values_at(points)
        nodes, _, too_large = self._sizes(values)
        batch, names = values.batch, tuple(each for each in problem.metrics if each in COMPUTED)
        batch.flag(too_large, Cause(Status.TOO_LARGE, f"the point {_LIMITS}"))
        # Each size compiles, and the cost grows as a high power of it.
        steps = 2 if len(self._layout.queues) < 3 else 4
        rounded = [bucket(int(each), steps) for each in np.clip(nodes, 16, _MOST_NODES).ravel()]
        for (count,), lanes in alike_lanes([np.array(rounded)], ~batch.failed[0]):
            program = _Program(self._layout, names, count)
            tiling = Tiling(_WIDTH if problem.size < MANY_POINTS else 32 * _WIDTH, 1)
            means = functools.partial(self._means, program, tiling)
            for block in np.split(lanes, range(tiling.width, len(lanes), tiling.width)):
                own = problem.values_at(points.take(1, block))
                given = sizes_at(self._network, self._layout, own, 1).for_program(1)
                batch.replace(
                    1, block, problem.run(Stage(means, program, tiling, False, given), own)
                )
        batch.methods.add(METHOD)
        return batch

    def _means(self, program: _Program, tiling: Tiling, values: Values) -> Arrays:
        network, layout = self._network, self._layout
        arrivals, _ = arrival_tables(network, layout, (), values)
        inputs = inputs_at(network, self._moves, layout, arrivals, values)
        flag_exceptions(network, values)
        metrics, faults = run_padded(_solve_batch, program, inputs, tiling, values)
        flag_faults(network, layout, faults, values.batch)
        return metrics

    def _sizes(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes for each queue, the terms in all, and whether those are too many."""
        sizes, layout = sizes_at(self._network, self._layout, values, 1), self._layout
        degree = sizes.populations.sum(axis=0) + sizes.copies[list(layout.queues)].max(axis=0) - 1
        nodes, classes = np.minimum(degree // 2 + 1, 1e9), len(layout.closed)
        terms = classes * np.exp(np.minimum(len(layout.queues) * np.log(nodes), 200))
        is_wide = classes * nodes ** min(len(layout.queues), 2) > _MOST_ENTRIES
        return nodes, terms, (nodes > _MOST_NODES) | (terms > _MOST_TERMS) | is_wide


def _solve_batch(program: _Program, inputs: Inputs, lanes: Array) -> tuple[dict[str, Array], Array]:
    layout, rule = program.layout, jax.tree.map(jax.numpy.asarray, laguerre_rule(program.nodes))

    def find_means(inputs: Inputs, demands: Array) -> ChainMeans:
        copies, own = pick(inputs.copies, layout.queues)[:, 0], demands[..., 0]
        at_copy, think_times = (
            pick(own, layout.queues) / copies[:, None],
            total(pick(own, layout.delays)),
        )
        means = quadrature_means(
            at_copy, think_times, 1.0 * inputs.populations[:, 0, 0], copies, *rule
        )
        return means_of(
            layout, inputs, means.throughput[:, None, None], means.stretch[..., None, None], None
        )

    return map_tiles(
        functools.partial(solve_tile, layout, find_means, program.metrics), inputs, 1, lanes
    )
