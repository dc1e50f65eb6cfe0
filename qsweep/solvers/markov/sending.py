"""Send jobs to a place: through dispatchers and forks, until stations take them or refuse."""

import functools
from collections.abc import Generator, Iterator

import numpy as np

from qsweep.dynamics.atoms import Undefined
from qsweep.dynamics.disciplines import Discipline
from qsweep.dynamics.policies import POLICIES, Option, View, chances, options_of, stations_read
from qsweep.dynamics.station_state import NO_FORK, Job
from qsweep.model.network import SINK, Dispatcher, Fork
from qsweep.model.quantities import Quantity
from qsweep.runtime.values import Values
from qsweep.solvers.markov.factors import Choices, Factors
from qsweep.solvers.markov.held_up import HeldUp
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.tallies import HELD_UP, JOINED, LET_IN
from qsweep.solvers.markov.transitions import Transitions, Way

# Transitions, and whether their job was taken.
Sent = Iterator[tuple[Transitions, bool]]


class Sender:
    def __init__(
        self, layout: StateLayout, structure: Structure, ignored: frozenset[int], factors: Factors
    ) -> None:
        self._layout = layout
        self._network = layout.network
        self._structure = structure
        self._ignored = ignored
        self._factors = factors
        self._choices = functools.cache(self._choices_for)

    def send(self, transitions: Transitions, place: int, job: Job, has_copy: bool = False) -> Sent:
        """The paths note a task's rank, and if it `has_copy`, the column that it is "entering"."""
        if not len(transitions):
            return
        if job.fork == NO_FORK:
            transitions = transitions.passing(place)
        if self._network.pools:
            transitions = yield from self._through_gate(transitions, place, job)
        if place == SINK:
            yield self.holding(transitions, job), True
        elif has_copy:
            yield from self.enter(transitions, place, transitions.notes["entering"], job)
        elif isinstance(target := self._network.place(place), Dispatcher):
            yield from self._dispatch(transitions, place, target, job)
        elif isinstance(target, Fork):
            tasks = [transitions.noting(rank=self._layout.forked(transitions.state, place))]
            for branch in target.targets:
                task = job._replace(fork=place)
                tasks = [sent for each in tasks for sent, _ in self.send(each, branch, task)]
            yield from ((each, True) for each in tasks)
        else:
            columns = np.array(self._layout.columns[place])
            spread = transitions[np.repeat(np.arange(len(transitions)), len(columns))].weighted(
                1 / len(columns)
            )
            yield from self.enter(spread, place, np.tile(columns, len(transitions)), job)

    def holding(self, transitions: Transitions, job: Job) -> Transitions:
        """With the pools that it wants, and none other."""
        held, wanted = transitions.way.held, transitions.way.wanted
        for pool in sorted(held ^ wanted):
            column = self._layout.taken[pool]
            transitions = transitions.with_column(
                column, transitions.state[:, column] + (1 if pool in wanted else -1)
            )
        taken = ((LET_IN, pool, job.job_class) for pool in sorted(wanted - held))
        return transitions.counting(*taken).going(held=wanted) if held != wanted else transitions

    def wait_for_pool(self, transitions: Transitions, pool: int, job: Job) -> Transitions:
        layout, transitions = self._layout, self.holding(transitions, job)
        way, column = (
            Way(done=len(transitions.route), held=transitions.way.held),
            layout.entrances[pool],
        )
        lines = layout.lines.add(transitions.state[:, column], HeldUp(job, transitions.route, way))
        return transitions.with_column(column, lines).counting((HELD_UP, pool, job.job_class))

    def _through_gate(
        self, transitions: Transitions, place: int, job: Job
    ) -> Generator[tuple[Transitions, bool], None, Transitions]:
        """It yields the paths that lack a pool, and returns the others."""
        network, layout = self._network, self._layout
        transitions = transitions.going(
            wanted=transitions.way.wanted.intersection(network.pools_kept(place))
        )
        for pool in (
            each for each in network.pools_needed(place) if each not in transitions.way.wanted
        ):
            state, own = transitions.state, network.pools[pool]
            is_spent = state[:, layout.taken[pool]] >= self._structure.of(own.size)
            is_spent |= state[:, layout.entrances[pool]] > 0
            lacking = transitions[is_spent].going(is_tested=False)
            if own.drops:
                yield lacking.going(refuser=min(network.stations_behind(place)), rule="drop"), False
            else:
                yield self.wait_for_pool(lacking, pool, job), True
            transitions = transitions[~is_spent].going(wanted=transitions.way.wanted | {pool})
        return transitions

    def enter(self, transitions: Transitions, station: int, columns: np.ndarray, job: Job) -> Sent:
        if station in self._ignored:
            yield transitions, True
            return
        table = self._layout.tables[station]
        rule = self._network.stations[station].when_full
        transitions = transitions.noting(entering=columns).going(refuser=station, rule=rule)

        def held(counted: int | None) -> np.ndarray:
            present = table.present(transitions.read(transitions.notes["entering"])).astype(int)
            return present.sum(axis=1) if counted is None else present[:, counted]

        for admission in self._network.stations[station].admissions:
            if admission.job_class not in (None, job.job_class):
                continue
            if admission.capacity:
                full = held(admission.job_class) >= self._structure.of(admission.capacity)
                yield transitions[full], False
                transitions = transitions[~full]
            if accept := admission.accept:
                jobs = held(admission.job_class)
                yield self._by_chance(transitions, accept, False, jobs), False
                transitions = self._by_chance(transitions, accept, True, jobs)

        jobs = np.full(len(transitions), self._layout.jobs(job))
        if job.fork != NO_FORK:
            ranks, position = np.unique(transitions.notes["rank"], return_inverse=True)
            tasks = [job._replace(rank=rank) for rank in ranks.tolist()]
            jobs = np.array([self._layout.jobs(task) for task in tasks], int)[position]
        columns = transitions.notes["entering"]
        joined = transitions.after(
            table.apply(Discipline.join, transitions.read(columns), jobs), columns
        )
        if self._layout.tracks_waits:
            joined = joined.counting((JOINED, station, job.job_class))
        yield self.holding(joined, job), True

    def _by_chance(
        self, transitions: Transitions, accept: Quantity, taken: bool, jobs: np.ndarray
    ) -> Transitions:
        factor = self._factors.by_count((_acceptance, accept, taken), jobs)
        return transitions.times(factor)[self._factors.matter(factor)]

    def _dispatch(
        self, transitions: Transitions, place: int, dispatcher: Dispatcher, job: Job
    ) -> Sent:
        layout = self._layout
        options = options_of(dispatcher, layout.copies)
        views = self._views(transitions.state, place, dispatcher, options, job.job_class)
        first = self._factors.choices(self._choices(place, job.job_class), views)
        for target, destination in enumerate(dispatcher.targets):
            own = np.flatnonzero([option.target == target for option in options])
            index, which = np.nonzero(self._factors.matter(first[:, None] + own))
            chosen = transitions[index].times(first[index] + own[which])
            if place in layout.turns:
                chosen.state[:, layout.turns[place]] = (own[which] + 1) % len(options)
            if options[own[0]].copy is None:
                yield from self.send(chosen, destination, job)
            elif len(chosen):
                columns = layout.columns[destination].start + which
                yield from self.send(
                    chosen.noting(entering=columns), destination, job, has_copy=True
                )

    def _views(
        self,
        states: np.ndarray,
        place: int,
        dispatcher: Dispatcher,
        options: list[Option],
        job_class: int,
    ) -> np.ndarray:
        """[state, column]: the jobs at each option, at each station that it reads, and the turn."""
        layout, sees = self._layout, POLICIES[dispatcher.policy].sees
        read = stations_read(self._network, dispatcher).values()
        views = np.zeros((len(states), len(options) + len(read) + 1), np.int32)
        for index, (target, destination, copy) in enumerate(
            options if sees in ("jobs", "own", "all") else ()
        ):
            if copy is not None:
                present = layout.tables[destination].present(
                    layout.at(states, destination)[:, copy]
                )
            elif dispatcher.branches:
                present = layout.present(states, dispatcher.branches[target])
            else:
                present = layout.present(states, self._network.stations_behind(destination))
            views[:, index] = present[:, job_class] if sees == "own" else present.sum(axis=1)
        for index, station in enumerate(read, len(options)):
            views[:, index] = layout.present(states, [station]).sum(axis=1)
        if sees == "turn":
            views[:, -1] = states[:, layout.turns[place]]
        if sees == "all":
            return np.hstack(
                [views, *(layout.counts(states, at) for at in range(len(layout.tables)))]
            )
        return views

    def _choices_for(self, place: int, job_class: int) -> Choices:
        network = self._network
        dispatcher = network.dispatchers[place - len(network.stations)]
        options = options_of(dispatcher, self._layout.copies)
        read = list(enumerate(stations_read(network, dispatcher), len(options)))

        def chances_at(values: Values, views: np.ndarray) -> np.ndarray:
            seen = views.astype(float)[..., None]
            elsewhere = {name: seen[:, index] for index, name in read}
            jobs, turn = seen[:, : len(options)], seen[:, -1:]
            found = chances(
                View(network, dispatcher, options, job_class, values, jobs, elsewhere, turn)
            )
            if dispatcher.policy != "optimal" or job_class not in values.decisions:
                return found
            rows, chosen = values.decisions[job_class]
            known = np.array([rows.get(view.tobytes(), -1) for view in views])
            decided = chosen[known, None] == np.arange(len(options))[:, None]
            return np.where(known[:, None, None] >= 0, decided, found)

        key, needs_host = f"dispatchers.{dispatcher.name}", POLICIES[dispatcher.policy].needs_host
        return Choices(key, job_class, len(options), chances_at, needs_host)


def _acceptance(values: Values, accept: Quantity, taken: bool, jobs: np.ndarray) -> Undefined:
    chance = values.chance_against_jobs(accept, jobs)
    return Undefined(
        chance if taken else 1 - chance, f"{accept.key} is not a probability for some n"
    )
