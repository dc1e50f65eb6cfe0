"""The transitions of a network: arrivals, what stations do, and transfers."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from qsweep.dynamics.atoms import Undefined, speed_with, value_of
from qsweep.dynamics.disciplines import Discipline, Kind
from qsweep.model.network import JOBS, SOURCE, Chain, MovePattern, Network, Node, Transfer
from qsweep.model.quantities import Quantity
from qsweep.runtime.values import Values
from qsweep.solvers.markov.factors import ONE, Factors
from qsweep.solvers.markov.follow_ups import FollowUps
from qsweep.solvers.markov.moves import Mover
from qsweep.solvers.markov.sending import Sender
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.station_states import NO_JOB
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.tallies import (
    ABANDONED,
    COMPLETED,
    CUT,
    HELD_UP,
    JOINED,
    LET_IN,
    LOST,
    WORKING,
)
from qsweep.solvers.markov.transitions import Transitions, combined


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
        tracks_waits: bool = False,
    ) -> None:
        """`level` is the most open jobs; arrivals beyond it are cut off."""
        self.layout = StateLayout(network, structure, factors, tracks_waits, self._spare_columns)
        self.sender = Sender(self.layout, structure, ignored, factors)
        self._mover = self._mover_for(factors, start)
        self._follow_ups = FollowUps(self._mover, structure)
        self._network = network
        self._structure = structure
        self._level = level
        self._stations = [i for i in range(len(network.stations)) if i not in ignored]
        self._factors = factors

    def transitions(self, states: np.ndarray) -> Iterator[Transitions]:
        """Every transition out of `states`, those that change nothing included."""
        return self._follow_ups.aged(self._from(states))

    def restaffed(self, states: np.ndarray) -> list[Transitions]:
        """What becomes of states of another epoch, whose numbers of servers may differ."""
        paths = Transitions(np.arange(len(states)), states, np.ones(len(states)))
        for column, at in enumerate(self.layout.station_of):
            outcomes = self.layout.tables[at].apply(Discipline.restaff, paths.state[:, column])
            paths = paths.after(outcomes, np.full(len(paths), column))
        return self.settled([paths])

    def settled(self, paths: list[Transitions]) -> list[Transitions]:
        """With all done that is under way."""
        return list(filter(len, self._follow_ups.aged(self._follow_ups.completed(paths))))

    def canonical(self, states: np.ndarray) -> np.ndarray:
        """One row for all that are the same state."""
        return self.layout.canonical(states)

    def _mover_for(self, factors: Factors, start: MovePattern | None) -> Mover:
        return Mover(self.layout, self.sender, factors, start)

    def _from(self, states: np.ndarray) -> Iterator[Transitions]:
        paths = Transitions(np.arange(len(states)), states, np.ones(len(states)))
        return self._follow_ups.completed(self._first_steps(paths))

    def _first_steps(self, transitions: Transitions) -> Iterator[Transitions]:
        for chain in (each for each in self._network.chains if each.is_open):
            jobs = self.layout.whole_jobs(transitions.state)
            for index in chain.classes:
                yield from self._arrivals(transitions, jobs, chain, index)
        for station in self._stations:
            yield from self._events(transitions, station)
        for transfer in self._network.transfers:
            for ends in (transfer.between, transfer.between[::-1]):
                yield from self._transfers(transitions, transfer, *ends)

    def _arrivals(
        self, transitions: Transitions, jobs: np.ndarray, chain: Chain, index: int
    ) -> Iterator[Transitions]:
        job_class, column = self._network.classes[index], self.layout.gaps.get(index)
        if not (rate := job_class.arrival_rate) or not job_class.may_have_jobs:
            return
        counts = jobs[:, list(chain.classes)].sum(axis=1).astype(int) * (
            JOBS in rate.expression.names
        )
        transitions = transitions.noting(pace=self._factors.by_count((_arrival_rate, rate), counts))
        arriving = []
        for own, state in (
            [(transitions, 0)]
            if column is None
            else transitions.by_value(transitions.state[:, column])
        ):
            paced = own.times(own.notes["pace"])[self._factors.matter(own.notes["pace"])]
            for to, atoms, is_paced, arrives in self.layout.arrivals[index].steps(state):
                if self._factors.matter(factor := self._factors.product(atoms)):
                    step = (paced if is_paced else own).times(factor)
                    step = step if column is None else step.with_column(column, to)
                    if arrives:
                        arriving.append(step)
                    else:
                        yield step
        together = self._structure.of(job_class.arrival_batch) if job_class.arrival_batch else 1
        for earlier in range(together):
            arriving = [
                each
                for own in (combined(arriving) if earlier else arriving)
                for each in self._arrive(
                    own,
                    self.layout.whole_jobs(own.state) if earlier else jobs[own.origin],
                    chain,
                    index,
                )
            ]
        yield from arriving

    def _arrive(
        self, transitions: Transitions, jobs: np.ndarray, chain: Chain, index: int
    ) -> Iterator[Transitions]:
        before, is_cut = transitions.state, self.layout.open_jobs(jobs) >= self._level
        transitions = transitions.noting(path=np.arange(len(before)))
        if limit := self._network.classes[index].limit:
            over = jobs[:, list(chain.classes)].sum(axis=1) >= self._structure.of(limit)
            yield transitions[over].counting((LOST, 0, index))
            transitions = transitions[~over]
        for sent, taken in self._mover.follow(transitions, Node(SOURCE, index)):
            if not taken:
                yield sent.counting((LOST, 0, index))
                continue
            cut = sent[is_cut[sent.notes["path"]]]
            kept = tuple(each for each in cut.tallies if each[0] not in (LET_IN, HELD_UP, JOINED))
            cut = dataclasses.replace(cut, state=before[cut.notes["path"]], tallies=kept)
            yield cut.counting((CUT, 0, 0))
            yield sent[~is_cut[sent.notes["path"]]].counting((COMPLETED, 0, index))

    def _events(self, transitions: Transitions, station: int) -> Iterator[Transitions]:
        layout, table, mover = self.layout, self.layout.tables[station], self._mover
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
        outcomes = table.apply(Discipline.events, copies[index, copy_index])
        acting = transitions[index].weighted(alike[index, copy_index]).noting(column=columns)
        done = acting.after(outcomes, columns).noting(
            job=outcomes.job, otherwise=outcomes.otherwise
        )

        for group in (each for each in self._network.groups if station in each.stations):
            jobs = layout.present(transitions.state, group.stations).sum(axis=1).astype(int)
            speeds = self._factors.by_count(
                (speed_with, group.speed), np.maximum(jobs[done.origin], 1)
            )
            done = done.times(np.where(outcomes.kind == Kind.SERVES, speeds, ONE))

        has_job = outcomes.job != NO_JOB
        yield done[~has_job]
        for alike_paths, kind in done[has_job].by_value(outcomes.kind[has_job]):
            for own, job in mover.by_kind(alike_paths):
                if kind == Kind.SERVES:
                    yield from mover.depart(own, station, job, transitions.state)
                elif kind == Kind.WORKS:
                    yield own.counting((WORKING, station, job.job_class))
                else:
                    gone = own.counting((ABANDONED, station, job.job_class))
                    yield from mover.give_up(
                        gone.setting_out(self._network.pools_needed(station)), job
                    )

    def _transfers(
        self, transitions: Transitions, transfer: Transfer, longer: int, shorter: int
    ) -> Iterator[Transitions]:
        layout = self.layout
        factor = self._factors.product(((value_of, transfer.rate),))
        lengths = [
            layout.present(transitions.state, [end]).sum(axis=1) for end in (longer, shorter)
        ]
        transitions = transitions[
            (lengths[0] - lengths[1] >= self._structure.of(transfer.gap))
            & self._factors.matter(factor)
        ]
        columns = np.full(len(transitions), layout.columns[longer].start)
        outcomes = layout.tables[longer].apply(Discipline.give_up, transitions.read(columns))
        moving = transitions.after(outcomes, columns).times(factor).noting(job=outcomes.job)
        for each, job in self._mover.by_kind(moving):
            yield from self._mover.transfer(each, shorter, job)


def _arrival_rate(values: Values, rate: Quantity, jobs: np.ndarray) -> Undefined:
    found = values.against_jobs(rate, jobs)
    return Undefined(found, f"{rate.key} is negative or undefined for some n")
