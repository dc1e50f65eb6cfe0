"""A job's move from a station or from outside, with all that it counts as and can end in."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from qsweep.dynamics.atoms import value_of
from qsweep.dynamics.disciplines import Discipline
from qsweep.dynamics.station_state import NO_FORK, Job
from qsweep.model.network import SINK, SOURCE, Move, MovePattern, Node, Route
from qsweep.solvers.markov import tallies
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.held_up import NOWHERE, HeldUp
from qsweep.solvers.markov.sending import Sender, Sent
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.tallies import Tally
from qsweep.solvers.markov.transitions import Transitions, Way

# Sends a job on from where some paths have it.
Sending = Callable[[Transitions, Job], Sent]


class Mover:
    def __init__(
        self, layout: StateLayout, sender: Sender, factors: Factors, start: MovePattern | None
    ) -> None:
        """Moves that match `start` are tallied by the place where the job lands."""
        self.layout, self.sender, self._factors, self._start = layout, sender, factors, start
        self._network = layout.network
        self._rows: dict[Node, list[Move]] = defaultdict(list)
        for move in self._network.moves:
            self._rows[move.origin].append(move)

    def follow(self, transitions: Transitions, origin: Node, tagged: bool = False) -> Sent:
        pools = self._network.pools_needed(origin.place)
        for move in self._rows[origin]:
            factor = self._factors.product(((value_of, move.probability),))
            if self._factors.matter(factor):
                own = transitions.times(factor).setting_out(pools, (origin.place,), move=move)
                yield from self.go(
                    own, move.target.place, Job(move.target.job_class, tagged=tagged)
                )

    def go(self, transitions: Transitions, place: int, job: Job, has_copy: bool = False) -> Sent:
        send = functools.partial(self._send, place, has_copy)
        for sent, taken in self._sent(transitions, job, send):
            yield sent.counting(*self._tallies(sent, taken, job.job_class)), taken

    def depart(
        self, transitions: Transitions, station: int, job: Job, origins: np.ndarray
    ) -> Iterator[Transitions]:
        """The paths note the `column` and the `job`, and the state there `otherwise`."""
        departure: tuple[Tally, ...] = ((tallies.DEPARTED, station, job.job_class),)
        if job.fork != NO_FORK:
            departure += self._completion(station, job.job_class)
            waits = self._has_siblings(transitions, job.fork)
            yield transitions[waits].counting(*departure)
            transitions = self._joined(transitions[~waits])
        origin = Node(station if job.fork == NO_FORK else job.fork, job.job_class)
        for sent, taken in self.follow(transitions, origin, job.tagged):
            if taken:
                yield sent.counting(*departure)
            elif sent.way.rule == "drop":
                yield from self.drop(sent.counting(*departure), self._arriving(sent, job))
            elif sent.way.rule == "block":
                yield from self._blocked(sent, station, job)
            else:
                again = self._back(
                    sent, station, Discipline.rejoin, origins if job.fork != NO_FORK else None
                )
                yield again.counting((tallies.REPEATED, station, job.job_class))

    def shut_out(
        self, transitions: Transitions, job: Job, at: int = NOWHERE, served: Job | None = None
    ) -> Iterator[Transitions]:
        """Put a job in the line of the copy that has refused it."""
        way = transitions.way
        entry = HeldUp(job, transitions.route, Way(way.move, way.done, way.held), at, served)
        for own, column in transitions.by_value(transitions.notes["entering"]):
            line = self.layout.blocked[column]
            yield own.with_column(line, self.layout.lines.add(own.state[:, line], entry))

    def drop(self, transitions: Transitions, job: Job) -> Iterator[Transitions]:
        dropped = tallies.DROPPED, transitions.way.refuser, job.job_class
        return self.give_up(transitions.counting(dropped), job)

    def give_up(self, transitions: Transitions, job: Job) -> Iterator[Transitions]:
        """It gives back its pools, and a closed job returns home."""
        transitions = self.sender.holding(transitions.going(wanted=frozenset()), job)
        if not (home := self._network.homes[job.job_class]):
            return iter([transitions])
        sent = self.sender.send(transitions.setting_out(()), home.place, Job(home.job_class))
        return (each for each, _ in sent)

    def transfer(self, transitions: Transitions, station: int, job: Job) -> Iterator[Transitions]:
        columns = np.full(len(transitions), self.layout.columns[station].start)
        return (
            sent for sent, taken in self.sender.enter(transitions, station, columns, job) if taken
        )

    def landing(self, route: Route) -> int:
        """A job that waits for a pool at a dispatcher counts as at the first station behind it."""
        is_waiting = 0 <= route[-1] - len(self._network.stations) < len(self._network.dispatchers)
        return min(self._network.stations_behind(route[-1])) if is_waiting else route[-1]

    def _sent(self, transitions: Transitions, job: Job, send: Sending) -> Sent:
        return send(transitions, job)

    def _send(self, place: int, has_copy: bool, transitions: Transitions, job: Job) -> Sent:
        return self.sender.send(transitions, place, job, has_copy)

    def _tallies(self, sent: Transitions, taken: bool, job_class: int) -> Iterator[Tally]:
        network, way, route = self._network, sent.way, sent.route
        landing, home = route[-1], network.homes[job_class]
        if (
            way.is_tested
            and 0 <= landing < len(network.stations)
            and network.stations[landing].admissions
        ):
            yield tallies.ADMITTED if taken else tallies.REJECTED, landing, job_class
        if way.move and (taken or (way.rule == "drop" and route[0] != SOURCE)):
            origin = way.move.origin
            own = network.classes[origin.job_class]
            if own.population and way.move in own.reference_moves:
                yield tallies.COMPLETED, 0, origin.job_class
            yield from self._completion(*origin)
        if not taken:
            return
        for dispatcher in route[max(way.done - 1, 1) : -1]:
            yield from self._completion(dispatcher, job_class)
        if len(route) > way.done and landing == (home.place if home else SINK):
            yield tallies.FINISHED, 0, job_class
        if self._start and self._start.is_new_on(route, way.done, job_class):
            yield tallies.STARTED, self.landing(route), 0

    def _completion(self, place: int, index: int) -> tuple[Tally, ...]:
        """What any departure from the place counts as."""
        return ((tallies.COMPLETED, 0, index),) * (self._network.counted_at(index) == place)

    def _arriving(self, transitions: Transitions, job: Job) -> Job:
        assert transitions.way.move is not None
        return Job(transitions.way.move.target.job_class, tagged=job.tagged)

    def _blocked(self, transitions: Transitions, station: int, job: Job) -> Iterator[Transitions]:
        held = self._back(transitions, station, Discipline.block)
        for own, column in held.by_value(held.notes["column"]):
            yield from self.shut_out(own, self._arriving(own, job), column, job)

    def _back(
        self,
        transitions: Transitions,
        station: int,
        rule: Callable,
        origins: np.ndarray | None = None,
    ) -> Transitions:
        """The job has not left after all. A fork's other tasks are as at the `origins` again."""
        notes, stations = transitions.notes, self.layout.columns[-1].stop
        if origins is not None:
            parts = origins[transitions.origin, :stations], transitions.state[:, stations:]
            transitions = dataclasses.replace(transitions, state=np.concatenate(parts, axis=1))
        table = self.layout.tables[station]
        outcomes = table.apply(rule, notes["otherwise"], notes["job"], is_unsettled=True)
        return transitions.after(outcomes, notes["column"])

    def by_kind(self, transitions: Transitions) -> Iterator[tuple[Transitions, Job]]:
        """The paths by the job that they note, apart from its rank, which they note instead."""
        distinct, position = np.unique(transitions.notes["job"], return_inverse=True)
        jobs = [self.layout.jobs.items[each] for each in distinct]
        transitions = transitions.noting(rank=np.array([job.rank for job in jobs], int)[position])
        kinds = [job._replace(rank=0) for job in jobs]
        for kind in sorted(set(kinds)):
            yield transitions[np.array([each == kind for each in kinds])[position]], kind

    def _has_siblings(self, transitions: Transitions, fork: int) -> np.ndarray:
        ranks = self.layout.ranks(transitions.state, fork) >> transitions.notes["rank"].astype(
            object
        )
        return (ranks & 1).astype(bool)

    def _joined(self, transitions: Transitions) -> Transitions:
        for station in self.layout.task_stations:
            for column in self.layout.columns[station]:
                transitions.state[:, column] = (
                    self.layout.tables[station]
                    .apply(
                        Discipline.renumber, transitions.state[:, column], transitions.notes["job"]
                    )
                    .state
                )
        return transitions
