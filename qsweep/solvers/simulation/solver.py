"""The host's side of a simulation: check the numbers, and group the points by their program."""

from typing import ClassVar

import numpy as np

from qsweep.dynamics.distributions import check_shape, phase_count, rarest_draw
from qsweep.dynamics.routing import with_routing
from qsweep.dynamics.stability import flag_overloads, patience
from qsweep.model import keys
from qsweep.model.errors import DeclinedError
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.padding import bucket
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.product_form.conditions import product_form_obstacle
from qsweep.solvers.simulation.blueprint import blueprint_of
from qsweep.solvers.simulation.estimates import Estimator
from qsweep.solvers.simulation.lines import MOST_PRIORITIES
from qsweep.solvers.simulation.replications import MOST_SLOTS, Replications
from qsweep.solvers.simulation.rounds import METHOD, Rounds
from qsweep.solvers.simulation.state import BINS
from qsweep.solvers.simulation.tables import tables_at

MOST_QUEUES, MOST_PHASES = 4096, 1000
_LIMITS = (
    f"is past a simulation's limits of {MOST_SLOTS - 1:,} jobs and tasks, {MOST_QUEUES:,} queues "
    f"and {MOST_PHASES:,} phases"
)
_OPEN_SLOTS = 48
# Times the square of the precision.
_EVENTS = 1000
_MOST_LANES = 4096


class SimulationSolver(Solver):
    understands = (
        (MarkovSolver.understands | keys.OTHER_SHAPES | keys.PASSAGES)
        - keys.DERIVATIVES
        - keys.OPTIMAL_DISPATCHING
    )
    advice: ClassVar = {
        "derivatives": "sweep or list the values, or use another method",
        "dispatchers.policy=optimal": 'export it with qsweep policy, and use the policy "table"',
    }
    truncates = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        obstacle = product_form_obstacle(problem, everywhere=False)
        self._network, self._visits = network, _ = with_routing(problem.network, obstacle)
        if problem.step is not None:
            raise DeclinedError("a simulation does not discretise time; remove it", "solver.step")
        if len(network.classes) > MOST_PRIORITIES:
            raise DeclinedError(f"a simulation has at most {MOST_PRIORITIES:,} of them", "classes")
        # It refuses what cannot be simulated.
        self._timers = len(blueprint_of(problem, network, [1] * len(network.stations)).timers)
        self._keys = np.random.SeedSequence(problem.sampling.seed).generate_state(
            problem.sampling.replications, np.uint64
        )
        # Enough points at a time to fill tiles while some finish early, and chunks for all cores.
        self._block = min(max(problem.size // 4, 8), max(_MOST_LANES // len(self._keys), 1))

    def offer(self, points: Points, requests: int) -> Offer:
        sampling, values = self._problem.sampling, self._problem.values_at(points)
        shapes, slots, too_large = self._sizes(values)
        queues = shapes[: len(self._network.stations)].sum(axis=0)
        events = min(sampling.events, _EVENTS / max(sampling.precision, 1e-9) ** 2)
        lane_bytes = 100 * np.where(too_large, 0, slots).max() + 80 * BINS * self._timers
        return Offer(
            method=METHOD,
            reason=f"{sampling.replications} replications, to a precision of "
            f"{sampling.precision:.3g} or {sampling.events:,} events a point",
            lane_bytes=1000,
            operations=costs_at(values, events * (300 + 70 * queues), too_large),
            compiling=1.5e10,
            fewest_lanes=self._block,
            workspace_bytes=self._block * len(self._keys) * (lane_bytes + 50_000),
            too_large=_LIMITS * bool(too_large.any()),
        )

    def solve(self, points: Points) -> Batch:
        values = self._problem.values_at(points)
        batch, (shapes, slots, too_large) = values.batch, self._sizes(values)
        batch.flag(too_large, Cause(Status.TOO_LARGE, f"the point {_LIMITS}"))
        flag_overloads(self._network, values)
        good = np.flatnonzero(~batch.failed[0])
        distinct, group = np.unique(shapes[:, good], axis=1, return_inverse=True)
        for index, shape in enumerate(distinct.T):
            alike = good[group.ravel() == index]
            copies = shape[: len(self._network.stations)].astype(int).tolist()
            for lanes in np.array_split(alike, -(-len(alike) // self._block)):
                batch.replace(1, lanes, self._simulate(points.take(1, lanes), copies, slots[lanes]))
        return batch

    def _sizes(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By point: what its program depends on, its first slots, and whether it is too large."""
        network, points = self._network, np.zeros(values.batch.shape[1])
        values.check(network)
        for station in network.stations:
            check_shape(station.distribution, values)
        copies = stack([values(each.copies) + points for each in network.stations])
        phases = stack(
            [phase_count(each.distribution, values) + points for each in network.stations]
        )
        jobs = sum_of(values(each.population) for each in network.classes if each.population)
        slots = (
            1 + jobs * (1 + max((len(each.targets) for each in network.forks), default=0)) + points
        )
        too_large = (slots > MOST_SLOTS) | (copies.sum(axis=0) > MOST_QUEUES)
        if any(chain.is_open for chain in network.chains):
            slots = np.minimum(slots + np.maximum(_OPEN_SLOTS, 2 * copies.sum(axis=0)), MOST_SLOTS)
        octaves = np.ceil(np.log2(np.maximum(slots, 16)))
        return (
            np.vstack([copies, phases, octaves]),
            slots,
            too_large | (phases.max(axis=0) > MOST_PHASES),
        )

    def _simulate(self, points: Points, copies: list[int], slots: np.ndarray) -> Batch:
        problem, network, values = self._problem, self._network, self._problem.values_at(points)
        blueprint = blueprint_of(problem, network, copies)
        tables = tables_at(problem, network, blueprint, values)
        visits = {index: values(each) for index, each in self._visits.items()}
        estimator = Estimator(problem, network, blueprint, tables, visits)
        fewest = min(max(bucket(int(slots.max())), 16), MOST_SLOTS)
        replications = Replications(blueprint, tables, self._keys, len(slots), fewest)
        waiting = np.broadcast_to(patience(network, values), len(slots))
        rarest = stack(
            [rarest_draw(each.distribution, values) + 0 * slots for each in network.stations]
        )
        batch = Rounds(problem, network, blueprint, tables, estimator, waiting, rarest).run(
            replications
        )
        values.batch.flag_like(batch)
        values.batch.metrics = batch.metrics
        return values.batch
