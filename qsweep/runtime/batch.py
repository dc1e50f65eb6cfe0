"""What goes into a solver and what comes out."""

from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from qsweep.runtime.dual import blank, plain


class Status(IntEnum):
    """The codes are stored in results, so they never change."""

    SOLVED = 0
    UNSTABLE = 1
    INVALID = 2
    NOT_CONVERGED = 3
    TOO_LARGE = 4
    PENDING = 5
    INFEASIBLE = 6

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


_GIVEN_UP = Status.NOT_CONVERGED, Status.TOO_LARGE


class Cause(NamedTuple):
    """Why a point has no answer."""

    status: Status
    message: str


NO_ROOM = Cause(Status.INVALID, "the capacities do not hold all the closed jobs")
DIVERGES = Cause(Status.UNSTABLE, "open jobs gather without bound at some queue")
DEADLOCK = Cause(Status.INVALID, "deadlock: jobs block each other for ever")


def overload(place: str) -> Cause:
    return Cause(Status.UNSTABLE, f"the load at {place!r} reaches its capacity")


@dataclass(frozen=True)
class Points:
    """A rectangle of points, [request, lane].

    A lane is one design. Its requests differ only in parameters that the solver has declared
    `shared`, and one recursion answers them all.
    """

    values: dict[str, np.ndarray]  # each [request, 1] or [1, lane]
    shape: tuple[int, int]
    # The shape of the largest batch like this one. Padding to it saves compiling again.
    room: tuple[int, int] = (1, 1)

    def take(self, axis: int, indices: np.ndarray) -> "Points":
        values = {
            name: value if value.shape[axis] == 1 else value.take(indices, axis)
            for name, value in self.values.items()
        }
        shape = (self.shape[0], len(indices)) if axis else (len(indices), self.shape[1])
        return Points(values, shape, (self.room[0] if axis else 1, 1))

    def flattened(self) -> "Points":
        """Every point as a lane."""
        values = {
            name: np.broadcast_to(value, self.shape).reshape(1, -1) if value.size > 1 else value
            for name, value in self.values.items()
        }
        return Points(values, (1, self.shape[0] * self.shape[1]))


@dataclass
class Batch:
    """The answers for a rectangle of points. A point keeps the first cause that it is given."""

    shape: tuple[int, int]
    metrics: dict[str, np.ndarray] = field(default_factory=dict)  # [..., request, lane]
    methods: set[str] = field(default_factory=set)
    _causes: list[Cause] = field(default_factory=lambda: [Cause(Status.SOLVED, "")])
    _cause_at: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._cause_at = np.zeros(self.shape, np.int32)

    def flag(self, where: np.ndarray, cause: Cause) -> None:
        if where.any():
            self._cause_at[where & (self._cause_at == 0)] = self._number(cause)

    def flag_like(self, other: "Batch") -> None:
        """Take on the causes and the methods of a batch of the same points."""
        self.methods |= other.methods
        for number, cause in enumerate(other._causes[1:], 1):
            self.flag(other._cause_at == number, cause)

    def replace(self, axis: int, indices: np.ndarray, part: "Batch") -> None:
        """Take the answers at `indices` from `part`, which solved `points.take(axis, indices)`."""
        place = (slice(None), indices) if axis else (indices, slice(None))
        numbers = np.array([self._number(cause) for cause in part._causes])
        self._cause_at[place] = numbers[part._cause_at]
        self.methods |= part.methods
        for name, values in part.metrics.items():
            known = self.metrics.get(name)
            whole = known
            if known is None or type(known) is not type(values) or not plain(known).flags.writeable:
                whole = blank((*values.shape[:-2], *self.shape), values, known, fill=np.nan)
                if known is not None:
                    whole[...] = known
            assert whole is not None
            whole[(..., *place)] = values
            self.metrics[name] = whole

    def reshaped(self, shape: tuple[int, int]) -> "Batch":
        metrics = {
            name: each.reshape(*each.shape[:-2], *shape) for name, each in self.metrics.items()
        }
        batch = Batch(shape, metrics, self.methods, self._causes)
        batch._cause_at = self._cause_at.reshape(shape)
        return batch

    def has(self, cause: Cause) -> np.ndarray:
        return self._cause_at == self._causes.index(cause)

    @property
    def failed(self) -> np.ndarray:
        return self._cause_at != 0

    @property
    def is_given_up(self) -> np.ndarray:
        """Where another method might find an answer."""
        return np.isin(self.status, _GIVEN_UP)

    def advise(self, advice: str) -> None:
        """Add to the message of each point that was given up."""
        self._causes = [
            each._replace(message=each.message + advice) if each.status in _GIVEN_UP else each
            for each in self._causes
        ]

    @property
    def status(self) -> np.ndarray:
        if len(self._causes) == 1:
            return np.zeros(self.shape, np.int8)
        return np.array([cause.status for cause in self._causes], np.int8)[self._cause_at]

    def failures(self) -> Counter[Cause]:
        if len(self._causes) == 1:
            return Counter()
        counts = np.bincount(self._cause_at.ravel(), minlength=len(self._causes))
        return +Counter(dict(zip(self._causes[1:], counts[1:].tolist(), strict=True)))

    def _number(self, cause: Cause) -> int:
        if cause not in self._causes:
            self._causes.append(cause)
        return self._causes.index(cause)
