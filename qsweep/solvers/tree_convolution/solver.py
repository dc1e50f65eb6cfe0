"""The host's side of a convolution over branches: group and screen the lanes, and read answers."""

import functools
import math
from collections.abc import Hashable

import numpy as np

from qsweep.dynamics.operational_laws import is_stuck, queue_metrics
from qsweep.kernels.tree_convolution import NEVER
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError, StudyError
from qsweep.model.network import Group, quantities_in
from qsweep.runtime.batch import DEADLOCK, NO_ROOM, Batch, Cause, Points, Status
from qsweep.runtime.devices import width_for
from qsweep.runtime.lanes import distinct_columns
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values, ValuesInProgram, stack
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.product_form.conditions import (
    ADAPTIVE_KEYS,
    flag_exceptions,
    product_form_obstacle,
)
from qsweep.solvers.product_form.sizes import closed_populations
from qsweep.solvers.tree_convolution.aggregates import Aggregate, Aggregator, aggregated_operations
from qsweep.solvers.tree_convolution.binary_tree import BinaryTree, tile_of
from qsweep.solvers.tree_convolution.branch_tree import branch_tree_of
from qsweep.solvers.tree_convolution.capacities import Capacities
from qsweep.solvers.tree_convolution.central_server import central_servers
from qsweep.solvers.tree_convolution.conditions import tree_convolution_obstacle
from qsweep.solvers.tree_convolution.marginals import Marginals, StationMeans, part_of
from qsweep.solvers.tree_convolution.metrics import blocked_flows, free_flows, metrics_of
from qsweep.solvers.tree_convolution.weights import ProductFormWeights

MOST_TERMS = 1e11
MOST_ENTRIES = 2e7
# Leaves times cells times lanes that are held at a time.
_BATCH_ENTRIES = 2**20
# Operations: of the host for each entry of a table, and of compiling.
_HOST, _COMPILING = 100, 1.2e9
_TOO_LARGE = Cause(Status.TOO_LARGE, f"the point needs over {MOST_TERMS:.0e} terms of convolution")
_DOUBTFUL = Cause(Status.NOT_CONVERGED, "the capacities may keep jobs from passing each other")
_TILES_A_CALL = 16
_NO_DEMAND = Cause(Status.INVALID, "a class has no demand at all")


class TreeConvolutionSolver(Solver):
    understands = ADAPTIVE_KEYS | keys.QUEUE_LENGTHS

    def __init__(self, problem: Problem) -> None:
        if obstacle := tree_convolution_obstacle(problem, everywhere=problem.method != "auto"):
            raise obstacle.error()
        super().__init__(problem)
        network, self._aggregated = problem.network, 0.0
        if not product_form_obstacle(problem) and keys.QUEUE_LENGTHS.isdisjoint(problem.metrics):
            self._aggregated = aggregated_operations(problem)
            if not self._aggregated:
                raise DeclinedError("the stations are independent, and too few stay the same")
        self._roots = branch_tree_of(network)
        self._centres = central_servers(network)
        self._fixed = Aggregator(problem)
        joint = len(network.stations) * ("joint_busy" in problem.metrics)
        self._passes = 1 + joint + len(self._centres) + bool(network.groups)
        self._refuse_bad_constants()

    def offer(self, points: Points, requests: int) -> Offer:
        values = self._problem.values_at(points)
        leaves, cells, too_large = self._sizes(values)
        terms = 3 * self._passes * leaves * cells**2
        described = (
            f"needs {terms.max():.2g} terms of convolution, where the limit is {MOST_TERMS:.0e}"
        )
        fitting = ~too_large
        return Offer(
            method="convolution",
            reason=self._reason(),
            lane_bytes=100 * len(self._network.stations),
            operations=costs_at(
                values, self._aggregated or terms + _HOST * leaves * cells, too_large
            ),
            compiling=_COMPILING,
            workspace_bytes=100 * (leaves * cells).max(initial=_BATCH_ENTRIES, where=fitting),
            too_large=f"{described}; use fewer jobs or classes" * bool(too_large.any()),
        )

    def solve(self, points: Points) -> Batch:
        values = self._problem.values_at(points)
        batch = values.batch
        values.check(self._network)
        flag_exceptions(self._network, values)
        leaves, cells, too_large = self._sizes(values)
        batch.flag(too_large, _TOO_LARGE)
        # Lanes of like populations share a lattice.
        keys = [np.floor(4 * np.log2(each + 1)) for each in self._populations(values)]
        keys += [values(each.copies) for each in self._network.stations]
        good = np.flatnonzero(~batch.failed[0])
        table = np.broadcast_to(stack(keys), (len(keys), points.shape[1]))[:, good]
        groups = distinct_columns(table)[1]
        for group in np.unique(groups):
            lanes = good[groups == group]
            entries = (leaves * cells)[lanes].max()
            operations = _HOST * entries * len(lanes) / points.shape[1]
            is_large = self._problem.is_large(operations, _COMPILING / 2)
            step = int(max(_BATCH_ENTRIES / entries // 32 * 32, 32))
            step = step if entries < _BATCH_ENTRIES / 16 else 1
            # A program works through its lanes a tile at a time.
            step = len(lanes) if is_large or points.traced else step
            for block in np.split(lanes, range(step, len(lanes), step)):
                batch.replace(1, block, self._solve(points.take(1, block), entries, is_large))
        return batch

    def traced(self, points: Points) -> Batch:
        self._problem.require_known(points)
        usual = {name: each for name, each in points.values.items() if name not in points.traced}
        values = self._problem.values_at(Points(usual, points.shape))
        if self._centres and not self._sizes(values)[2].any():
            capacities = self._screened(self._extents(values), values)[2]
            if not capacities.mixes(self._centres).all():
                raise DeclinedError(_DOUBTFUL.message)
        return self.solve(points)

    def _solve(self, points: Points, entries: float, is_large: bool) -> Batch:
        problem, lanes = self._problem, points.shape[1]
        values = problem.values_at(points)
        shape = self._extents(values), [int(values(s.copies)[0]) for s in self._network.stations]
        # An optimiser asks again and again, with fewer lanes each time.
        tile = tile_of(max(lanes, points.room[1], problem.size * is_large), 2 * entries)
        effort = problem.effort(points, 3 * self._passes * entries * math.prod(shape[0]))
        tiling = Tiling(width_for(tile, _TILES_A_CALL if is_large else 1), tile, effort)
        stage = Stage(functools.partial(self._means, *shape), shape, tiling, is_large)
        batch = problem.run(stage, values)
        batch.methods.add("convolution")
        if not points.traced and (doubtful := np.flatnonzero(batch.has(_DOUBTFUL))).size:
            by_chain = self._by_chain.solve(points.take(1, doubtful))
            batch.replace(1, doubtful, by_chain.keep(batch.metrics))
        return batch

    def _means(self, extents: tuple[int, ...], copies: list[int], values: Values) -> Arrays:
        if isinstance(values, ValuesInProgram):
            values.check(self._network)
            flag_exceptions(self._network, values)
        weights, jobs, capacities = self._screened(extents, values)
        if not xp.somewhere(~values.batch.failed):
            return {}
        found = self._metrics(weights, jobs, copies, values)
        if self._centres:
            values.batch.flag(~capacities.mixes(self._centres), _DOUBTFUL)
        return {name: found[name][..., None, :] for name in found.keys() & self._problem.metrics}

    def _extents(self, values: Values) -> tuple[int, ...]:
        return tuple(int(each.max()) + 1 for each in self._populations(values))

    def _screened(
        self, extents: tuple[int, ...], values: Values
    ) -> tuple[ProductFormWeights, np.ndarray, Capacities]:
        jobs = xp.broadcast_to(
            stack(self._populations(values)), (len(self._network.chains), values.batch.shape[1])
        )
        weights = ProductFormWeights(self._network, extents, values)
        capacities = Capacities(self._roots, weights, jobs, values)
        values.batch.flag(capacities.is_lacking(), NO_ROOM)
        return weights, jobs, capacities

    def _metrics(
        self, weights: ProductFormWeights, jobs: np.ndarray, copies: list[int], values: Values
    ) -> dict[str, np.ndarray]:
        network, problem = self._network, self._problem
        aggregates: list[Aggregate] = []
        parts = [part_of(branch, weights, copies) for branch in self._roots]
        tree = BinaryTree(self._fixed.reduced(parts, weights, values, aggregates), weights.jobs)
        strides = np.cumprod([1, *weights.extents[:0:-1]])[::-1, None]
        cells = (strides * jobs).sum(axis=0).astype(np.int32)
        marginals = Marginals(tree, weights, cells, values)
        values.batch.flag(
            marginals.plain.constant < NEVER / 2, NO_ROOM if self._centres else _NO_DEMAND
        )

        sped: dict[Hashable, np.ndarray] = {
            branch if branch.children else min(branch.stations): weights.factor(branch, moving=True)
            for outer in self._roots
            for branch in outer.walk()
            if any(isinstance(each, Group) for each in branch.factors)
        }
        known: dict[int, StationMeans] = {}
        for position, aggregate in enumerate(aggregates):
            distribution = marginals.distribution(f"aggregate {position}")
            known |= {
                at: StationMeans(*(each @ distribution for each in own))
                for at, own in aggregate.means.items()
            }
        moving, stations = marginals.reweighted(downward=sped), range(len(network.stations))
        with_distributions = "jobs" in problem.report
        means = [
            known.get(at) or marginals.station(at, moving, with_distributions) for at in stations
        ]
        flows = [
            blocked_flows(index, self._centres[index], marginals, sped, weights, values)
            if index in self._centres
            else free_flows(index, means, weights, values)
            for index in range(len(network.classes))
        ]
        found = metrics_of(means, flows, weights)
        if self._centres:
            values.batch.flag(is_stuck(found).any(axis=0), DEADLOCK)
        if with_distributions:
            found |= queue_metrics(
                [each.distribution for each in means], len(problem.report["jobs"])
            )
        if "joint_busy" in problem.metrics:
            holding = np.where(weights.total > 0, 0, -np.inf)[:, None]
            given = (marginals.reweighted({at: holding}) for at in stations)
            found["joint_busy"] = stack(
                [
                    stack([marginals.distribution(at, each)[1:].sum(axis=0) for at in stations])
                    for each in given
                ]
            )
        return found

    @functools.cached_property
    def _by_chain(self) -> MarkovSolver:
        """For lanes whose jobs may be unable to pass each other."""
        return MarkovSolver(self._problem._replace(method="markov"))

    def _populations(self, values: Values) -> list[np.ndarray]:
        return [each[0] for each in closed_populations(self._network, values)]

    def _sizes(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[lane]: the leaves, the cells, and whether they are too many."""
        leaves = stack([values(each.copies) for each in self._network.stations]).sum(axis=0)
        with np.errstate(over="ignore"):
            cells = np.minimum(math.prod(each + 1 for each in self._populations(values)), 1e100)
        leaves, cells = (np.broadcast_to(each, values.batch.shape[1]) for each in (leaves, cells))
        fits = (3 * self._passes * leaves * cells**2 <= MOST_TERMS) & (
            leaves * cells <= MOST_ENTRIES
        )
        return leaves, cells, ~fits

    def _refuse_bad_constants(self) -> None:
        """Where no parameter decides them, bad weights and capacities are errors in the study."""
        network = self._network
        read = [(each.admissions, each.copies) for each in network.stations], network.dispatchers
        values = self._problem.values_at(Points({}, (1, 1)))
        deciding = quantities_in((read, [each.population for each in network.classes]))
        names = self._problem.parameters.numbers
        if any(each.expression.names & names for each in deciding) or self._sizes(values)[2].any():
            return
        if self._centres or network.dispatchers:
            self._screened(self._extents(values), values)
        for cause in values.batch.failures():
            key, _, problem = cause.message.partition(" ")
            if cause == NO_ROOM:
                raise StudyError(
                    f"{cause.message}; raise them, or lower the population", "stations"
                )
            if key.startswith("dispatchers.") and "weight" in problem:
                raise StudyError(f"it {problem}", key)

    def _reason(self) -> str:
        network = self._network
        features = {
            "linear routing in nested branches": any(
                d.policy == "linear" for d in network.dispatchers
            ),
            "rejection in a central server model": bool(self._centres),
            "speeds by class or by group": bool(network.groups)
            or any(each.speed_depends_on_classes for each in network.stations),
        }
        found = " and ".join(name for name, applies in features.items() if applies)
        return f"a product form with {found}" if found else "what is not swept is solved once"
