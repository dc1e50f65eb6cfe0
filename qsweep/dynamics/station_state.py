"""The state of one copy of a station, as a few small tuples."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

# The phase of a job that has not started, and the class of one that is drawn only then.
UNSTARTED = ANY_CLASS = NO_FORK = NO_SERVER = -1


class Job(NamedTuple):
    job_class: int
    phase: int = UNSTARTED
    # A task names its fork, and its job's rank by age among those that are in the fork.
    fork: int = NO_FORK
    rank: int = 0
    # The job whose passage is timed. No rule may treat it differently from its like.
    tagged: bool = False
    server: int = NO_SERVER  # its kind, where they differ
    patience: int = 0  # the phase of that
    is_new: bool = False  # it has joined the line in this very event
    # A batch is served like one job of its first member's class.
    members: "Runs" = ()

    @property
    def plain(self) -> "Job":
        """As it is between stations."""
        return Job(self.job_class, UNSTARTED, self.fork, self.rank, self.tagged)


# Jobs in order, with equal neighbours counted together.
Runs = tuple[tuple[Job, int], ...]


class StationState(NamedTuple):
    serving: Runs = ()
    waiting: Runs = ()
    down: int = 0
    broken: tuple[int, ...] = ()  # the kinds of the servers that are down, where they differ
    blocked: Runs = ()
    # The members of a finished batch. They are gone by the end of the event.
    leaving: Runs = ()

    def jobs(self) -> Iterator[tuple[Job, int]]:
        """All that count here, with batches taken apart."""
        for job, times in self.serving + self.waiting + self.blocked + self.leaving:
            yield from ((each, n * times) for each, n in job.members or [(job, 1)])


def count(runs: Iterable[tuple[Job, int]]) -> int:
    return sum(times for _, times in runs)


def merged(runs: Iterable[tuple[Job, int]]) -> Runs:
    found: list[tuple[Job, int]] = []
    for job, times in runs:
        if found and found[-1][0] == job:
            found[-1] = job, found[-1][1] + times
        elif times:
            found.append((job, times))
    return tuple(found)


def without_one(runs: Runs, index: int) -> Runs:
    job, times = runs[index]
    return merged((*runs[:index], (job, times - 1), *runs[index + 1 :]))


def split(runs: Iterable[tuple[Job, int]], room: int) -> tuple[Runs, Runs]:
    first, rest = [], []
    for job, times in runs:
        taken = min(times, room)
        room -= taken
        first.append((job, taken))
        rest.append((job, times - taken))
    return merged(first), merged(rest)


def each_of(runs: Runs, apart: bool) -> Iterator[tuple[Job, int, Callable[[Job | None], Runs]]]:
    """Each job, how many are like it, and the runs with another in its place.

    With `apart`, it matters which of several equal neighbours it is.
    """
    for index, (job, times) in enumerate(runs):
        for ahead in range(times if apart else 1):
            ends = (*runs[:index], (job, ahead)), ((job, times - ahead - 1), *runs[index + 1 :])

            def replaced(new: Job | None, ends: tuple[Runs, Runs] = ends) -> Runs:
                return merged(ends[0] + (((new, 1),) if new else ()) + ends[1])

            yield job, 1 if apart else times, replaced


def ahead_of_tag(state: StationState) -> StationState:
    """Without the jobs that came after the tagged one, and once that is served without any."""
    for index, (job, _) in enumerate(state.waiting):
        if job.tagged:
            return state._replace(waiting=state.waiting[: index + 1])
    own = tuple(run for run in state.serving if run[0].tagged)
    return state._replace(serving=own, waiting=()) if own else StationState()
