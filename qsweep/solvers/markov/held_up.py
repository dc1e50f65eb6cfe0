"""Lines of jobs that wait on their way: for room at a station, or for a pool."""

import functools
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.station_state import Job
from qsweep.model.network import Route
from qsweep.solvers.markov.rows import Growing
from qsweep.solvers.markov.station_states import MOST_STATION_STATES, Numbering, TooLargeError
from qsweep.solvers.markov.transitions import Way

NOWHERE = -1


class HeldUp(NamedTuple):
    job: Job  # as it will arrive
    route: Route
    way: Way
    # Where it is blocked, if at a station, and as what.
    column: int = NOWHERE
    served: Job | None = None


class Lines:
    """Numbers for all that some lines have been. Line 0 is empty."""

    def __init__(self, classes: int) -> None:
        self.entries, self._lines, self._classes = Numbering(), Numbering(), classes
        # By class: the jobs that are at no station, and the position of the first of any kind.
        self._facts = Growing(2 * classes, float)
        self._added, self._taken = functools.cache(self._add), functools.cache(self._take)
        self._number(())

    def outside(self, lines: np.ndarray) -> np.ndarray:
        """[..., class]"""
        return self._facts.array[lines, : self._classes]

    def firsts(self, lines: np.ndarray) -> np.ndarray:
        """[..., class]: infinite where there is none."""
        return self._facts.array[lines, self._classes :]

    def add(self, lines: np.ndarray, entry: HeldUp) -> np.ndarray:
        (distinct, position), own = np.unique(lines, return_inverse=True), self.entries(entry)
        return np.array([self._added(each, own) for each in distinct.tolist()], int)[position]

    def take(self, lines: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the entries there, and the lines without them."""
        pairs, which = np.unique(
            lines.astype(np.int64) << 32 | positions.astype(int), return_inverse=True
        )
        found = np.array(
            [self._taken(*divmod(each, 2**32)) for each in pairs.tolist()], int
        ).reshape(-1, 2)
        return found[which, 0], found[which, 1]

    def adopt(self, other: "Lines", lines: np.ndarray) -> np.ndarray:
        """The numbers that the lines of another table have in this one."""
        distinct, position = np.unique(lines, return_inverse=True)
        own = list(map(self.entries, other.entries.items))
        found = [
            self._number(tuple(own[at] for at in other._lines.items[each])) for each in distinct
        ]
        return np.array(found)[position]

    def _add(self, line: int, entry: int) -> int:
        return self._number((*self._lines.items[line], entry))

    def _take(self, line: int, at: int) -> tuple[int, int]:
        entries = self._lines.items[line]
        return entries[at], self._number(entries[:at] + entries[at + 1 :])

    def _number(self, entries: tuple[int, ...]) -> int:
        if (number := self._lines(entries)) < len(self._facts.array):
            return number
        if number >= MOST_STATION_STATES:
            raise TooLargeError(
                f"over {MOST_STATION_STATES:,} states of its lines for pools and room"
            )
        outside, firsts = [0.0] * self._classes, [np.inf] * self._classes
        for each in set(entries):
            own = self.entries.items[each]
            outside[own.job.job_class] += entries.count(each) * (own.column == NOWHERE)
            firsts[own.job.job_class] = min(firsts[own.job.job_class], entries.index(each))
        self._facts.extend([outside + firsts])
        return number
