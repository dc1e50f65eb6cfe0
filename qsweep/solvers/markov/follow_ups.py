"""What an event sets off in no time, one step after another and always in this order.

The members of a finished batch leave, blocked jobs move on, pools let jobs in, and batches start.
"""

import dataclasses
from collections.abc import Generator, Iterable, Iterator

import numpy as np

from qsweep.dynamics.disciplines import Discipline
from qsweep.solvers.markov.held_up import NOWHERE, HeldUp
from qsweep.solvers.markov.moves import Mover
from qsweep.solvers.markov.rows import unique_rows
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.tallies import DELAYED, DEPARTED
from qsweep.solvers.markov.transitions import Transitions, combined

# It yields the paths on which it has done something, and returns the others.
Acting = Generator[Transitions, None, Transitions]


class FollowUps:
    def __init__(self, mover: Mover, structure: Structure) -> None:
        self._mover, self._structure = mover, structure
        self._layout, self._network = mover.layout, mover.layout.network

    def completed(self, found: Iterable[Transitions]) -> Iterator[Transitions]:
        if not self._network.holds_up_moves:
            yield from found
            return
        paths = combined(found)
        while paths:
            done: list[Transitions] = []
            paths = combined(each for own in paths for each in self._one_step(own, done))
            yield from done

    def aged(self, found: Iterable[Transitions]) -> Iterator[Transitions]:
        """The new jobs that still wait count as delayed."""
        layout = self._layout
        for transitions in found:
            if not (layout.tracks_waits and len(transitions)):
                yield transitions
                continue
            state, new = transitions.state.copy(), []
            for station, table in enumerate(layout.tables):
                copies = layout.at(state, station)
                new.append(table.new(copies).sum(axis=1))
                if new[-1].any():
                    copies[:] = table.apply(Discipline.age, copies.ravel()).state.reshape(
                        copies.shape
                    )
            distinct, which = unique_rows(np.hstack(new))
            for own, at in dataclasses.replace(transitions, state=state).by_value(which):
                visits = np.repeat(np.arange(distinct.shape[1]), distinct[at]).tolist()
                yield own.counting(
                    *((DELAYED, *divmod(each, len(self._network.classes))) for each in visits)
                )

    def _one_step(self, transitions: Transitions, done: list[Transitions]) -> Iterator[Transitions]:
        layout, stations = self._layout, self._network.stations
        batching = [each for each, at in enumerate(layout.station_of) if stations[at].batch]
        for column in batching:
            transitions = yield from self._member_leaves(transitions, column)
        for column in layout.blocked:
            transitions = yield from self._release(transitions, column)
        for pool in range(len(layout.taken)):
            transitions = yield from self._let_in(transitions, pool)
        for column in batching:
            outcomes = layout.tables[layout.station_of[column]].apply(
                Discipline.gather, transitions.state[:, column]
            )
            transitions = transitions.after(outcomes, np.full(len(transitions), column))
        done.append(transitions)

    def _member_leaves(self, transitions: Transitions, column: int) -> Acting:
        station = self._layout.station_of[column]
        table = self._layout.tables[station]
        is_due = table.has_leaving(transitions.state[:, column])
        due, columns = transitions[is_due], np.full(is_due.sum(), column)
        outcomes = table.apply(Discipline.next_to_leave, due.state[:, column])
        due = due.after(outcomes, columns).noting(
            column=columns, job=outcomes.job, otherwise=outcomes.otherwise
        )
        for own, job in self._mover.by_kind(due):
            yield from self._mover.depart(own, station, job, own.state)
        return transitions[~is_due]

    def _release(self, transitions: Transitions, column: int) -> Acting:
        layout, mover, station = self._layout, self._mover, self._layout.station_of[column]
        present = layout.tables[station].present(transitions.state[:, column])
        firsts = layout.lines.firsts(transitions.state[:, layout.blocked[column]]).copy()
        for each in self._network.stations[station].admissions:
            assert each.capacity is not None
            classes = (
                slice(None) if each.job_class is None else slice(each.job_class, each.job_class + 1)
            )
            firsts[
                present[:, classes].sum(axis=1) >= self._structure.of(each.capacity), classes
            ] = np.inf
        for own, entry in self._taken(transitions, layout.blocked[column], firsts.min(axis=1)):
            if entry.column != NOWHERE and entry.served:
                origin, columns = layout.station_of[entry.column], np.full(len(own), entry.column)
                outcomes = layout.tables[origin].apply(
                    Discipline.release, own.state[:, entry.column], layout.jobs(entry.served)
                )
                own = own.after(outcomes, columns).counting(
                    (DEPARTED, origin, entry.served.job_class)
                )
            own = own.noting(entering=np.full(len(own), column)).going(is_tested=False)
            for sent, taken in mover.go(own, station, entry.job, has_copy=True):
                yield from [sent] if taken else mover.drop(sent, entry.job)
        return transitions[np.isinf(firsts.min(axis=1))]

    def _let_in(self, transitions: Transitions, pool: int) -> Acting:
        """A job that finds its station full has no service to repeat, so that rule drops it."""
        layout, mover, state = self._layout, self._mover, transitions.state
        is_due = state[:, layout.taken[pool]] < self._structure.of(self._network.pools[pool].size)
        is_due &= state[:, layout.entrances[pool]] > 0
        for own, entry in self._taken(
            transitions, layout.entrances[pool], np.where(is_due, 0, np.inf)
        ):
            own = mover.sender.holding(own.going(wanted=own.way.held | {pool}), entry.job)
            for sent, taken in mover.go(own, entry.route[-1], entry.job):
                if taken:
                    yield sent
                elif sent.way.rule == "block":
                    yield from mover.shut_out(sent, entry.job)
                else:
                    yield from mover.drop(sent, entry.job)
        return transitions[~is_due]

    def _taken(
        self, transitions: Transitions, column: int, positions: np.ndarray
    ) -> Iterator[tuple[Transitions, HeldUp]]:
        """The paths without the entry at a finite position, ready to send that on."""
        lines, due = self._layout.lines, transitions[np.isfinite(positions)]
        entries, rests = lines.take(due.state[:, column], positions[np.isfinite(positions)])
        for own, number in due.with_column(column, rests).by_value(entries):
            entry: HeldUp = lines.entries.items[number]
            way = entry.way
            yield own.setting_out(way.held, entry.route[:-1], move=way.move, done=way.done), entry
