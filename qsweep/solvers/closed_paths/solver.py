"""A solver of means, and beside it the transform of each path."""

import functools
from typing import Any

import numpy as np

from qsweep.dynamics.traffic import Traffic
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import PASSAGE_METRICS
from qsweep.model.network import Node
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.programs import Arrays
from qsweep.runtime.values import Values, sum_of
from qsweep.solvers.closed_paths.transform import Queue, path_time
from qsweep.solvers.durations.answers import curves_for, passage_metrics, with_enough_terms
from qsweep.solvers.durations.blocks import Work, solved_in_blocks
from qsweep.solvers.durations.duration import Duration
from qsweep.solvers.durations.inversion import FIRST_TERMS, nodes_for
from qsweep.solvers.durations.paths import Path, is_in_order, mixture_of, paths_of
from qsweep.solvers.durations.service_times import service_time
from qsweep.solvers.durations.sums import sum_of_durations
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at, together
from qsweep.solvers.passages.request import request_of
from qsweep.solvers.passages.visits import visit_graphs
from qsweep.solvers.product_form.conditions import KEYS, product_form_obstacle

METHOD = "overtake-free"
_MOST_JOBS, _MOST_SERVERS, _MOST_TERMS = 100_000, 500, 1e9
_LIMITS = (
    f"has over {_MOST_JOBS:,} jobs, {_MOST_SERVERS} servers at a station of a path, "
    f"or {_MOST_TERMS:.0e} jobs times servers"
)
# Operations: for a job and a queue at one argument of the transform, and for a job and a server.
_STEP, _SERVER = 8, 40


class ClosedPathSolver(Solver):
    understands = (KEYS - keys.LOAD_DEPENDENCE) | keys.PASSAGES
    subject = "a path's own formula"
    truncates = True

    def __init__(self, problem: Problem) -> None:
        classes = problem.network.classes
        if len(classes) > 1 or classes[0].population is None or problem.step:
            raise DeclinedError("it is for one closed class, without solver.step")
        if obstacle := product_form_obstacle(problem):
            raise obstacle.error()
        super().__init__(problem)
        graphs = visit_graphs(problem.network)
        self._network, self._population = (network := graphs[0].network), classes[0].population
        self._traffic, self._request = Traffic(network), request_of(problem)
        self._paths = {each.key: paths_of(each, self._traffic) for each in graphs}
        self._timed = sorted({visit.place for each in graphs for visit in each.following})
        for station in (network.stations[at] for at in self._timed):
            if station.shapes or not (station.is_delay or is_in_order(station)):
                raise DeclinedError(f"{station.name!r} is not exponential and in order")
        self._visited = sorted(classes[0].stations)
        others = tuple(name for name in problem.metrics if name not in PASSAGE_METRICS)
        # Without other metrics, nothing has to be compiled.
        self._means = (
            problem.plan(problem._replace(metrics=others, may_approximate=False))
            if others
            else None
        )

    def offer(self, points: Points, requests: int) -> Offer:
        values = self._problem.values_at(points)
        work = self._work(values, FIRST_TERMS)
        too_large = np.isinf(work.operations)
        own = Offer(
            method=METHOD,
            reason="no job can overtake in a passage",
            operations=costs_at(values, work.operations, too_large),
            workspace_bytes=1e7 + 200 * np.where(too_large, 0, work.entries).max(),
            too_large=_LIMITS * bool(too_large.any()),
        )
        return together([self._means.offer(points, requests), own]) if self._means else own

    def solve(self, points: Points) -> Batch:
        batch = self._means.solve(points) if self._means else Batch(points.shape)
        batch.keep(set(self._problem.metrics) - PASSAGE_METRICS.keys())
        timed = with_enough_terms(self._solve, points, self._problem.tolerance, inverts=True)
        batch.flag_like(timed)
        batch.metrics, batch.slopes = batch.metrics | timed.metrics, batch.slopes | timed.slopes
        return batch

    def _solve(self, points: Points, terms: int) -> Batch:
        values = self._problem.values_at(points)
        work = self._work(values, terms)
        values.batch.flag(
            np.isinf(work.operations), Cause(Status.TOO_LARGE, f"the point {_LIMITS}")
        )
        values.batch.methods.add(METHOD)
        return solved_in_blocks(self._problem, self._metrics, values, work, terms)

    def _work(self, values: Values, terms: int) -> Work:
        """Its sizes are the length of the tables, and each station's servers and copies."""
        values.check(self._network)
        stations, jobs = (
            [self._network.stations[at] for at in self._visited],
            values(self._population),
        )
        counts = [
            values(each) for station in stations for each in (station.servers, station.copies)
        ]
        servers = sum_of(
            np.minimum(a, jobs) * b for a, b in zip(counts[::2], counts[1::2], strict=True)
        )
        length = 2 ** np.ceil(np.log2(np.maximum(jobs, 16)))
        paths = [each for own in self._paths.values() for each in own]
        steps = sum(2 * len(each.queues) for each in paths) * (_STEP * length + 50)
        operations = curves_for(self._request) * nodes_for(terms) * steps
        operations = operations + len(paths) * _SERVER * length * servers
        too_large = (jobs > _MOST_JOBS) | (jobs * servers > _MOST_TERMS)
        for at in self._timed:
            too_large = too_large | (values(self._network.stations[at].servers) > _MOST_SERVERS)
        entries = np.maximum(2 * nodes_for(terms) * max(*map(len, self._request.places), 1), length)
        return Work([length, *counts], entries, np.where(too_large, np.inf, operations))

    def _metrics(self, sizes: tuple[int, ...], terms: int, values: Values) -> Arrays:
        values.check(self._network)
        along = functools.partial(self._along, sizes, values)
        durations = [
            mixture_of(*each, self._traffic, values, along) for each in self._paths.items()
        ]
        return passage_metrics(self._problem, durations, terms)

    def _along(self, sizes: tuple[int, ...], values: Values, path: Path) -> tuple[Any, Duration]:
        stations, visits = self._network.stations, self._traffic.visits(values)
        lanes, jobs = np.zeros(values.batch.shape[1]), values(self._population)
        places, on_path, rest, thinking = [each.place for each in path.queues], {}, [], lanes
        for at, servers, copies in zip(self._visited, sizes[1::2], sizes[2::2], strict=True):
            demand = visits[Node(at, 0)] * values.service_time(stations[at], 0) + lanes
            if stations[at].is_delay:
                thinking = thinking + demand
                continue
            queue = Queue(demand / copies, servers)
            if at in places:
                on_path[at] = queue._replace(rate=values.service_rate(stations[at], 0))
            rest += [queue] * (copies - (at in places))
        means = (1 / values.service_rate(stations[each.place], 0) + lanes for each in path.delays)
        parts = [service_time(None, 1, each, values).duration() for each in means]
        if places:
            queues = [on_path[at] for at in places]
            parts.append(
                path_time(queues, rest, thinking, xp.maximum(jobs - 1, 0.0) + lanes, sizes[0])
            )
        return jobs, sum_of_durations(parts)
