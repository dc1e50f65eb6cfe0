"""Which waiting job gets a server next, which server that is, and in which phase it starts."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsweep.dynamics.atoms import Atom, Named, Shape, is_fastest
from qsweep.dynamics.station_state import (
    ANY_CLASS,
    NO_SERVER,
    UNSTARTED,
    Job,
    Runs,
    StationState,
    count,
    merged,
    split,
    without_one,
)
from qsweep.model.arrays import xp
from qsweep.model.network import Distribution, Station
from qsweep.runtime.values import Values, sum_of

# A state, with the chance of coming to it: a number times some atoms.
Drawn = tuple[StationState, float, tuple[Atom, ...]]


@dataclass(frozen=True, eq=False)
class Line:
    station: Station
    servers: int
    repairers: int
    phases: Mapping[str, int]  # by the key of a distribution
    # If given, the rate at which each class arrives, independently of everything else. Waiting
    # jobs then need no class until they start, which spares a state for each order of classes.
    mix: dict[int, Callable[[Values], np.ndarray]] | None = None
    tracks_waits: bool = False
    batch_sizes: tuple[int, int] = (1, 1)  # the fewest and the most

    @functools.cached_property
    def named(self) -> Named:
        return Named(self.station, self.station.name)

    def shape(self, shape: Distribution | None) -> Shape:
        return Shape.of(shape, self.phases[shape.key] if shape else 1)

    def usable(self, state: StationState) -> int:
        """The servers that are neither down nor kept by a blocked job."""
        kept = 0 if self.station.is_shared else count(state.blocked)
        return self.servers - state.down - (min(kept, 1) if self.station.batch else kept)

    def idle_kinds(self, state: StationState) -> Counter[int]:
        found = Counter(dict(enumerate(n for _, n in self.station.server_kinds)))
        found.subtract(state.broken)
        for job, times in state.serving + state.blocked:
            found[job.server] -= times
        return +found

    def joined(self, state: StationState, job: Job) -> Iterator[Drawn]:
        station, job = self.station, job.plain._replace(is_new=self.tracks_waits)
        is_impatient = station.patience and station.patience[job.job_class]
        for phase, atoms in self.shape(
            station.patience_distribution if is_impatient else None
        ).firsts():
            run = ((job._replace(patience=phase), 1),)
            if station.discipline == "lcfs-pr":
                yield state._replace(serving=run + state.serving), 1.0, atoms
                continue
            at = len(state.waiting)
            if station.discipline == "lcfs":
                at = sum(each.phase != UNSTARTED for each, _ in state.waiting)
            yield state._replace(waiting=state.waiting[:at] + run + state.waiting[at:]), 1.0, atoms

    def settled(self, state: StationState) -> Iterator[Drawn]:
        """Give a free server a job. One change frees at most one server."""
        for assigned, chance in self._assigned(state):
            yield from ((each, chance, atoms) for each, _, atoms in self._started(assigned))

    def gathered(self, state: StationState) -> Iterator[Drawn]:
        """Start as many batches as can be. One that a failure has interrupted goes first."""
        (fewest, most), waiting = self.batch_sizes, state.waiting
        if count(state.serving) >= self.usable(state) or not waiting:
            yield state, 1.0, ()
            return
        ways: dict[tuple[Runs, Runs], float] = {((), waiting): 1.0}
        is_paused = bool(waiting[0][0].members)
        if not is_paused and count(waiting) < fewest:
            yield state, 1.0, ()
            return
        for _ in range(1 if is_paused else min(count(waiting), most)):
            earlier, ways = ways, {}
            for (taken, rest), chance in earlier.items():
                for job, left, share in self._next(rest):
                    way = merged((*taken, (job if is_paused else job.plain, 1))), left
                    ways[way] = ways.get(way, 0.0) + chance * share
        for (taken, rest), chance in ways.items():
            batch = taken[0][0] if is_paused else Job(taken[0][0].job_class, members=taken)
            begun = state._replace(serving=(*state.serving, (batch, 1)), waiting=rest)
            for started, _, atoms in self._started(begun):
                for whole, share, more in self.gathered(started):
                    yield whole, chance * share, atoms + more

    def in_order(self, waiting: Runs) -> Runs:
        is_by_arrival = self.station.discipline in ("fcfs", "lcfs") or self.station.preempts
        return merged(waiting if is_by_arrival else sorted(waiting, key=self._place_in_line))

    def paused(self, job: Job) -> Job:
        """An exponential service that has begun is as good as one that has not."""
        station, job = self.station, job._replace(server=NO_SERVER)
        is_told_apart = self.tracks_waits or station.patience or station.batch or self.has_phases
        is_first = station.discipline == "fcfs" or station.preempts
        return job._replace(phase=UNSTARTED) if is_first and not is_told_apart else job

    @functools.cached_property
    def has_phases(self) -> bool:
        return any(self.phases[each.key] > 1 for each in self.station.shapes)

    def class_share(self, values: Values, job_class: int) -> np.ndarray:
        assert self.mix is not None
        total = sum_of(rate(values) for rate in self.mix.values())
        return xp.where(total > 0, self.mix[job_class](values), 1) / xp.where(
            total > 0, total, len(self.mix)
        )

    def _assigned(self, state: StationState) -> Iterator[tuple[StationState, float]]:
        station, serving, waiting, room = (
            self.station,
            state.serving,
            state.waiting,
            self.usable(state),
        )
        if station.is_shared:
            yield state._replace(serving=serving + waiting, waiting=()), 1.0
        elif station.preempts:
            serving, waiting = split(sorted(serving + waiting, key=self._priority), room)
            waiting = merged((self.paused(job), times) for job, times in waiting)
            yield state._replace(serving=serving, waiting=waiting), 1.0
        elif not (waiting := self.in_order(waiting)) or count(serving) >= room or station.batch:
            yield state._replace(waiting=waiting), 1.0
        else:
            for job, rest, chance in self._next(waiting):
                yield state._replace(serving=(*serving, (job, 1)), waiting=rest), chance

    def _next(self, waiting: Runs) -> Iterator[tuple[Job, Runs, float]]:
        first, drawn = waiting[0][0], waiting[:1]
        if self.station.discipline == "random":
            alike = (run for run in waiting if run[0]._replace(tagged=first.tagged) == first)
            drawn = waiting if first.phase == UNSTARTED else tuple(alike)
        for index, (job, times) in enumerate(drawn):
            yield job, without_one(waiting, index), times / count(drawn)

    def _started(self, state: StationState) -> Iterator[Drawn]:
        """Give each job in service what it lacks: a class, a phase, a server."""
        station, serving = self.station, state.serving
        lacks = (
            job.phase == UNSTARTED or (station.server_kinds and job.server == NO_SERVER)
            for job, _ in serving
        )
        if (index := next((at for at, each in enumerate(lacks) if each), None)) is None:
            yield (
                state._replace(serving=merged(serving if station.preempts else sorted(serving))),
                1.0,
                (),
            )
            return
        job, times = serving[index]
        for begun, atoms in self._beginnings(state, job):
            runs = (*serving[:index], (begun, 1), (job, times - 1), *serving[index + 1 :])
            for each, _, more in self._started(state._replace(serving=merged(runs))):
                yield each, 1.0, atoms + more

    def _beginnings(self, state: StationState, job: Job) -> Iterator[tuple[Job, tuple[Atom, ...]]]:
        if job.job_class == ANY_CLASS:
            for job_class in self.mix or ():
                yield job._replace(job_class=job_class), ((self.class_share, job_class),)
        elif job.phase == UNSTARTED:
            for phase, atoms in self.shape(self.station.shape_for(job.job_class)).firsts():
                yield job._replace(phase=phase, patience=0, is_new=False), atoms
        else:
            free = tuple(sorted(self.idle_kinds(state)))
            for kind in free:
                yield (
                    job._replace(server=kind),
                    ((is_fastest, self.named, kind, free),) * (len(free) > 1),
                )

    def _priority(self, run: tuple[Job, int]) -> int:
        return self.station.priorities.index(run[0].job_class) if self.station.priorities else 0

    def _place_in_line(self, run: tuple[Job, int]) -> tuple[bool, Any]:
        return run[0].phase == UNSTARTED, self._priority(run) if self.station.priorities else run[0]
