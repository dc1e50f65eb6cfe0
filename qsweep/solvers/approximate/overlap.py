"""Overlapped processing with many devices, by Towsley's plan (1975, section 5.1).

Each pool of devices is solved alone for every number of tasks, and becomes one flow-equivalent
station by Norton's theorem. The chain that is left is small, and is solved exactly.
"""

import dataclasses
import functools

import numpy as np

from qsweep.dynamics.operational_laws import per_job_times
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError
from qsweep.model.network import Chain, Network, Node
from qsweep.model.parameters import HIDDEN
from qsweep.model.quantities import Domain, hidden
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.compiled import Effort
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values, sum_of
from qsweep.solvers.approximate.conditions import refusal, require_product_form
from qsweep.solvers.approximate.counting_chain import CountingChain, state_count
from qsweep.solvers.approximate.job_kinds import JobKinds
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.markov.solutions import BATCH_ENTRIES, NOT_SOLVED
from qsweep.solvers.product_form.conditions import KEYS
from qsweep.solvers.product_form.flows import flows_at
from qsweep.solvers.product_form.solver import ProductFormSolver

METHOD = "overlap"
MOST_STATES = 250_000
_LIMIT = f"needs over {MOST_STATES:,} states, even with its devices reduced"
_BY_STATION = ("throughput", "queue_length", "utilization")
_TASKS = f"{HIDDEN}tasks"


class OverlapSolver(Solver):
    understands = KEYS | keys.FORKS

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        network = problem.network
        job_class, *others = network.classes
        if not network.forks:
            raise DeclinedError('the method "overlap" is for forks; use "auto"', "solver.method")
        if others or not job_class.population:
            raise refusal(METHOD, "several classes or open ones", "classes")
        require_product_form(problem._replace(network=network.without_keys(keys.FORKS)))
        self._population, self._reduced = job_class.population, JobKinds(network)
        values = problem.values_at(Points({}, (1, 1)))
        self._kinds = self._reduced.kinds(values)
        self._pools = [self._solver_of(pool) for pool in self._reduced.pools]
        chances = {each.row: self._reduced.after(each.row, values) for each in self._kinds}
        self._chain = functools.lru_cache(8)(
            functools.partial(CountingChain, self._kinds, chances, len(self._pools))
        )

    def offer(self, points: Points, requests: int) -> Offer:
        states = self._states(values := self._problem.values_at(points))
        most = max(states[states <= MOST_STATES], default=1)
        return Offer(
            method=METHOD,
            reason=f"{len(self._pools)} flow-equivalent stations, with {most:,.0f} states",
            lane_bytes=10_000,
            operations=costs_at(values, 1e4 * states, states > MOST_STATES),
            building=2e4 * states,
            compiling=5e9,
            workspace_bytes=100 * BATCH_ENTRIES + 2000 * most,
            too_large=_LIMIT * bool(states.max() > MOST_STATES),
        )

    def solve(self, points: Points) -> Batch:
        values = self._problem.values_at(points)
        values.check(self._network)
        batch, jobs = values.batch, np.broadcast_to(values(self._population), points.shape[1])
        batch.flag(
            self._states(values) > MOST_STATES, Cause(Status.TOO_LARGE, f"the point {_LIMIT}")
        )
        for count in np.unique(jobs[~batch.failed[0]]).tolist():
            alike = np.flatnonzero((jobs == count) & ~batch.failed[0])
            step = max(BATCH_ENTRIES // (5 * state_count(len(self._kinds), int(count))), 1)
            for lanes in np.split(alike, range(step, len(alike), step)):
                stage = Stage(
                    functools.partial(self._means, int(count)), count, Tiling(1, 1, Effort.LIGHT)
                )
                batch.replace(
                    1,
                    lanes,
                    self._problem.run(stage, self._problem.values_at(points.take(1, lanes))),
                )
        batch.methods = {METHOD}
        return batch

    def _states(self, values: Values) -> np.ndarray:
        jobs = np.minimum(values(self._population), MOST_STATES).astype(int)
        return np.array([min(state_count(len(self._kinds), each), 1e300) for each in jobs.tolist()])

    def _means(self, jobs: int, values: Values) -> Arrays:
        network, points = self._network, values.points
        batch, (visits, completions) = values.batch, self._visits(values)
        tasks = np.arange(jobs * max(len(each.pools) for each in self._kinds) + 1.0)[:, None]
        alone = []
        for solver, pool in zip(self._pools, self._reduced.pools, strict=True):
            # No task ever reaches a pool without visits.
            is_unused = sum_of(visits[each] for each in pool) == 0
            given = {f"{HIDDEN}{each}": (visits[each] + is_unused)[None] for each in pool}
            shape = len(tasks), points.shape[1]
            found = solver.solve(
                dataclasses.replace(points.with_values(given | {_TASKS: tasks}), shape=shape)
            )
            codes, causes = found.flags
            batch.flag_each(codes.max(axis=0), causes)
            if not xp.somewhere(~batch.failed):
                return {}
            alone.append(
                {name: xp.where(batch.failed, 1.0, found.metrics[name]) for name in _BY_STATION}
            )

        distributions = [np.ones((1, 1))] * len(alone)
        if jobs:
            chances = {each.row: self._reduced.after(each.row, values) for each in self._kinds}
            speeds = [each["throughput"].sum(axis=(0, 1)) for each in alone]
            distributions, error = self._chain(jobs).distributions(
                speeds, chances, self._problem.tolerance
            )
            batch.flag(~(error <= self._problem.tolerance), NOT_SOLVED)
        metrics = {
            name: sum_of(
                (each[name] * distribution).sum(axis=2)
                for each, distribution in zip(alone, distributions, strict=True)
            )
            for name in _BY_STATION
        }
        completed = metrics["throughput"].sum(axis=0) * completions / sum_of(visits)
        metrics |= per_job_times(network, metrics["queue_length"], jobs + 0 * completed, completed)
        metrics["system_throughput"] = completed
        return {name: each[..., None, :] for name, each in metrics.items()}

    def _visits(self, values: Values) -> tuple[list[np.ndarray], np.ndarray]:
        """In one cycle: the jobs and tasks that each station serves, and the completions."""
        network, job_class = self._network, self._network.classes[0]
        rooted = dataclasses.replace(job_class, reference=None, reference_moves=())
        flows = flows_at(dataclasses.replace(network, classes=(rooted,)), values)
        places = len(network.stations) + len(network.dispatchers)
        visits = [
            flows.get(Node(each, 0), np.zeros(1)) for each in range(places + len(network.forks))
        ]
        for place, fork in enumerate(network.forks, places):
            for target in fork.targets:
                for station, share in self._reduced.shares_behind(target, values):
                    visits[station] = visits[station] + visits[place] * share
        counted = [
            flows[each.origin] * values(each.probability) for each in job_class.reference_moves
        ]
        assert job_class.reference is not None
        return visits[: len(network.stations)], sum_of(counted or [visits[job_class.reference]])

    def _solver_of(self, pool: list[int]) -> ProductFormSolver:
        """Of the pool alone, whose visits and tasks are hidden parameters."""
        network, stations = self._network, frozenset(pool)
        tasks = dataclasses.replace(
            network.classes[0],
            population=hidden(_TASKS, "the tasks of a pool", Domain.WHOLE),
            moves=(),
            usage={
                each: hidden(f"{HIDDEN}{each}", "a visit", Domain.NON_NEGATIVE) for each in pool
            },
            reference=None,
            reference_moves=(),
            stations=stations,
        )
        alone = Network(network.stations, (), (), (), (tasks,), (Chain((0,), False, 0, stations),))
        swept = self._problem.swept | {_TASKS, *(f"{HIDDEN}{each}" for each in pool)}
        return ProductFormSolver(
            self._problem._replace(network=alone, swept=swept, metrics=_BY_STATION, method="auto")
        )
