"""The network's own rules, with one job tagged from the start of a passage to its end."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from qsweep.dynamics.disciplines import NO_FORK, Job
from qsweep.model.network import Move, Route
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.rules import Rules
from qsweep.solvers.markov.sending import Sent
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.structure import Structure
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
        super().__init__(visits.network, structure, level, frozenset(), factors)
        self._passage = visits.passage
        self._forgetful = {
            visit: whole
            for visit, whole in relevance.whole.items()
            if whole != relevance.everything
        }

    def adopt(self, layout: StateLayout, states: np.ndarray) -> np.ndarray:
        """The states of the untagged chain, in this layout."""
        own = np.pad(states, ((0, 0), (0, 1)))
        for columns, table, other in zip(
            layout.columns, self.layout.tables, layout.tables, strict=True
        ):
            for column in columns:
                own[:, column] = table.adopt(other, states[:, column])
        return self.layout.canonical(own)

    def starts(self, states: np.ndarray, places: frozenset[int]) -> Iterator[Transitions]:
        """The transitions out of untagged states that start a passage at one of the `places`."""
        count = len(states)
        transitions = Transitions(
            np.arange(count), states, np.ones(count), notes={_STARTING: np.ones(count)}
        )
        started = {(_STARTING, place, 0) for place in places}
        return (each for each in self._from(transitions) if started.intersection(each.tallies))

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

    def _move(self, transitions: Transitions, move: Move, tagged: bool) -> Sent:
        starting, passage = _STARTING in transitions.notes, self._passage
        for sent, taken in super()._move(transitions, move, tagged or starting):
            if not (taken and (tagged or starting)):
                yield sent, taken
            elif starting:
                if passage.start.matches(sent.route, move.target.job_class):
                    yield (
                        self._past(sent, sent.route).counting((_STARTING, sent.route[-1], 0)),
                        True,
                    )
            elif passage.end.matches(sent.route, move.target.job_class):
                ends = sent.state[:, _STAGE] == len(passage.via)
                yield sent[ends].counting(ENDED), True
                yield self._past(sent[~ends], sent.route), True
            else:
                yield self._past(sent, sent.route), True

    def _transfer(self, transitions: Transitions, station: int, job: Job) -> Iterator[Transitions]:
        visits = job.tagged and job.fork == NO_FORK
        for sent in super()._transfer(transitions, station, job):
            yield self._past(sent, (station, station)) if visits else sent

    def _past(self, transitions: Transitions, route: Route) -> Transitions:
        if not self._passage.via:
            return transitions
        stages = range(len(self._passage.via) + 1)
        later = np.array([self._passage.stage_after(stage, route) for stage in stages])
        state = transitions.state.copy()
        state[:, _STAGE] = later[state[:, _STAGE]]
        return dataclasses.replace(transitions, state=state)
