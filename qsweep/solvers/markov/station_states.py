"""A station's states, numbered, and its rules as operations on arrays of those numbers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.disciplines import Discipline, Step
from qsweep.dynamics.station_state import (
    ANY_CLASS,
    NO_FORK,
    UNSTARTED,
    StationState,
    ahead_of_tag,
)
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.rows import Growing

MOST_STATION_STATES = 100_000
NO_JOB = -1


class TooLargeError(Exception):
    """The chain has passed a limit, which the message names."""

    # The lanes, in groups that take different transitions and so might fit apart; or none.
    parts: Sequence[np.ndarray] = ()


class Numbering:
    def __init__(self) -> None:
        self.items: list[Any] = []
        self._numbers: dict[Any, int] = {}

    def __call__(self, item: Any) -> int:
        number = self._numbers.setdefault(item, len(self.items))
        if number == len(self.items):
            self.items.append(item)
        return number


class Outcomes(NamedTuple):
    """One entry for each step; `source` is the position of the state that it starts from."""

    source: np.ndarray
    state: np.ndarray
    weight: np.ndarray
    factor: np.ndarray
    job: np.ndarray
    otherwise: np.ndarray
    kind: np.ndarray


class StationTable:
    def __init__(
        self, discipline: Discipline, classes: int, factors: Factors, jobs: Numbering
    ) -> None:
        self.discipline = discipline
        self._classes = classes
        self._factors = factors
        self._jobs = jobs
        self._states = Numbering()
        self._unsettled = Numbering()
        self._steps: dict[tuple[str, int], list[tuple[float, ...]]] = {}
        # By class, with jobs of no class yet last: all present, whole jobs, busy servers. Then the
        # class of a tagged job, and the servers that are down.
        self._facts = Growing(3 * (classes + 1) + 2, float)
        # By class: the jobs that have not started, and the new ones among them. Then whether the
        # tagged job is one of those, and whether a finished batch is still leaving.
        self._waits = Growing(2 * classes + 2, int)
        self._ranks: list[dict[tuple[int, int], int]] = []
        self._number(StationState())

    def present(self, states: np.ndarray) -> np.ndarray:
        """[..., class + 1]: jobs and tasks."""
        return self._facts.array[states, : self._classes + 1]

    def whole_jobs(self, states: np.ndarray) -> np.ndarray:
        return self._facts.array[states, self._classes + 1 : 2 * self._classes + 2]

    def busy(self, states: np.ndarray) -> np.ndarray:
        return self._facts.array[states, 2 * self._classes + 2 : -3]

    def tagged_class(self, states: np.ndarray) -> np.ndarray:
        """NO_JOB where there is no tagged job."""
        return self._facts.array[states, -2].astype(int)

    def down(self, states: np.ndarray) -> np.ndarray:
        return self._facts.array[states, -1]

    def unstarted(self, states: np.ndarray) -> np.ndarray:
        return self._waits.array[states, : self._classes]

    def new(self, states: np.ndarray) -> np.ndarray:
        return self._waits.array[states, self._classes : -2]

    def tag_waits(self, states: np.ndarray) -> np.ndarray:
        return self._waits.array[states, -2] > 0

    def has_leaving(self, states: np.ndarray) -> np.ndarray:
        return self._waits.array[states, -1] > 0

    @property
    def states(self) -> list[StationState]:
        return self._states.items

    def adopt(self, other: "StationTable", states: np.ndarray) -> np.ndarray:
        """The numbers that states of another table have in this one."""
        distinct, position = np.unique(states, return_inverse=True)
        return np.array([self._number(other.states[each]) for each in distinct])[position]

    def ahead_of_tag(self, states: np.ndarray) -> np.ndarray:
        def trimmed(state: int, _: int) -> Iterator[Step]:
            yield Step(ahead_of_tag(self.states[state]))

        return self._apply("ahead", states.ravel(), 0, trimmed).state.reshape(states.shape)

    def ranks(self, states: np.ndarray, fork: int, job_class: int | None) -> np.ndarray:
        """For each state a Python int, whose bits are the ranks of the fork's tasks there."""
        distinct, position = np.unique(states, return_inverse=True)
        classes = range(self._classes) if job_class is None else [job_class]
        masks = [sum(self._ranks[each].get((fork, c), 0) for c in classes) for each in distinct]
        return np.array(masks, object)[position]

    def apply(
        self,
        rule: Callable[..., Iterator[Step]],
        states: np.ndarray,
        jobs: np.ndarray | int | None = None,
        is_unsettled: bool = False,
    ) -> Outcomes:
        """A rule of `Discipline`. The `otherwise` of earlier outcomes `is_unsettled`."""
        numbered = self._unsettled if is_unsettled else self._states

        def steps(state: int, job: int) -> Iterator[Step]:
            given = () if jobs is None else (self._jobs.items[job],)
            return rule(self.discipline, numbered.items[state], *given)

        name = f"{rule.__name__} {is_unsettled}"
        return self._apply(name, states, 0 if jobs is None else jobs, steps)

    def _apply(
        self,
        name: str,
        states: np.ndarray,
        jobs: np.ndarray | int,
        rule: Callable[[int, int], Iterator[Step]],
    ) -> Outcomes:
        distinct, position = np.unique(states.astype(np.int64) << 32 | jobs, return_inverse=True)
        found = []
        for pair in distinct.tolist():
            if (name, pair) not in self._steps:
                self._steps[name, pair] = self._tabulate(rule(*divmod(pair, 2**32)))
            found.append(self._steps[name, pair])
        lengths = np.array([len(steps) for steps in found], int)
        table = np.array([step for steps in found for step in steps], float).reshape(-1, 6)
        repeats = lengths[position]
        index = np.repeat(np.arange(len(states)), repeats)
        offsets = (np.cumsum(lengths) - lengths)[position] - (np.cumsum(repeats) - repeats)
        rows = np.arange(len(index)) + offsets[index]
        state, *others = table[:, 1:].astype(np.int32)[rows].T
        return Outcomes(index, state, table[rows, 0], *others)

    def _tabulate(self, steps: Iterator[Step]) -> list[tuple[float, ...]]:
        rows: list[tuple[float, ...]] = []
        for state, weight, atoms, job, otherwise, kind in steps:
            factor = self._factors.product(atoms)
            if weight and self._factors.matter(factor):
                leaving = NO_JOB if job is None else self._jobs(job)
                rows.append(
                    (
                        weight,
                        self._number(state),
                        factor,
                        leaving,
                        self._unsettled(otherwise),
                        kind,
                    )
                )
        return rows

    def _number(self, state: StationState) -> int:
        number = self._states(state)
        if number < len(self._ranks):
            return number
        if number >= MOST_STATION_STATES:
            name = self.discipline.station.name
            raise TooLargeError(
                f"over {MOST_STATION_STATES:,} states at the station {name!r} alone"
            )
        width = self._classes + 1
        present, whole, busy = [0.0] * width, [0.0] * width, [0.0] * width
        ranks: dict[tuple[int, int], int] = {}
        tagged = NO_JOB
        for job, times in state.jobs():
            tagged = job.job_class if job.tagged else tagged
            present[job.job_class] += times
            if job.fork == NO_FORK:
                whole[job.job_class] += times
            else:
                ranks[job.fork, job.job_class] = (
                    ranks.get((job.fork, job.job_class), 0) | 1 << job.rank
                )
        waits = [0] * (2 * self._classes) + [0, bool(state.leaving)]
        for job, times in state.waiting:
            if job.phase == UNSTARTED and job.job_class != ANY_CLASS:
                waits[job.job_class] += times
                waits[self._classes + job.job_class] += times * job.is_new
                waits[-2] |= job.tagged
        self._waits.extend(np.array([waits]))
        effort = self.discipline.effort(state) * (not self.discipline.station.weights)
        for job, times in state.serving:
            busy[job.job_class] += times * effort
        self._facts.extend([[*present, *whole, *busy, tagged, state.down]])
        self._ranks.append(ranks)
        return number
