"""The network's own rules, with one job tagged from the start of a passage to its end."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from qsweep.dynamics.station_state import NO_FORK, Job
from qsweep.model.network import MovePattern, Passage, Route
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.moves import Mover, Sending
from qsweep.solvers.markov.rules import Rules
from qsweep.solvers.markov.sending import Sender, Sent
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.tallies import CUT
from qsweep.solvers.markov.transitions import Transitions
from qsweep.solvers.passages.relevance import Relevance
from qsweep.solvers.passages.visits import VisitGraph

ENDED = ("ended", 0, 0)
_STARTING = "starting"
_STAGE = -1


class TaggedRules(Rules):
    """The last column of a state is the tagged job's stage."""

    _spare_columns = 1

    def __init__(
        self,
        visits: VisitGraph,
        relevance: Relevance,
        structure: Structure,
        level: int,
        factors: Factors,
    ) -> None:
        self._passage = visits.passage
        super().__init__(visits.network, structure, level, frozenset(), factors)
        self._forgetful = {
            visit: whole
            for visit, whole in relevance.whole.items()
            if whole != relevance.everything
        }

    def starts(self, states: np.ndarray, places: frozenset[int]) -> list[Transitions]:
        """The transitions out of untagged states that start a passage at one of the `places`."""
        started = {(_STARTING, place, 0) for place in places}
        self._tagger.is_starting = True
        try:
            return [
                each
                for each in self._from(states)
                if started.intersection(each.tallies) and (CUT, 0, 0) not in each.tallies
            ]
        finally:
            self._tagger.is_starting = False

    def transitions(self, states: np.ndarray) -> Iterator[Transitions]:
        for transitions in super().transitions(states):
            ended = ENDED in transitions.tallies
            yield (
                dataclasses.replace(transitions, state=states[transitions.origin])
                if ended
                else transitions
            )

    def canonical(self, states: np.ndarray) -> np.ndarray:
        layout = self.layout
        for visit, whole in self._forgetful.items():
            table, own = layout.tables[visit.place], np.array(layout.columns[visit.place])
            there = (table.tagged_class(layout.at(states, visit.place)) == visit.job_class).any(
                axis=1
            )
            if not (rows := np.flatnonzero(there & (states[:, _STAGE] == visit.stage))).size:
                continue
            kept = [
                column for station in (*whole, visit.place) for column in layout.columns[station]
            ]
            kept += layout.turns.values() if whole else ()
            states[np.ix_(rows, np.setdiff1d(np.arange(layout.width - 1), kept))] = 0
            if visit.place not in whole:
                states[np.ix_(rows, own)] = table.ahead_of_tag(states[np.ix_(rows, own)])
        return layout.canonical(states)

    def _mover_for(self, factors: Factors, start: MovePattern | None) -> Mover:
        self._tagger = _Tagger(self.layout, self.sender, factors, self._passage)
        return self._tagger


class _Tagger(Mover):
    """While it `is_starting`, each move that starts the passage is also made with a tag."""

    def __init__(
        self, layout: StateLayout, sender: Sender, factors: Factors, passage: Passage
    ) -> None:
        super().__init__(layout, sender, factors, None)
        self._passage, self.is_starting = passage, False

    def give_up(self, transitions: Transitions, job: Job) -> Iterator[Transitions]:
        return super().give_up(transitions.counting(ENDED) if job.tagged else transitions, job)

    def transfer(self, transitions: Transitions, station: int, job: Job) -> Iterator[Transitions]:
        visits = job.tagged and job.fork == NO_FORK
        for sent in super().transfer(transitions, station, job):
            yield self._past(sent, (station, station)) if visits else sent

    def _sent(self, transitions: Transitions, job: Job, send: Sending) -> Sent:
        passage, done = self._passage, transitions.way.done
        if self.is_starting and not any(each[0] == _STARTING for each in transitions.tallies):
            for sent, taken in send(transitions, job._replace(tagged=True)):
                if taken and passage.start.is_new_on(sent.route, done, job.job_class):
                    started = _STARTING, self.landing(sent.route), 0
                    yield self._past(sent, sent.route[max(done - 1, 0) :]).counting(started), True
            if self._network.is_plain:
                return
        for sent, taken in send(transitions, job):
            route = sent.route[max(done - 1, 0) :]
            if not (taken and job.tagged):
                yield sent, taken
            elif passage.end.is_new_on(sent.route, done, job.job_class):
                ends = sent.state[:, _STAGE] == len(passage.via)
                yield sent[ends].counting(ENDED), True
                yield self._past(sent[~ends], route), True
            else:
                yield self._past(sent, route), True

    def _past(self, transitions: Transitions, route: Route) -> Transitions:
        if not self._passage.via:
            return transitions
        stages = range(len(self._passage.via) + 1)
        later = np.array([self._passage.stage_after(stage, route) for stage in stages])
        state = transitions.state.copy()
        state[:, _STAGE] = later[state[:, _STAGE]]
        return dataclasses.replace(transitions, state=state)
