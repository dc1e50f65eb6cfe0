"""Simulation as a method: check the numbers, and simulate one point after another."""

from typing import ClassVar

import numpy as np

from qsweep.dynamics.distributions import check_shapes, phase_count
from qsweep.dynamics.routing import with_routing
from qsweep.dynamics.stability import flag_overloads, leeway
from qsweep.model import keys
from qsweep.model.errors import DeclinedError
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.interface import EVENT_OPERATIONS, Offer, Problem, Solver, costs_at, together
from qsweep.solvers.markov.optimal import optimal_dispatcher
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.product_form.conditions import product_form_obstacle
from qsweep.solvers.simulation.answers import answers_for
from qsweep.solvers.simulation.estimates import Estimator, Metrics
from qsweep.solvers.simulation.layout import BINS
from qsweep.solvers.simulation.replications import Replications, run_count, shortest_run
from qsweep.solvers.simulation.rounds import simulate
from qsweep.solvers.simulation.run import MOST_JOBS
from qsweep.solvers.simulation.tables import FULL_KEYS, model_at
from qsweep.solvers.simulation.timeline_run import script_of
from qsweep.solvers.simulation.timelines import simulate_timeline
from qsweep.solvers.simulation.totals import Columns

METHOD = "simulation"
MOST_QUEUES, MOST_PHASES = 1_000_000, 1000
_LIMITS = (
    f"is past a simulation's limits of {MOST_JOBS:,} jobs and tasks, {MOST_QUEUES:,} queues "
    f"and {MOST_PHASES:,} phases"
)
# Typical events times the square of the precision, and the operations of starting a point.
_EVENTS, _POINT = 1000, 2e7
_JOB_BYTES = 300
_RESHAPED = Cause(
    Status.INVALID,
    "a change in timeline.changes makes a dispatcher choose in another way; "
    "keep d below its targets",
)


class SimulationSolver(Solver):
    understands = (
        MarkovSolver.understands | keys.OTHER_SHAPES | keys.PASSAGES | FULL_KEYS | keys.POOL_MEANS
    ) - keys.DERIVATIVES
    advice: ClassVar = {"derivatives": "sweep or list the values, or use another method"}
    truncates = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        obstacle = product_form_obstacle(problem, everywhere=False)
        self._network, self._visits = with_routing(problem.network, obstacle)
        if self._network.timeline and optimal_dispatcher(self._network):
            raise DeclinedError(
                "the policy 'optimal' is of a steady state; choose another", "timeline"
            )
        if problem.step is not None:
            raise DeclinedError("a simulation does not discretise time; remove it", "solver.step")
        # The chain in which an optimal dispatcher finds its decisions.
        self._markov = None
        if dispatcher := optimal_dispatcher(self._network):
            if problem.may_approximate:
                raise DeclinedError(
                    "the policy 'optimal' needs the exact chain anyway",
                    f"dispatchers.{dispatcher.name}",
                )
            self._markov = MarkovSolver(
                problem._replace(method="markov", metrics=("response_time",))
            )

    def offer(self, points: Points, requests: int) -> Offer:
        sampling, values = self._problem.sampling, self._problem.values_at(points)
        sizes, too_large = self._sizes(values)
        largest = np.where(too_large, 1, sizes).max()
        events = _EVENTS / max(sampling.precision, 1e-9) ** 2 + 4 * shortest_run(sizes)
        columns = BINS * len(self._network.passages) + 6 * len(self._network.stations) * len(
            self._network.classes
        )
        if "waiting_quantile" in self._problem.metrics:
            columns += BINS * sum(len(each.stations) for each in self._network.classes)
        runs = run_count(sampling, np.where(too_large, np.inf, sizes).min())
        offer = Offer(
            method=METHOD,
            reason=f"to a precision of {sampling.precision:.3g}, "
            f"or {sampling.events:,} events a point",
            lane_bytes=1000,
            operations=costs_at(
                values, _POINT + EVENT_OPERATIONS * np.minimum(events, sampling.events), too_large
            ),
            workspace_bytes=_JOB_BYTES * largest + 8 * columns * (200 + 16 * runs),
            too_large=_LIMITS * bool(too_large.any()),
        )
        if not self._markov:
            return offer
        chain = self._markov.offer(points, requests)
        return together([offer, chain])._replace(method=METHOD)

    def solve(self, points: Points) -> Batch:
        values = self._problem.values_at(points)
        batch, (sizes, too_large) = values.batch, self._sizes(values)
        batch.flag(too_large, Cause(Status.TOO_LARGE, f"the point {_LIMITS}"))
        if self._network.timeline:
            for lane in np.flatnonzero(~batch.failed[0])[:, None]:
                batch.replace(1, lane, self._through_time(points.take(1, lane)))
            return batch
        flag_overloads(self._network, values)
        leeways = np.broadcast_to(leeway(self._network, values), sizes.shape)
        for lane in np.flatnonzero(~batch.failed[0]):
            own = np.array([lane])
            batch.replace(1, own, self._simulate(points.take(1, own), sizes[lane], leeways[lane]))
        return batch

    def _sizes(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """By point: roughly its queues and jobs together, and whether it is too large."""
        network, points = self._network, np.zeros(values.batch.shape[1])
        values.check(network)
        check_shapes(network, values)
        queues = sum_of(values(each.copies) for each in network.stations) + points
        phases = stack([phase_count(each, values) for each in (None, *network.shapes)])
        tasks = 1 + max((len(each.targets) for each in network.forks), default=0)
        jobs = tasks * sum_of(
            values(each.population) for each in network.classes if each.population
        )
        too_large = (jobs > MOST_JOBS) | (queues > MOST_QUEUES) | (phases.max(axis=0) > MOST_PHASES)
        return queues + jobs + self._open_jobs(values), too_large

    def _open_jobs(self, values: Values) -> np.ndarray:
        """A guess at those in service: as if every arrival came to each station once."""
        network, found = self._network, np.zeros(1)
        for station in network.stations:
            offered = sum_of(
                np.nan_to_num(
                    values.against_jobs(each.arrival_rate, np.zeros(1))[0], posinf=0
                ).clip(0)
                * time
                for index, each in enumerate(network.classes)
                if each.arrival_rate and (time := values.service_time(station, index)) is not None
            )
            room = (
                MOST_JOBS if station.is_delay else values(station.servers) * values(station.copies)
            )
            found = found + np.minimum(offered, room)
        return found

    def _simulate(self, point: Points, size: float, leeway: float) -> Batch:
        problem, network, values, chain = (
            self._problem,
            self._network,
            self._problem.values_at(point),
            None,
        )
        batch = values.batch
        if self._markov:
            decided, shapes = self._markov.extents(point)
            batch.flag_like(decided)
            if not batch.failed.any():
                prepared = self._markov.prepared(shapes[0], values)
                prepared.terms(values, problem.tolerance)
                chain = prepared.chain
        batch.methods = {METHOD}
        model = model_at(problem, network, values)
        if batch.failed.any():
            return batch
        replications = Replications(
            model, answers_for(network, values, chain), problem.sampling, size
        )
        visits = {index: values(each).item() for index, each in self._visits.items()}
        with np.errstate(all="ignore"):
            found = simulate(
                replications,
                Estimator(problem, network, values, model, replications.columns, visits),
                leeway,
            )
        return _with(batch, found)

    def _through_time(self, point: Points) -> Batch:
        problem, network, epochs = self._problem, self._network, self._problem.epochs(point)
        batch = epochs[0].batch
        batch.methods = {METHOD}
        for values in epochs:
            values.check(network)
            check_shapes(network, values)
        models = [model_at(problem, network, each) for each in epochs if not batch.failed.any()]
        if batch.failed.any():
            return batch
        assert network.timeline is not None
        answers = [answers_for(network, each, None) for each in epochs]
        if not (script := script_of(network.timeline, models, answers)):
            return _with(batch, _RESHAPED)
        visits, columns = (
            {at: epochs[0](each).item() for at, each in self._visits.items()},
            Columns(models[0].state),
        )
        estimators = [
            Estimator(problem, network, *each, columns, visits)
            for each in zip(epochs, models, strict=True)
        ]
        with np.errstate(all="ignore"):
            return _with(batch, simulate_timeline(script, estimators))


def _with(batch: Batch, found: Metrics | Cause) -> Batch:
    if isinstance(found, Cause):
        batch.flag(np.ones(1, bool), found)
    else:
        batch.metrics = {name: each[..., None] for name, each in found.items()}
    return batch
