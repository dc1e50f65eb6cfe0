"""Any Markov chain through time. Its cap on the open jobs rises until next to none pass it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from qsweep.dynamics.routing import with_routing
from qsweep.model import keys
from qsweep.model.errors import DeclinedError, Obstacle
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import NO_ROOM, Batch, Cause, Points, Status
from qsweep.runtime.values import Values, sum_of
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.markov import limits
from qsweep.solvers.markov.conditions import check_mixture
from qsweep.solvers.markov.counting import HUGE, Counter
from qsweep.solvers.markov.forecast import TRANSITION, roughly
from qsweep.solvers.markov.initial_states import NoRoomError
from qsweep.solvers.markov.measures import Measures
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.markov.structure import Structure, structures
from qsweep.solvers.markov.truncation import most_open_jobs
from qsweep.solvers.timelines.epoch_chains import epoch_chains
from qsweep.solvers.timelines.epochs import (
    METHOD,
    MOST_ENTRIES,
    TOO_LONG,
    UNSETTLED,
    durations,
    follow,
)

_LANES, _COMPILING, _ROOM = 16, 1e9, 24


class ChainTimeline(Solver):
    understands = (
        (MarkovSolver.understands | keys.TIMELINE)
        - keys.DERIVATIVES
        - keys.OPTIMAL_DISPATCHING
        - {"waiting_time"}
    )
    subject = "a Markov chain through time"
    advice: ClassVar = {**MarkovSolver.advice, "derivatives": "sweep or list the values"}
    truncates = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        check_mixture(problem.network)
        self._network, self._visits = with_routing(
            problem.network, Obstacle("timeline", "a timeline follows the jobs", "")
        )
        assert self._network.timeline is not None
        self._timeline = timeline = self._network.timeline
        changing = problem._replace(swept=frozenset(timeline.changes))
        for at, station in enumerate(self._network.stations):
            is_plain = station.discipline == "fcfs" and not (
                station.shapes or station.patience_distribution
            )
            if station.patience and changing.sweeps(station.servers) and not is_plain:
                raise DeclinedError(
                    f"{self.subject} does not cover this patience with changing servers",
                    f"stations.{station.name}.patience",
                )
            if any(e.accept for e in station.admissions) and any(
                n.place == at for n, _ in timeline.initial
            ):
                raise DeclinedError(
                    f"{self.subject} starts no jobs at a station with accept",
                    f"stations.{station.name}.accept",
                )

    def offer(self, points: Points, requests: int) -> Offer:
        epochs = self._problem.epochs(points)
        states, entries = np.zeros((2, points.shape[1]))
        for own, lanes in self._groups(epochs).items():
            level, steps = self._level(own, epochs, lanes), self._steps(epochs)[lanes]
            try:
                limits.check_structure(self._network, own[0], level)
                count = Counter(self._network, own[0], frozenset()).count(
                    level, (np.inf,) * len(self._network.stations)
                )
                states[lanes], entries[lanes] = (
                    count.states,
                    (2 * count.moves * count.states + 1000) * steps,
                )
            except TooLargeError:
                states[lanes] = HUGE
        is_wide = (states > limits.MOST_STATES) | (states * len(epochs) > 4 * limits.MOST_STATES)
        limit = (
            f"has a Markov chain of about {roughly(states.max())} states in each epoch; "
            "use fewer jobs or stations"
        )
        return Offer(
            METHOD,
            f"a chain of about {roughly(states.max())} states in each epoch",
            costs_at(epochs[0], entries, is_wide | (entries > MOST_ENTRIES)),
            building=np.where(is_wide, 0, (10 * TRANSITION * states + 2e7) * len(epochs)),
            compiling=_COMPILING,
            workspace_bytes=200 * _LANES * len(epochs) * states[~is_wide].max(initial=0),
            too_large=limit if is_wide.any() else TOO_LONG * bool((entries > MOST_ENTRIES).any()),
        )

    def solve(self, points: Points) -> Batch:
        epochs = self._problem.epochs(points)
        batch = epochs[0].batch
        batch.methods.add(METHOD)
        for own, members in self._groups(epochs).items():
            for lanes in np.split(members, range(_LANES, len(members), _LANES)):
                level = self._level(own, epochs, lanes)
                while lanes.size:
                    part = self._solved(own, level, points.take(1, lanes))
                    batch.replace(1, lanes, part)
                    error = part.metrics.get(ERROR_ESTIMATE, np.zeros(part.shape))
                    lanes, level = (
                        lanes[((error > self._problem.tolerance) & ~part.failed)[0]],
                        level + level // 2 + 8,
                    )
        return batch

    def _groups(self, epochs: Sequence[Values]) -> dict[tuple[Structure, ...], np.ndarray]:
        """The good lanes by their structure in each epoch."""
        by_lane, groups = defaultdict(list), defaultdict(list)
        for values in epochs:
            for structure, lanes in structures(self._network, values):
                for lane in lanes.tolist():
                    by_lane[lane].append(structure)
        for lane in np.flatnonzero(~epochs[0].batch.failed[0]).tolist():
            groups[tuple(by_lane[lane])].append(lane)
        return {own: np.array(lanes) for own, lanes in groups.items()}

    def _level(self, own: Sequence[Structure], epochs: Sequence[Values], lanes: np.ndarray) -> int:
        """A guess: the first jobs, those that the busiest epoch keeps in service, and some room."""
        network = self._network
        first = sum(
            own[0].of(each)
            for node, each in self._timeline.initial
            if not network.classes[node.job_class].population
        )
        if not any(each.is_open for each in network.chains):
            return 0
        busy = max(
            float((np.zeros(each.batch.shape[1]) + self._flows(each)[1])[lanes].max())
            for each in epochs
        )
        room = max(first, *(most_open_jobs(network, each) for each in own)) + 1
        return int(
            min(
                first + busy + 7 * np.sqrt(busy) + _ROOM,
                max(room, first + 1),
                2 * limits.MOST_LEVEL,
            )
        )

    def _flows(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Roughly: the rate of all events, and the open jobs in service."""
        network, rate, busy = self._network, np.zeros(1), np.zeros(1)
        for index, each in enumerate(network.classes):
            services = [values.service_rate(network.stations[at], index) for at in each.stations]
            if each.arrival_rate:
                arrival = np.nan_to_num(
                    values.against_jobs(each.arrival_rate, np.zeros(1))[0], posinf=0
                )
                own = arrival * sum_of(1 / service for service in services)
                rate, busy = rate + 3 * arrival + sum_of(services), busy + own
            elif each.population:
                rate = rate + values(each.population) * sum_of(services) / len(services)
        return rate, busy

    def _steps(self, epochs: Sequence[Values]) -> np.ndarray:
        spans = zip(epochs, durations(self._timeline), strict=True)
        steps = sum_of(self._flows(values)[0] * span + 30 for values, span in spans) + np.zeros(
            epochs[0].batch.shape[1]
        )
        return steps * (5 if self._timeline.period else 1)

    def _solved(self, own: Sequence[Structure], level: int, points: Points) -> Batch:
        problem, timeline = self._problem, self._timeline
        epochs = problem.epochs(points)
        batch, tolerance = epochs[0].batch, max(problem.tolerance / (level + 1), 1e-13)
        try:
            chains = epoch_chains(self._network, own, level, epochs)
            generators = [each.generator() for each in chains]
            spans = zip(generators, durations(timeline), strict=True)
            if (
                sum(each.sources.size * each.leaving.max() * span for each, span in spans)
                > MOST_ENTRIES
            ):
                raise TooLargeError("too many steps")
        except (NoRoomError, TooLargeError) as error:
            too_large = Cause(Status.TOO_LARGE, f"the timeline needs a Markov chain with {error}")
            batch.flag(np.ones(1, bool), NO_ROOM if isinstance(error, NoRoomError) else too_large)
            return batch
        start = chains[0].after(chains[0].begun, np.ones((1, points.shape[1])))
        found = follow(
            timeline,
            start,
            generators,
            lambda at, now: chains[at].after(chains[at].entered, now),
            tolerance,
        )
        measures, by_clock = [Measures(each.chain, self._visits) for each in chains], []
        for each, values in zip(chains, epochs, strict=True):
            for message, undefined in each.terms.undefined.items():
                values.invalid(undefined.any(axis=0), message)
        for time, distribution in zip(timeline.clock, found.distributions, strict=True):
            at = timeline.epoch_at(time)
            totals = measures[at].totals(distribution, chains[at].terms.values)
            with np.errstate(all="ignore"):
                means = measures[at].means(totals, epochs[at], problem.metrics)
            by_clock.append(means | measures[at].distributions(distribution, problem))
        batch.metrics = {
            name: np.stack([each[name] for each in by_clock])[..., None, :]
            for name in problem.metrics
            if name in by_clock[0]
        }
        is_rough = (found.error > tolerance) & (level > 0)
        batch.flag(~found.is_settled & ~is_rough, UNSETTLED)
        batch.metrics[ERROR_ESTIMATE] = np.where(
            is_rough, np.inf, np.minimum(found.error, tolerance)
        )[None]
        return batch
