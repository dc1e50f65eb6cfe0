"""A station's states by their number of jobs, up to the level from which its own rules repeat."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.arrivals import ArrivalStep
from qsweep.dynamics.atoms import Atom
from qsweep.dynamics.disciplines import Discipline, Step
from qsweep.dynamics.station_state import ANY_CLASS, Job, StationState, count
from qsweep.solvers.markov.station_states import Numbering, TooLargeError

DOWN, LOCAL, UP = -1, 0, 1
MOST_STATES, _MOST_WAITING = 100_000, 64
# The factor of every move that the arrival process makes.
ARRIVAL: Atom = ("arrival",)
# The station, and the state of its arrivals.
State = tuple[StationState, int]
ArrivalSteps = Callable[[int], Iterable[ArrivalStep]]


class Block(NamedTuple):
    """The rates from one level to a level, as sums of terms."""

    shape: tuple[int, int]
    terms: np.ndarray
    places: np.ndarray  # in the flattened matrix
    weights: np.ndarray

    def at(self, terms: Any) -> Any:
        """From [lane, term] to [lane, phase, phase]."""
        size = self.shape[0] * self.shape[1]
        table = np.bincount(self.terms * size + self.places, self.weights, terms.shape[1] * size)
        return (terms @ table.reshape(terms.shape[1], size)).reshape(len(terms), *self.shape)

    def sums(self, terms: Any) -> Any:
        """[lane, phase, 1]: of the rows."""
        rows, count = self.places // max(self.shape[1], 1), self.shape[0]
        table = np.bincount(self.terms * count + rows, self.weights, terms.shape[1] * count)
        return (terms @ table.reshape(terms.shape[1], count))[..., None]


class Levels(NamedTuple):
    """The last two levels are alike, as are all above. Phases with fewer down come first."""

    states: list[list[StationState]]  # by level and phase
    blocks: list[dict[int, Block]]  # by level and direction
    terms: list[tuple[Atom, ...]]


def in_stages(stages: int, stage: int) -> list[ArrivalStep]:
    """Of Erlang gaps, whose stages all pass at the pace of ARRIVAL."""
    return [ArrivalStep((stage + 1) % stages, (), True, stage + 1 == stages)]


def levels_of(discipline: Discipline, job_class: int, arrivals: ArrivalSteps) -> Levels:
    """An arrival joins as that class, unless the discipline draws classes as services begin."""
    fresh, terms = Job(ANY_CLASS if discipline.mix else job_class), Numbering()
    found: dict[int, dict[Hashable, State]] = defaultdict(dict)
    moves: dict[int, dict[tuple, float]] = defaultdict(lambda: defaultdict(float))
    waiting: dict[int, list[tuple[Hashable, State]]] = defaultdict(list)

    def placed(state: State) -> tuple[int, Hashable]:
        """A state's level, and its phase: all but the fresh jobs at the end of the line."""
        (serving, line, down, *_), stage = state
        level = count(serving + line)
        phase = down, serving, line[:-1] if line and line[-1][0] == fresh else line, stage
        if phase not in found[level]:
            found[level][phase] = state
            waiting[level].append((phase, state))
        return level, phase

    placed((StationState(), 0))
    top, explored = discipline.servers + 2, 0
    while True:
        while unexplored := [at for at in range(top + 1) if waiting[at]]:
            for level in unexplored:
                while waiting[level]:
                    phase, state = waiting[level].pop()
                    if (explored := explored + 1) > MOST_STATES:
                        raise TooLargeError(f"over {MOST_STATES:,} states")
                    for after, weight, atoms in _steps(discipline, Job(job_class), arrivals, state):
                        to, other = placed(after)
                        moves[level][to - level, phase, other, terms(atoms)] += weight
        if moves[top - 1] == moves[top]:
            break
        if (top := top + 1) > discipline.servers + _MOST_WAITING:
            raise TooLargeError(f"levels that do not repeat within {_MOST_WAITING} waiting jobs")
    found[top + 1] = found[top]

    numbers = [{each: at for at, each in enumerate(sorted(found[n]))} for n in range(top + 2)]  # type: ignore[type-var]
    return Levels(
        [[found[level][each][0] for each in numbers[level]] for level in range(top + 1)],
        [_blocks(moves[level], numbers, level) for level in range(top + 1)],
        terms.items,
    )


def _steps(
    discipline: Discipline, job: Job, arrivals: ArrivalSteps, state: State
) -> Iterator[tuple[State, float, tuple[Atom, ...]]]:
    station, stage = state
    for step in discipline.events(station):
        yield (step.state, stage), step.weight, step.atoms
    for to, atoms, is_paced, arrives in arrivals(stage):
        for step in discipline.join(station, job) if arrives else [Step(station)]:
            yield (step.state, to), step.weight, (*[ARRIVAL] * is_paced, *atoms, *step.atoms)


def _blocks(moves: dict[tuple, float], numbers: list[dict], level: int) -> dict[int, Block]:
    found = {}
    for way in (DOWN, LOCAL, UP):
        rows, columns = numbers[level], numbers[level + way] if level + way >= 0 else {}
        entries = [
            (term, rows[origin] * len(columns) + columns[target], weight)
            for (own, origin, target, term), weight in moves.items()
            if own == way
        ]
        terms, places, weights = np.reshape(entries, (-1, 3)).T
        found[way] = Block(
            (len(rows), len(columns)), terms.astype(int), places.astype(int), weights
        )
    return found
