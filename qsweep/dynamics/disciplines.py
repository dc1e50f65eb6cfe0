"""What can happen at one copy of a station, whatever goes on elsewhere.

A state is a few small tuples, and the rules are plain Python: a station has few states of its own,
and each is worked out once. `tables.py` turns the rules into arrays for the whole network.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.distributions import Phases, phases_of
from qsweep.model.arrays import xp
from qsweep.model.network import Station
from qsweep.model.quantities import Quantity
from qsweep.runtime.values import Values, sum_of

# The phase of a job that has not started, and the class of one that is drawn only then.
UNSTARTED = ANY_CLASS = NO_FORK = -1
# A function from (values, *arguments) to [lane], with its arguments.
Atom = tuple[Any, ...]


class JobCount(int):
    """As an atom's last argument, it lets many be worked out at once: [jobs] to [jobs, lane]."""


class Undefined(NamedTuple):
    """What an atom returns if it may be negative or NaN, which matters only where it is reached."""

    value: np.ndarray
    message: str


class Job(NamedTuple):
    job_class: int
    phase: int = UNSTARTED
    # A task names its fork, and its job's rank by age among those that are in the fork.
    fork: int = NO_FORK
    rank: int = 0
    # The job whose passage is timed. No rule may treat it differently from its like.
    tagged: bool = False


# Jobs in order, with equal neighbours counted together.
Runs = tuple[tuple[Job, int], ...]


class StationState(NamedTuple):
    serving: Runs = ()
    waiting: Runs = ()
    down: int = 0


class Step(NamedTuple):
    """A change at the rate, or with the probability, of `weight` times the `atoms`."""

    state: StationState
    weight: float = 1.0
    atoms: tuple[Atom, ...] = ()
    # The job that leaves, and the state if it has to stay and be served again.
    job: Job | None = None
    otherwise: StationState | None = None
    # Whether it is progress in a service, which a group's speed applies to.
    serves: bool = False


@dataclass(frozen=True, eq=False)
class Discipline:
    station: Station
    servers: int
    repairers: int
    phases: int
    # If given, the rate at which each class arrives, independently of everything else. Waiting
    # jobs then need no class until they start, which spares a state for each order of classes.
    mix: dict[int, Callable[[Values], np.ndarray]] | None = None

    @property
    def _shares(self) -> bool:
        return self.station.discipline in ("ps", "delay")

    @property
    def _preempts(self) -> bool:
        return self.station.discipline in ("lcfs-pr", "priority-preemptive")

    def join(self, state: StationState, job: Job) -> Iterator[Step]:
        return self.settle(
            self._with(state, Job(ANY_CLASS) if self.mix and not job.tagged else job)
        )

    def events(self, state: StationState) -> Iterator[Step]:
        """All that the station does by itself."""
        effort = self.effort(state)
        speed: tuple[Atom, ...] = ()
        if self.station.speed is not None:
            speed = ((self._speed, JobCount(count(state.serving + state.waiting))),)
        for job, times, replaced in self._in_service(state):
            own = speed + self._by_classes(state, job.job_class)
            atoms = ((self._rate, job.job_class, job.phase, False), *own)
            leaving, left = job._replace(phase=UNSTARTED), replaced(None)
            for step in self.settle(left, times * effort, atoms):
                yield step._replace(job=leaving, otherwise=self._with(left, leaving), serves=True)
            if job.phase + 1 < self.phases:
                atoms = ((self._rate, job.job_class, job.phase, True), *own)
                further = replaced(job._replace(phase=job.phase + 1))
                for step in self.settle(further, times * effort, atoms):
                    yield step._replace(serves=True)
        if self.station.failures:
            yield from self._failures(state)

    def give_up(self, state: StationState) -> Iterator[Step]:
        """Hand over the job that would be served last; where there is no such order, any."""
        unordered = self._shares or self.station.discipline == "random"
        side = "serving" if self._shares else "waiting"
        runs: Runs = getattr(state, side)
        if not runs or (self._shares and count(runs) <= self.servers - state.down):
            return
        for index in range(len(runs)) if unordered else [len(runs) - 1]:
            job, times = runs[index]
            rest = state._replace(**{side: _without_one(runs, index)})  # type: ignore[arg-type]
            chance = times / count(runs) if unordered else 1.0
            yield Step(rest, chance, job=job._replace(phase=UNSTARTED))

    def renumber(self, state: StationState, gone: Job) -> Iterator[Step]:
        """Close the gap in the ranks that a job leaves when it joins."""

        def closed(runs: Runs) -> Runs:
            return tuple(
                (job._replace(rank=job.rank - (job.fork == gone.fork and job.rank > gone.rank)), n)
                for job, n in runs
            )

        yield Step(StationState(closed(state.serving), closed(state.waiting), state.down))

    def effort(self, state: StationState) -> float:
        """The share of one server that each job in service gets."""
        if self.station.discipline != "ps" or not state.serving:
            return 1.0
        return min(1.0, (self.servers - state.down) / count(state.serving))

    def settle(
        self, state: StationState, weight: float = 1.0, atoms: tuple[Atom, ...] = ()
    ) -> Iterator[Step]:
        """Give a free server a job, and that job a phase. One change frees at most one server."""
        for (serving, waiting, down), chance in self._assign(state):
            for started, drawn in self._start(serving):
                started = _merged(started if self._preempts else sorted(started))
                yield Step(
                    StationState(started, _merged(waiting), down), weight * chance, atoms + drawn
                )

    def class_share(self, values: Values, job_class: int) -> np.ndarray:
        assert self.mix is not None
        total = sum_of(rate(values) for rate in self.mix.values())
        return xp.where(total > 0, self.mix[job_class](values), 1) / xp.where(
            total > 0, total, len(self.mix)
        )

    def _with(self, state: StationState, job: Job) -> StationState:
        if self.station.discipline == "lcfs-pr":
            return state._replace(serving=((job, 1), *state.serving))
        return state._replace(waiting=(*state.waiting, (job, 1)))

    def _by_classes(self, state: StationState, job_class: int) -> tuple[Atom, ...]:
        def held(counted: int) -> int:
            return sum(n for job, n in state.serving + state.waiting if job.job_class == counted)

        if rates := self.station.rates:
            jobs = tuple(map(held, rates.classes))
            entries = rates.entries[rates.classes.index(job_class)]
            # The job gets its share of the server, where it should get its share of its class's.
            entry = entries[np.ravel_multi_index(jobs, rates.extents)]
            return ((_scaled, entry, sum(jobs) / held(job_class)),)
        speeds = self.station.class_speeds
        return tuple(
            (speed_with, each, JobCount(held(own))) for own, each in speeds if own == job_class
        )

    def _assign(self, state: StationState) -> Iterator[tuple[StationState, float]]:
        serving, waiting, down = state
        discipline, room = self.station.discipline, self.servers - down
        if self._shares:
            yield StationState(serving + waiting, (), down), 1.0
        elif self._preempts:
            line = serving + waiting
            serving, waiting = _split(sorted(line, key=self._priority), room)
            yield StationState(serving, tuple(map(self._paused, waiting)), down), 1.0
        else:
            if discipline != "fcfs":
                waiting = _merged(sorted(waiting, key=self._place_in_line))
            if not waiting or count(serving) >= room:
                yield StationState(serving, waiting, down), 1.0
                return
            first, drawn = waiting[0][0], waiting[:1]
            if discipline == "random":
                alike = (run for run in waiting if run[0]._replace(tagged=first.tagged) == first)
                drawn = waiting if first.phase == UNSTARTED else tuple(alike)
            for index, (job, times) in enumerate(drawn):
                chosen = StationState((*serving, (job, 1)), _without_one(waiting, index), down)
                yield chosen, times / count(drawn)

    def _start(self, serving: Runs) -> Iterator[tuple[Runs, tuple[Atom, ...]]]:
        index = next((i for i, (job, _) in enumerate(serving) if job.phase == UNSTARTED), None)
        if index is None:
            yield serving, ()
            return
        job, times = serving[index]
        assert times == 1
        for job_class in (self.mix or ()) if job.job_class == ANY_CLASS else [job.job_class]:
            drawn: tuple[Atom, ...] = ((self.class_share, job_class),) * (
                job.job_class == ANY_CLASS
            )
            for phase in range(self.phases):
                started = job._replace(job_class=job_class, phase=phase), 1
                first = ((self._first_phase, phase),) * (self.phases > 1)
                yield (*serving[:index], started, *serving[index + 1 :]), drawn + first

    def _in_service(
        self, state: StationState
    ) -> Iterator[tuple[Job, int, Callable[[Job | None], StationState]]]:
        """Each job in service, how many are like it, and the state with another in its place."""
        for index, (job, times) in enumerate(state.serving):
            # Under preemption it matters which of several equal jobs has moved on a phase.
            apart = self._preempts and self.phases > 1
            for ahead in range(times if apart else 1):
                before = (*state.serving[:index], (job, ahead))
                after = ((job, times - ahead - 1), *state.serving[index + 1 :])

                def replaced(
                    new: Job | None, ends: tuple[Runs, Runs] = (before, after)
                ) -> StationState:
                    middle = ((new, 1),) if new else ()
                    return state._replace(serving=_merged(ends[0] + middle + ends[1]))

                yield job, 1 if apart else times, replaced

    def _failures(self, state: StationState) -> Iterator[Step]:
        """An interrupted job keeps its phase, and is the next to get a server."""
        failures = self.station.failures
        assert failures is not None
        fail, repair = (
            ((Values.__call__, failures.rate),),
            ((Values.__call__, failures.repair_rate),),
        )
        up = self.servers - state.down
        # Where jobs are not tied to servers, all failures are alike.
        tied = 0 if self._shares or self._preempts else count(state.serving)
        if untied := (up if failures.when_idle else min(up, count(state.serving))) - tied:
            yield from self.settle(state._replace(down=state.down + 1), untied, fail)
        for job, times, replaced in self._in_service(state) if tied else ():
            first = self._paused((job, 1)) if self.station.discipline == "fcfs" else (job, 1)
            stopped = StationState(replaced(None).serving, (first, *state.waiting), state.down + 1)
            yield from self.settle(stopped, times, fail)
        if state.down:
            mended = state._replace(down=state.down - 1)
            yield from self.settle(mended, min(state.down, self.repairers), repair)

    def _paused(self, run: tuple[Job, int]) -> tuple[Job, int]:
        """An exponential service that has begun is as good as one that has not."""
        return run if self.phases > 1 else (run[0]._replace(phase=UNSTARTED), run[1])

    def _priority(self, run: tuple[Job, int]) -> int:
        return self.station.priorities.index(run[0].job_class) if self.station.priorities else 0

    def _place_in_line(self, run: tuple[Job, int]) -> tuple[bool, Any]:
        return run[0].phase == UNSTARTED, self._priority(run) if self.station.priorities else run[0]

    def _shape(self, values: Values) -> Phases:
        if (shape := self.station.distribution) is None:
            return Phases(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)))
        return values.once((shape.key, self.phases), lambda: phases_of(shape, self.phases, values))

    def _first_phase(self, values: Values, phase: int) -> np.ndarray:
        return self._shape(values).start[phase]

    def _rate(self, values: Values, job_class: int, phase: int, goes_on: bool) -> np.ndarray:
        shape = self._shape(values)
        chance = shape.go_on[phase] if goes_on else 1 - shape.go_on[phase]
        return values.service_rate(self.station, job_class) * shape.rate[phase] * chance

    def _speed(self, values: Values, jobs: np.ndarray) -> Undefined:
        """Of each busy server."""
        total = values.speed(self.station, jobs)
        return Undefined(
            xp.where(total > 0, total / np.minimum(jobs, self.servers)[:, None], math.nan),
            f"stations.{self.station.name}.speed is not above 0 for some n",
        )


def speed_with(values: Values, speed: Quantity, jobs: np.ndarray) -> Undefined:
    found = values.against_jobs(speed, jobs)
    return Undefined(xp.where(found > 0, found, math.nan), f"{speed.key} is not above 0 for some n")


def _scaled(values: Values, rate: Quantity, factor: float) -> np.ndarray:
    return values(rate) * factor


def count(runs: Runs) -> int:
    return sum(times for _, times in runs)


def ahead_of_tag(state: StationState) -> StationState:
    """Without the jobs that came after the tagged one, and once that is served without any."""
    for index, (job, _) in enumerate(state.waiting):
        if job.tagged:
            return state._replace(waiting=state.waiting[: index + 1])
    own = tuple(run for run in state.serving if run[0].tagged)
    return StationState(own, (), state.down) if own else StationState()


def _merged(runs: Iterable[tuple[Job, int]]) -> Runs:
    merged: list[tuple[Job, int]] = []
    for job, times in runs:
        if merged and merged[-1][0] == job:
            merged[-1] = job, merged[-1][1] + times
        elif times:
            merged.append((job, times))
    return tuple(merged)


def _without_one(runs: Runs, index: int) -> Runs:
    job, times = runs[index]
    return _merged((*runs[:index], (job, times - 1), *runs[index + 1 :]))


def _split(runs: Iterable[tuple[Job, int]], room: int) -> tuple[Runs, Runs]:
    first, rest = [], []
    for job, times in runs:
        taken = min(times, room)
        room -= taken
        first.append((job, taken))
        rest.append((job, times - taken))
    return _merged(first), _merged(rest)
