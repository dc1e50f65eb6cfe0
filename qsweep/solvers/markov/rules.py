"""The transitions of a network: arrivals, what stations do, and transfers."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from qsweep.dynamics.disciplines import NO_FORK, Job, Undefined, speed_with
from qsweep.model.network import JOBS, SOURCE, Chain, Move, MovePattern, Network, Node, Transfer
from qsweep.model.quantities import Quantity
from qsweep.runtime.values import Values
from qsweep.solvers.markov.factors import ONE, Factors
from qsweep.solvers.markov.sending import Sender, Sent
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.station_states import NO_JOB
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.transitions import Transitions

# The names of tallies. Those of a whole class have station 0.
DEPARTED, COMPLETED, LOST, CUT, OUT_OF_BOUNDS = (
    "departed",
    "completed",
    "lost",
    "cut",
    "out of bounds",
)
ADMITTED, REJECTED, REPEATED, STARTED = "admitted", "rejected", "repeated", "started"


class Rules:
    _spare_columns = 0

    def __init__(
        self,
        network: Network,
        structure: Structure,
        level: int,
        ignored: frozenset[int],
        factors: Factors,
        start: MovePattern | None = None,
    ) -> None:
        """`level` is the most open jobs; arrivals beyond it are cut off.

        Moves that match `start` are tallied by the place where the job lands.
        """
        self._start = start
        self.layout = StateLayout(network, structure, factors, self._spare_columns)
        self.sender = Sender(self.layout, structure, ignored, factors)
        self._network = network
        self._structure = structure
        self._level = level
        self._stations = [i for i in range(len(network.stations)) if i not in ignored]
        self._rejecting = {i for i, each in enumerate(network.stations) if each.admissions}
        self._factors = factors
        self._rows: dict[Node, list[Move]] = defaultdict(list)
        for move in network.moves:
            self._rows[move.origin].append(move)

    def transitions(self, states: np.ndarray) -> Iterator[Transitions]:
        """Every transition out of `states`, those that change nothing included."""
        return self._from(Transitions(np.arange(len(states)), states, np.ones(len(states))))

    def canonical(self, states: np.ndarray) -> np.ndarray:
        """One row for all that are the same state."""
        return self.layout.canonical(states)

    def _from(self, transitions: Transitions) -> Iterator[Transitions]:
        if chains := [chain for chain in self._network.chains if chain.is_open]:
            yield from self._arrivals(transitions, chains)
        for station in self._stations:
            yield from self._events(transitions, station)
        for transfer in self._network.transfers:
            for ends in (transfer.between, transfer.between[::-1]):
                yield from self._transfers(transitions, transfer, *ends)

    def _arrivals(self, transitions: Transitions, chains: list[Chain]) -> Iterator[Transitions]:
        jobs = self.layout.whole_jobs(transitions.state)
        transitions = transitions.noting(cut=self.layout.open_jobs(jobs) >= self._level)
        for chain in chains:
            own = jobs[:, list(chain.classes)].sum(axis=1).astype(int)
            for index in chain.classes:
                job_class = self._network.classes[index]
                if not (rate := job_class.arrival_rate) or not job_class.may_have_jobs:
                    continue
                counts = own * (JOBS in rate.expression.names)
                factor = self._factors.by_count((_arrival_rate, rate), counts)
                arriving = transitions.times(factor)
                comes = self._factors.matter(factor)
                if job_class.limit:
                    over = own >= self._structure.of(job_class.limit)
                    yield arriving[comes & over].counting((LOST, 0, index))
                    comes = comes & ~over
                for sent, taken in self._follow(arriving[comes], Node(SOURCE, index)):
                    if not taken:
                        yield sent.counting((LOST, 0, index))
                        continue
                    cut = sent[sent.notes["cut"]]
                    yield dataclasses.replace(cut, state=transitions.state[cut.origin]).counting(
                        (CUT, 0, 0)
                    )
                    yield sent[~sent.notes["cut"]].counting((COMPLETED, 0, index))

    def _events(self, transitions: Transitions, station: int) -> Iterator[Transitions]:
        layout, table = self.layout, self.layout.tables[station]
        copies = layout.at(transitions.state, station)
        alike = np.ones(copies.shape, int)
        if station in layout.lumped:
            # Of equal copies only the first acts, for all of them.
            for copy in reversed(range(1, copies.shape[1])):
                same = copies[:, copy] == copies[:, copy - 1]
                alike[same, copy - 1] += alike[same, copy]
                alike[same, copy] = 0
        index, copy_index = np.nonzero(alike)
        columns = layout.columns[station].start + copy_index
        outcomes = table.events(copies[index, copy_index])
        acting = transitions[index].weighted(alike[index, copy_index]).noting(column=columns)
        done = acting.after(outcomes, columns).noting(
            job=outcomes.job, otherwise=outcomes.otherwise
        )

        for group in (each for each in self._network.groups if station in each.stations):
            jobs = (
                layout.present(transitions.state, group.stations)
                .sum(axis=1)
                .astype(int)[done.origin]
            )
            speeds = self._factors.by_count((speed_with, group.speed), np.maximum(jobs, 1))
            done = done.times(np.where(outcomes.serves, speeds, ONE))

        yield done[outcomes.job == NO_JOB]
        for leaving, job in self._by_kind(done[outcomes.job != NO_JOB]):
            job_class, fork = job.job_class, job.fork
            departure = (DEPARTED, station, job_class)
            if fork != NO_FORK:
                waits = self._has_siblings(leaving, fork)
                yield leaving[waits].counting(departure, *self._completion(station, job_class))
                leaving = self._joined(leaving[~waits])
            task_done = self._completion(station, job_class) if fork != NO_FORK else ()
            origin = Node(station if fork == NO_FORK else fork, job_class)
            for sent, taken in self._follow(leaving, origin, job.tagged):
                if taken:
                    yield sent.counting(departure, *task_done)
                else:
                    again = self._served_again(sent, transitions.state, station)
                    yield again.counting((REPEATED, station, job_class))

    def _follow(self, transitions: Transitions, origin: Node, tagged: bool = False) -> Sent:
        job_class = self._network.classes[origin.job_class]
        for move in self._rows[origin]:
            factor = self._factors.product(((Values.__call__, move.probability),))
            if not self._factors.matter(factor):
                continue
            tallies = self._completion(*origin)
            if job_class.population and move in job_class.reference_moves:
                tallies = ((COMPLETED, 0, origin.job_class),)
            for sent, taken in self._move(transitions.times(factor), move, tagged):
                landing = sent.route[-1]
                if landing in self._rejecting:
                    outcome = ADMITTED if taken else REJECTED
                    sent = sent.counting((outcome, landing, move.target.job_class))
                if taken:
                    for dispatcher in sent.route[1:-1]:
                        sent = sent.counting(*self._completion(dispatcher, move.target.job_class))
                    if self._start and self._start.matches(sent.route, move.target.job_class):
                        sent = sent.counting((STARTED, landing, 0))
                yield sent.counting(*tallies) if taken else sent, taken

    def _move(self, transitions: Transitions, move: Move, tagged: bool) -> Sent:
        place, job_class = move.target
        return self.sender.send(
            transitions.passing(move.origin.place), place, Job(job_class, tagged=tagged)
        )

    def _transfer(self, transitions: Transitions, station: int, job: Job) -> Iterator[Transitions]:
        columns = np.full(len(transitions), self.layout.columns[station].start)
        return (
            sent for sent, taken in self.sender.enter(transitions, station, columns, job) if taken
        )

    def _completion(self, place: int, index: int) -> tuple[tuple[str, int, int], ...]:
        """What any departure from the place counts as."""
        job_class = self._network.classes[index]
        counts = job_class.population and job_class.reference == place
        return ((COMPLETED, 0, index),) if counts and not job_class.reference_moves else ()

    def _served_again(
        self, transitions: Transitions, origins: np.ndarray, station: int
    ) -> Transitions:
        """Back to where the paths began, but for dispatchers' turns and the job's place in line."""
        stations = self.layout.columns[-1].stop
        state = np.concatenate(
            [origins[transitions.origin, :stations], transitions.state[:, stations:]], axis=1
        )
        outcomes = self.layout.tables[station].serve_again(transitions.notes["otherwise"])
        return dataclasses.replace(transitions, state=state).after(
            outcomes, transitions.notes["column"]
        )

    def _transfers(
        self, transitions: Transitions, transfer: Transfer, longer: int, shorter: int
    ) -> Iterator[Transitions]:
        layout = self.layout
        factor = self._factors.product(((Values.__call__, transfer.rate),))
        lengths = [
            layout.present(transitions.state, [end]).sum(axis=1) for end in (longer, shorter)
        ]
        transitions = transitions[
            (lengths[0] - lengths[1] >= self._structure.of(transfer.gap))
            & self._factors.matter(factor)
        ]
        columns = np.full(len(transitions), layout.columns[longer].start)
        outcomes = layout.tables[longer].give_up(transitions.read(columns))
        moving = transitions.after(outcomes, columns).times(factor).noting(job=outcomes.job)
        for each, job in self._by_kind(moving):
            yield from self._transfer(each, shorter, job)

    def _by_kind(self, transitions: Transitions) -> Iterator[tuple[Transitions, Job]]:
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
                table = self.layout.tables[station]
                transitions.state[:, column] = table.renumber(
                    transitions.state[:, column], transitions.notes["job"]
                )
        return transitions


def _arrival_rate(values: Values, rate: Quantity, jobs: np.ndarray) -> Undefined:
    found = values.against_jobs(rate, jobs)
    return Undefined(found, f"{rate.key} is negative or undefined for some n")
