"""What can happen at one copy of a station, whatever goes on elsewhere.

The rules are plain Python: a station has few states of its own, and each is worked out once.
`markov/station_states.py` turns them into arrays for the whole network.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from qsweep.dynamics import atoms as factors
from qsweep.dynamics.atoms import FINISHED, Atom, JobCount
from qsweep.dynamics.lines import Line
from qsweep.dynamics.station_state import (
    ANY_CLASS,
    NO_SERVER,
    UNSTARTED,
    Job,
    Runs,
    StationState,
    count,
    each_of,
    merged,
    without_one,
)


class Kind(IntEnum):
    OTHER = 0
    SERVES = 1  # progress in a service, which a group's speed applies to
    ABANDONS = 2
    # No change. Under `dps` the rate is that of the servers that the job's class keeps busy.
    WORKS = 3


class Step(NamedTuple):
    """A change at the rate, or with the probability, of `weight` times the `atoms`."""

    state: StationState
    weight: float = 1.0
    atoms: tuple[Atom, ...] = ()
    # The job that leaves, and the state before its server is given away, in case it cannot.
    job: Job | None = None
    otherwise: StationState | None = None
    kind: Kind = Kind.OTHER


class Discipline(Line):
    def join(self, state: StationState, job: Job) -> Iterator[Step]:
        return self.rejoin(state, Job(ANY_CLASS) if self.mix and not job.tagged else job)

    def rejoin(self, state: StationState, job: Job) -> Iterator[Step]:
        """A job that is known by its class."""
        for joined, chance, atoms in self.joined(state, job):
            yield from self.settle(joined, chance, atoms)

    def settle(
        self, state: StationState, weight: float = 1.0, atoms: tuple[Atom, ...] = ()
    ) -> Iterator[Step]:
        return (
            Step(each, weight * chance, atoms + more) for each, chance, more in self.settled(state)
        )

    def gather(self, state: StationState) -> Iterator[Step]:
        return (Step(*each) for each in self.gathered(state))

    def events(self, state: StationState) -> Iterator[Step]:
        """All that the station does by itself."""
        yield from self._services(state)
        if self.station.patience:
            yield from self._impatience(state)
        if self.station.failures:
            yield from self._failures(state)

    def restaff(self, state: StationState) -> Iterator[Step]:
        """Any job may lose a server that is taken away. It goes to the head of the line."""
        station = self.station
        ways: dict[tuple[StationState, tuple[Atom, ...]], float] = {(state, ()): 1.0}
        if station.is_shared or station.preempts:
            yield from self.settle(state)
            return
        while ways:
            earlier, ways = ways, defaultdict(float)
            for (own, atoms), chance in earlier.items():
                busy, room = count(own.serving), max(self.usable(own), 0)
                for job, times, replaced in each_of(own.serving * (busy > room), apart=False):
                    # With patience it may give up again, like one that has not started.
                    waiting = (
                        (
                            job.plain if station.patience and not job.members else self.paused(job),
                            1,
                        ),
                        *own.waiting,
                    )
                    ways[
                        own._replace(serving=replaced(None), waiting=self.in_order(waiting)), atoms
                    ] += chance * times / busy
                if busy < room and own.waiting and not station.batch:
                    for after, share, more in self.settled(own):
                        ways[after, tuple(sorted(atoms + more, key=hash))] += chance * share
                elif busy <= room:
                    yield Step(own, chance, atoms)

    def next_to_leave(self, state: StationState) -> Iterator[Step]:
        """Of a finished batch."""
        left = state._replace(leaving=without_one(state.leaving, 0))
        yield Step(left, job=state.leaving[0][0], otherwise=left)

    def block(self, state: StationState, job: Job) -> Iterator[Step]:
        return self.settle(state._replace(blocked=merged(sorted((*state.blocked, (job, 1))))))

    def release(self, state: StationState, job: Job) -> Iterator[Step]:
        index = [each for each, _ in state.blocked].index(job)
        return self.settle(state._replace(blocked=without_one(state.blocked, index)))

    def give_up(self, state: StationState) -> Iterator[Step]:
        """Hand over the job that would be served last; where there is no such order, any."""
        shares = self.station.is_shared
        unordered, side = (
            shares or self.station.discipline == "random",
            "serving" if shares else "waiting",
        )
        runs: Runs = getattr(state, side)
        free = [at for at, (job, _) in enumerate(runs) if not job.members]
        if not free or (shares and count(runs) <= self.usable(state)):
            return
        for index in free if unordered else free[-1:]:
            job, times = runs[index]
            rest = state._replace(**{side: without_one(runs, index)})  # type: ignore[arg-type]
            yield Step(
                rest, times / sum(runs[at][1] for at in free) if unordered else 1.0, job=job.plain
            )

    def renumber(self, state: StationState, gone: Job) -> Iterator[Step]:
        """Close the gap in the ranks that a job leaves when it joins."""

        def closed(runs: Runs) -> Runs:
            return tuple(
                (job._replace(rank=job.rank - (job.fork == gone.fork and job.rank > gone.rank)), n)
                for job, n in runs
            )

        yield Step(state._replace(serving=closed(state.serving), waiting=closed(state.waiting)))

    def age(self, state: StationState) -> Iterator[Step]:
        """At the end of an event no job is new."""
        waiting = tuple((job._replace(is_new=False), times) for job, times in state.waiting)
        yield Step(state._replace(waiting=self.in_order(waiting)))

    def tag(self, state: StationState, like: Job) -> Iterator[Step]:
        """Each of the new jobs of that class in turn."""
        for job, _, replaced in each_of(state.waiting, apart=True):
            if job.is_new and job.job_class == like.job_class:
                yield Step(state._replace(waiting=replaced(job._replace(tagged=True))))

    def effort(self, state: StationState) -> float:
        """The share of one server that each job in service gets, unless weights decide that."""
        if self.station.discipline != "ps" or not state.serving:
            return 1.0
        return min(1.0, self.usable(state) / count(state.serving))

    def _services(self, state: StationState) -> Iterator[Step]:
        station, effort = self.station, self.effort(state)
        for job, times, replaced in each_of(state.serving, self._keeps_apart):
            share, weight = self._share(state, job.job_class), times * effort
            if station.weights:
                yield Step(state, weight, share, job.plain, kind=Kind.WORKS)
            pace = self._pace(state, job) + share
            for to, atoms in self.shape(station.shape_for(job.job_class)).steps(job.phase):
                after = state._replace(
                    serving=replaced(None if to == FINISHED else job._replace(phase=to))
                )
                leaving = job._replace(phase=UNSTARTED) if to == FINISHED else None
                if leaving and job.members:
                    after, leaving = after._replace(leaving=job.members), None
                for step in self.settle(after, weight, pace + atoms):
                    yield step._replace(job=leaving, otherwise=leaving and after, kind=Kind.SERVES)

    @property
    def _keeps_apart(self) -> bool:
        """Under preemption it matters which of several equal jobs has changed."""
        return self.station.preempts and (self.has_phases or bool(self.station.server_kinds))

    def _pace(self, state: StationState, job: Job) -> tuple[Atom, ...]:
        """One over its mean service time, with a whole server."""
        station, own = self.station, job.job_class
        found: list[Atom] = [(factors.service_rate, self.named, own)]
        if job.members:
            found = [(factors.batch_rate, self.named, own, JobCount(count(job.members)))]
        if job.server != NO_SERVER:
            found.append((factors.value_of, station.server_kinds[job.server][0]))
        if station.speed is not None:
            found.append(
                (factors.server_speed, self.named, self.servers, JobCount(count(state.jobs())))
            )
        if rates := station.rates:
            jobs = [
                count(run for run in state.serving if run[0].job_class == at)
                for at in rates.classes
            ]
            entry = rates.entries[rates.classes.index(own)][
                np.ravel_multi_index(jobs, rates.extents)
            ]
            # The job gets its share of the server, where it should get its share of its class's.
            found.append((factors.value_of, entry, sum(jobs) / jobs[rates.classes.index(own)]))
        for speed in (each for at, each in station.class_speeds if at == own):
            held = count(run for run in state.jobs() if run[0].job_class == own)
            found.append((factors.speed_with, speed, JobCount(held)))
        return tuple(found)

    def _share(self, state: StationState, job_class: int) -> tuple[Atom, ...]:
        if not self.station.weights:
            return ()
        jobs = Counter[int]()
        for job, times in state.serving:
            jobs[job.job_class] += times
        by_class = tuple(sorted(jobs.items()))
        return ((factors.weighted_share, self.named, job_class, by_class, self.usable(state)),)

    def _impatience(self, state: StationState) -> Iterator[Step]:
        shape = self.shape(self.station.patience_distribution)
        apart = shape.phases > 1 and self.station.discipline != "random"
        for job, times, replaced in each_of(state.waiting, apart):
            if job.phase != UNSTARTED or not (mean := self.station.patience[job.job_class]):
                continue
            for to, atoms in shape.steps(job.patience):
                waiting = self.in_order(
                    replaced(None if to == FINISHED else job._replace(patience=to))
                )
                step = Step(
                    state._replace(waiting=waiting), times, ((factors.one_over, mean), *atoms)
                )
                yield step._replace(job=job.plain, kind=Kind.ABANDONS) if to == FINISHED else step

    def _failures(self, state: StationState) -> Iterator[Step]:
        """An interrupted job keeps its phase, and is the next to get a server."""
        station, failures = self.station, self.station.failures
        assert failures is not None
        fail, repair = (
            ((factors.value_of, failures.rate),),
            ((factors.value_of, failures.repair_rate),),
        )

        def with_down(after: StationState, kind: int) -> StationState:
            broken = sorted((*after.broken, kind)) if station.server_kinds else ()
            return after._replace(down=after.down + 1, broken=tuple(broken))

        # Where jobs are not tied to servers, all failures are alike.
        is_tied = bool(station.server_kinds) or not (station.is_shared or station.preempts)
        up, busy = self.usable(state), count(state.serving)
        untied = (up if failures.when_idle else min(up, busy)) - busy * is_tied
        kinds = self.idle_kinds(state) if station.server_kinds else {NO_SERVER: untied}
        for kind, times in kinds.items() if untied else ():
            yield from self.settle(with_down(state, kind), times, fail)
        for job, times, replaced in each_of(state.serving, self._keeps_apart) if is_tied else ():
            stopped = state._replace(serving=replaced(job._replace(server=NO_SERVER)))
            if not station.preempts:
                stopped = state._replace(
                    serving=replaced(None), waiting=((self.paused(job), 1), *state.waiting)
                )
            yield from self.settle(with_down(stopped, job.server), times, fail)
        for index in range(len(state.broken) or min(state.down, 1)):
            mended = state._replace(
                down=state.down - 1, broken=state.broken[:index] + state.broken[index + 1 :]
            )
            yield from self.settle(
                mended, min(state.down, self.repairers) / (len(state.broken) or 1), repair
            )
