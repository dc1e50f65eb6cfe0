"""The network's own rules, with one job tagged from the start of a passage to its end."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from qsweep.model.network import Move, Route
from qsweep.solvers.markov.disciplines import NO_FORK, Job
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.paths import Paths
from qsweep.solvers.markov.rules import Rules
from qsweep.solvers.markov.sending import Sent
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.passages.legs import Legs
from qsweep.solvers.passages.relevance import Relevance

ENDED = ("ended", 0, 0)
_STARTING = "starting"
_STAGE = -1


class TaggedRules(Rules):
    """The last column of a state is the tagged job's stage."""

    _spare_columns = 1

    def __init__(
        self, legs: Legs, relevance: Relevance, structure: Structure, level: int, factors: Factors
    ) -> None:
        super().__init__(legs.network, structure, level, frozenset(), factors)
        self._passage = legs.passage
        self._forgetful = {
            leg: whole for leg, whole in relevance.whole.items() if whole != relevance.everything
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

    def starts(self, states: np.ndarray, places: frozenset[int]) -> Iterator[Paths]:
        """The transitions out of untagged states that start a passage at one of the `places`."""
        count = len(states)
        paths = Paths(np.arange(count), states, np.ones(count), notes={_STARTING: np.ones(count)})
        started = {(_STARTING, place, 0) for place in places}
        return (each for each in self._from(paths) if started.intersection(each.tallies))

    def transitions(self, states: np.ndarray) -> Iterator[Paths]:
        for paths in super().transitions(states):
            ended = ENDED in paths.tallies
            yield dataclasses.replace(paths, state=states[paths.origin]) if ended else paths

    def canonical(self, states: np.ndarray) -> np.ndarray:
        layout = self.layout
        for leg, whole in self._forgetful.items():
            table, own = layout.tables[leg.place], np.array(layout.columns[leg.place])
            there = (table.tagged_class(layout.at(states, leg.place)) == leg.job_class).any(axis=1)
            if not (rows := np.flatnonzero(there & (states[:, _STAGE] == leg.stage))).size:
                continue
            kept = [column for station in (*whole, leg.place) for column in layout.columns[station]]
            kept += layout.turns.values() if whole else ()
            states[np.ix_(rows, np.setdiff1d(np.arange(layout.width - 1), kept))] = 0
            if leg.place not in whole:
                states[np.ix_(rows, own)] = table.ahead_of_tag(states[np.ix_(rows, own)])
        return layout.canonical(states)

    def _move(self, paths: Paths, move: Move, tagged: bool) -> Sent:
        starting, passage = _STARTING in paths.notes, self._passage
        for sent, taken in super()._move(paths, move, tagged or starting):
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

    def _transfer(self, paths: Paths, station: int, job: Job) -> Iterator[Paths]:
        visits = job.tagged and job.fork == NO_FORK
        for sent in super()._transfer(paths, station, job):
            yield self._past(sent, (station, station)) if visits else sent

    def _past(self, paths: Paths, route: Route) -> Paths:
        if not self._passage.via:
            return paths
        stages = range(len(self._passage.via) + 1)
        later = np.array([self._passage.stage_after(stage, route) for stage in stages])
        state = paths.state.copy()
        state[:, _STAGE] = later[state[:, _STAGE]]
        return dataclasses.replace(paths, state=state)
