"""Give each station of an open network to the theory of its kind, and put the answers together."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from qsweep.dynamics.distributions import check_shapes
from qsweep.dynamics.routing import with_routing
from qsweep.dynamics.traffic import Traffic
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError, Obstacle
from qsweep.model.graphs import reached
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.model.network import SOURCE, Network, Node, quantities_in
from qsweep.model.quantities import derived
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.programs import Arrays
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.durations.answers import curves_for, passage_metrics, with_enough_terms
from qsweep.solvers.durations.blocks import Work, solved_in_blocks
from qsweep.solvers.durations.duration import Duration
from qsweep.solvers.durations.inversion import FIRST_TERMS, nodes_for
from qsweep.solvers.durations.paths import Path, is_in_order, mixture_of, paths_of
from qsweep.solvers.durations.sums import sum_of_durations
from qsweep.solvers.durations.waiting import ServedWait, curves_of_waits, wait_distributions
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.passages.request import request_of
from qsweep.solvers.passages.visits import VisitGraph
from qsweep.solvers.product_form.conditions import product_form_obstacle
from qsweep.solvers.stations.birth_death import Delay, FiniteLine, Pool
from qsweep.solvers.stations.feeds import feeds_of
from qsweep.solvers.stations.fleet import Fleet
from qsweep.solvers.stations.impatient import Impatient
from qsweep.solvers.stations.model import Feed, Sizes, StationModel, Visit, Waiting
from qsweep.solvers.stations.priorities import PriorityPool, SingleServer
from qsweep.solvers.stations.quasi_birth_death import QuasiBirthDeath
from qsweep.solvers.stations.renewal import Renewal

# A station gets the first that covers it.
MODELS: list[type[StationModel]] = [
    Delay,
    Impatient,
    Pool,
    FiniteLine,
    SingleServer,
    PriorityPool,
    Renewal,
    QuasiBirthDeath,
]
# Operations: of a curve at one time in closed form.
_CURVE = 300


class StationsSolver(Solver):
    understands = (
        keys.BASIC
        | keys.OTHER_SHAPES
        | keys.FAILURES
        | keys.MEANS
        | keys.PASSAGES
        | keys.DERIVATIVES
        | keys.WAITS
        | keys.GOODPUT
        | keys.PATIENCE
        | keys.OTHER_PATIENCE
        | keys.SERVER_SPEEDS
        | (keys.ARRIVAL_PHASES - {"classes.arrival_batch"})
        | keys.OTHER_GAPS
        | {f"dispatchers.policy={each}" for each in ("round-robin", "shortest-queue", "power-of-d")}
        | {
            "stations.speed",
            "stations.capacity",
            "stations.accept",
            "dispatchers.d",
        }
    )
    subject = "a station's own formula"

    def __init__(self, problem: Problem) -> None:
        network, is_timed = problem.network, not keys.PASSAGE_TIMES.isdisjoint(problem.metrics)
        if any(
            each.arrival_rate is None or each.arrivals_depend_on_jobs for each in network.classes
        ):
            raise DeclinedError("not all jobs come in fixed streams from outside")
        super().__init__(problem)
        if any(each.reference is not None for each in network.classes) or problem.step:
            raise DeclinedError("it takes neither a reference nor solver.step")
        self.truncates = is_timed or product_form_obstacle(problem) is not None
        self._has_spreads = not keys.WAIT_DISTRIBUTIONS.isdisjoint(problem.metrics)
        self.truncates |= self._has_spreads
        is_more = self.truncates or not (keys.WAITS | keys.GOODPUT).isdisjoint(problem.metrics)
        if not is_more and all(each.servers.constant == 1 for each in network.stations):
            raise DeclinedError("single servers in a product form need no more than that")
        obstacle = Obstacle("", "a station is solved alone only if its arrivals are known", "")
        self._network = network = _with_single_servers(problem, with_routing(network, obstacle)[0])
        self._traffic = Traffic(network)
        graphs = [VisitGraph(network, each) for each in network.passages if is_timed]
        self._paths = {each.key: paths_of(each, self._traffic) for each in graphs}
        self._request = request_of(problem)
        timed = {visit.place: self._request.moments for each in graphs for visit in each.following}
        sensitivity = max(self._request.sensitivity, 10 * self._has_spreads)
        feeds = feeds_of(
            network, self._traffic, timed, problem.metrics, problem.tolerance / sensitivity
        )
        self._models = {place: _model_of(feed) for place, feed in feeds.items()}
        self._check_passages(timed)
        if problem.outline.differentiates and not all(e.has_slopes for e in self._models.values()):
            raise DeclinedError("the chain of a fleet has no derivatives")
        self._methods = sorted({each.name for each in self._models.values()})
        if not (is_timed or self._has_spreads or problem.outline.differentiates):
            pools = [each for each in self._models.values() if isinstance(each, Pool)]
            counts = [count for each in pools for count in each.counts]
            others = [each for each in quantities_in(network) if each not in counts]
            self.shared = problem.sweeps(counts) - problem.sweeps(others)

    def offer(self, points: Points, requests: int) -> Offer:
        values = self._problem.values_at(points)
        work, building, limit = self._work(values, FIRST_TERMS)
        too_large = np.isinf(work.operations)
        return Offer(
            method=", ".join(self._methods),
            reason="each station can be solved alone",
            operations=costs_at(values, work.operations + 30 * requests, too_large),
            building=np.where(too_large, 0, building),
            lane_bytes=200 * len(self._models) * requests,
            workspace_bytes=1e7 + 200 * np.where(too_large, 0, work.entries).max(),
            too_large=limit,
        )

    def solve(self, points: Points) -> Batch:
        inverts = bool(self._paths) or self._has_spreads
        return with_enough_terms(self._solve, points, self._problem.tolerance, inverts)

    def traced(self, points: Points) -> Batch:
        if not self._is_simple:
            return super().traced(points)
        self._problem.require_known(points)
        return self._solve(points, FIRST_TERMS)

    def _solve(self, points: Points, terms: int) -> Batch:
        values = self._problem.values_at(points)
        work, _, limit = self._work(values, terms)
        values.batch.flag(np.isinf(work.operations), Cause(Status.TOO_LARGE, f"the point {limit}"))
        values.batch.methods |= set(self._methods)
        return solved_in_blocks(self._problem, self._metrics, values, work, terms)

    def _work(self, values: Values, terms: int) -> tuple[Work, np.ndarray, str]:
        """Also what has to be built, and the limit that some lane is past."""
        self._check(values)
        with np.errstate(all="ignore"):
            sizes = [each.sizes(values) for each in self._models.values()]
            costs = {place: each.cost(values) for place, each in self._models.items()}
        operations = sum_of(each.operations for each in costs.values())
        entries = functools.reduce(
            np.maximum, (each.entries for each in costs.values()), np.ones(1)
        )
        for path in itertools.chain(*self._paths.values()):
            transform = sum_of(costs[each.place].transform for each in (*path.queues, *path.delays))
            nodes, phases = nodes_for(terms) * (transform > 0), len(path.moves) - 1
            curve = nodes * (transform + 100) + _CURVE * (phases if phases == 1 else 20 * phases)
            operations = operations + curves_for(self._request) * curve
            times = max(*map(len, self._request.places), 1)
            entries = np.maximum(entries, times * np.maximum(2 * nodes, 4))
        for place in (
            at for at, each in self._models.items() if each.feed.asks_waits and self._has_spreads
        ):
            transform, curves = costs[place].transform, curves_of_waits(self._problem)
            nodes = nodes_for(terms) * (transform > 0)
            operations = operations + curves * len(self._models[place].feed.classes) * (
                nodes * (transform + 100) + _CURVE
            )
            entries = np.maximum(entries, curves * np.maximum(nodes, 1))
        limits = (self._models[at].limit for at, e in costs.items() if np.isinf(e.operations).any())
        flat = [one for each in sizes for one in (np.full(1, len(each)), *each)]
        building = sum_of(each.building for each in costs.values())
        return Work(flat, entries, operations, self._is_simple), building, next(limits, "")

    @property
    def _is_simple(self) -> bool:
        is_closed_form = all(each.is_closed_form for each in self._models.values())
        return is_closed_form and not (self._paths or self._has_spreads)

    def _check(self, values: Values) -> None:
        values.check(self._network)
        check_shapes(self._network, values)

    def _metrics(self, sizes: Sizes, terms: int, values: Values) -> Arrays:
        """`sizes` has those of each model, after their number."""
        self._check(values)
        given = iter(sizes)
        visits = {
            place: model.solve(values, tuple(itertools.islice(given, next(given))))
            for place, model in self._models.items()
        }
        found = self._means(visits, values)
        errors = [np.zeros((1, 1)) + each.error for each in visits.values()]
        errors += [0 * time for each in visits.values() for time in each.times.values()]
        if self._paths:
            along = functools.partial(
                self._along, visits, functools.cache(_stay_of(visits)), values
            )
            durations = [
                mixture_of(key, paths, self._traffic, values, along)
                for key, paths in self._paths.items()
            ]
            found |= passage_metrics(self._problem, durations, terms)
            errors.append(found[ERROR_ESTIMATE])
        if self._has_spreads:
            waits = {
                Node(place, at): ServedWait(own.spread(), visits[place].outcomes.get(at, [1.0])[0])
                for place, model in self._models.items()
                for at in model.feed.classes
                if (own := _waiting(model, visits[place], at)).spread
            }
            found |= wait_distributions(self._problem, waits, terms)
            errors.append(found[ERROR_ESTIMATE])
        return found | {ERROR_ESTIMATE: xp.fixed(sum(errors))}

    def _means(self, visits: dict[int, Visit], values: Values) -> Arrays:
        """Only those that are asked for, since a large sweep spends its time here."""
        network, counts = self._network, self._traffic.visits(values)
        stations, classes = range(len(network.stations)), range(len(network.classes))
        rates = [values(each.arrival_rate) for each in network.classes if each.arrival_rate]
        nodes = [Node(at, own) for at, each in visits.items() for own in each.times]
        flows = {each: counts[each] * visits[each.place].admitted for each in nodes}
        times = {each: flows[each] * visits[each.place].times[each.job_class] for each in nodes}

        def table(entry: Any) -> Any:
            rows = [
                xp.atleast_2d(entry(node) if (node := Node(*each)) in flows else 0.0)
                for each in itertools.product(stations, classes)
            ]
            found = stack(rows)
            return found.reshape(len(stations), len(classes), *found.shape[1:])

        def by_class(entry: Any) -> list[Any]:
            return [
                sum((entry(each) for each in nodes if each.job_class == at), np.zeros((1, 1)))
                for at in classes
            ]

        def busy(node: Node) -> Any:
            model = self._models[node.place]
            servers = values.at_points(model.station.servers) * values(model.station.copies)
            work = rates[node.job_class] * model.mean(values, node.job_class)
            return work * visits[node.place].slowness * ending(node, 0) / servers

        def ending(node: Node, outcome: int) -> Any:
            """Of each arrival: the visits that are served, or with `outcome` 1 abandoned."""
            shares = visits[node.place].outcomes.get(node.job_class)
            return (
                flows[node] * (shares[outcome] if shares else 0.0)
                if shares or outcome
                else flows[node]
            )

        def waiting(node: Node) -> Waiting:
            return _waiting(self._models[node.place], visits[node.place], node.job_class)

        lost = by_class(lambda node: counts[node] * visits[node.place].rejected)
        admitted = [self._admitted(at, visits, values) for at in classes]
        per_job = [1 / xp.where(each > 0, each, np.nan) for each in admitted]
        formulas = {
            "throughput": lambda: table(lambda node: rates[node.job_class] * ending(node, 0)),
            "abandonment_rate": lambda: table(lambda node: rates[node.job_class] * ending(node, 1)),
            "goodput": lambda: stack(
                [
                    rate * (admitted[at] - left)
                    for at, (rate, left) in enumerate(
                        zip(rates, by_class(lambda node: ending(node, 1)), strict=True)
                    )
                ]
            ),
            "waiting_time": lambda: table(lambda node: waiting(node).mean),
            "wait_probability": lambda: table(lambda node: waiting(node).chance),
            "queue_length": lambda: table(lambda node: rates[node.job_class] * times[node]),
            "utilization": lambda: table(busy),
            "residence_time": lambda: table(times.get) * stack(per_job),
            "system_throughput": lambda: stack(list(map(xp.multiply, rates, admitted))),
            "response_time": lambda: stack(list(map(xp.multiply, by_class(times.get), per_job))),
            "loss_rate": lambda: stack(list(map(xp.multiply, rates, lost))),
            "availability": lambda: stack(
                [xp.atleast_2d(visits.get(at, Visit({})).availability) for at in stations]
            ),
            "rejection_probability": lambda: table(
                lambda node: (
                    visits[node.place].rejected * (rates[node.job_class] * counts[node] > 0)
                )
            ),
        }
        return {name: formulas[name]() for name in self._problem.metrics if name in formulas}

    def _admitted(self, job_class: int, visits: dict[int, Visit], values: Values) -> Any:
        """The share of its arrivals. It is a sum, since nearly all may be lost."""
        first = [
            self._traffic.chance(move, route, values) * visits.get(route[-1], Visit({})).admitted
            for move, route in self._traffic.routes
            if move.origin == (SOURCE, job_class)
        ]
        return sum(first, np.zeros((1, 1)))

    def _along(
        self, visits: dict[int, Visit], stay: Any, values: Values, path: Path
    ) -> tuple[Any, Duration]:
        start = path.moves[0]
        rate = self._network.classes[start.move.origin.job_class].arrival_rate
        assert rate is not None and start.visit is not None
        stays = [stay(each.place, each.job_class) for each in (*path.queues, *path.delays)]
        return values(rate) * visits[start.visit.place].admitted, sum_of_durations(stays)

    def _check_passages(self, timed: dict[int, int]) -> None:
        flows = self._traffic.flows
        for place in timed:
            station = self._network.stations[place]
            following = [target for origin, target in flows if origin == place]
            if not (is_in_order(station) or station.is_delay) and place in reached(
                following, flows
            ):
                raise DeclinedError(f"jobs that come back to {station.name!r} can overtake there")
            is_added = any(len(each.moves) > 2 for own in self._paths.values() for each in own)
            is_plain = self._models[place].has_plain_stay
            if not is_plain and (is_added or self._problem.outline.differentiates):
                raise DeclinedError(f"a stay at {station.name!r} is known only by itself")
            is_constant = any(each.type == "deterministic" for each in station.shapes)
            is_mixed = any(each[1:] for each in self._paths.values())
            if is_constant and is_mixed and self._problem.outline.differentiates:
                raise DeclinedError("a quantile of several constant times has no derivative here")


def _with_single_servers(problem: Problem, network: Network) -> Network:
    """A parameter that is 1 throughout the sweep is as good as the number."""
    values, stations = problem.values_at(Points({}, (1, 1))), list(network.stations)
    for at, station in enumerate(stations):
        servers = station.servers
        is_fixed = servers.constant is None and not (problem.sweeps(servers) or station.admissions)
        if is_fixed and values(servers) == 1 and not values.batch.failed.any():
            one = derived(1.0, [], servers.key, servers.domain)
            stations[at] = dataclasses.replace(station, servers=one)
    return dataclasses.replace(network, stations=tuple(stations))


def _waiting(model: StationModel, visit: Visit, job_class: int) -> Waiting:
    if not model.feed.asks_waits:
        return Waiting(0.0, 0.0)
    assert visit.waiting is not None
    return visit.waiting(job_class)


def _stay_of(visits: dict[int, Visit]) -> Any:
    def stay(place: int, job_class: int) -> Duration:
        own = visits[place].stay
        assert own is not None
        return own(job_class)

    return stay


def _model_of(feed: Feed) -> StationModel:
    for model in [Fleet] if feed.chooser else MODELS:
        if model.covers(feed):
            return model(feed)
    asked = "means" if feed.timed is None else "times"
    raise DeclinedError(f"no formula gives the {asked} at {feed.station.name!r}")
