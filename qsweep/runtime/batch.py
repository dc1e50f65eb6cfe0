"""What goes into a solver and what comes out."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from qsweep.model.arrays import xp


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


def deadlock(stations: Iterable[str]) -> Cause:
    names = ", ".join(map(repr, stations))
    return Cause(Status.INVALID, f"deadlock: jobs wait for each other for ever at {names}")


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

    # Of the values that move, if derivatives are wanted: [direction, 1, 1 or lane].
    tangents: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def traced(self) -> frozenset[str]:
        """The names whose values only a program will know."""
        return frozenset(name for name, each in self.values.items() if not xp.is_known(each))

    @property
    def directions(self) -> int:
        return max(map(len, self.tangents.values()), default=0)

    def with_values(
        self, values: Mapping[str, np.ndarray], tangents: Mapping[str, np.ndarray] = {}
    ) -> "Points":
        return replace(
            self, values={**self.values, **values}, tangents={**self.tangents, **tangents}
        )

    def take(self, axis: int, indices: np.ndarray) -> "Points":
        def taken(array: np.ndarray) -> np.ndarray:
            return array if array.shape[axis - 2] == 1 else array.take(indices, axis - 2)

        shape = (self.shape[0], len(indices)) if axis else (len(indices), self.shape[1])
        return self._mapped(taken, shape, (self.room[0] if axis else 1, 1))

    def flattened(self) -> "Points":
        """Every point as a lane."""

        def flat(array: np.ndarray) -> np.ndarray:
            *outer, requests, lanes = array.shape
            if requests == 1 and lanes in (1, self.shape[0] * self.shape[1]):
                return array
            return xp.broadcast_to(array, (*outer, *self.shape)).reshape(*outer, 1, -1)

        return self._mapped(flat, (1, self.shape[0] * self.shape[1]), (1, 1))

    def _mapped(
        self,
        change: Callable[[np.ndarray], np.ndarray],
        shape: tuple[int, int],
        room: tuple[int, int],
    ) -> "Points":
        values, tangents = (
            {name: change(each) for name, each in arrays.items()}
            for arrays in (self.values, self.tangents)
        )
        return Points(values, shape, room, tangents)


@dataclass
class Batch:
    """The answers for a rectangle of points. A point keeps the first cause that it is given."""

    shape: tuple[int, int]
    metrics: dict[str, np.ndarray] = field(default_factory=dict)  # [..., request, lane]
    methods: set[str] = field(default_factory=set)
    _causes: list[Cause] = field(default_factory=lambda: [Cause(Status.SOLVED, "")])
    _cause_at: np.ndarray = field(init=False)
    # [direction, ..., request, lane], along the points' tangents. One that is left out is 0.
    slopes: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._cause_at = np.zeros(self.shape, np.int32)
        # The arrays that `replace` may change in place. Others may be shared, or read-only.
        self._made: dict[int, np.ndarray] = {}

    def flag(self, where: np.ndarray, cause: Cause) -> None:
        if xp.somewhere(where):
            is_new = where & (self._cause_at == 0)
            self._cause_at = xp.where(is_new, np.int32(self._number(cause)), self._cause_at)

    def flag_each(self, codes: np.ndarray, causes: Sequence[Cause]) -> None:
        """Give each point the cause at its code. Code 0 is none."""
        if xp.somewhere(codes):
            numbers = np.array([0, *map(self._number, causes[1:])], np.int32)
            own = xp.take(numbers, codes, mode="clip")
            self._cause_at = xp.where(self._cause_at == 0, own, self._cause_at)

    def flag_like(self, other: "Batch") -> None:
        """Take on the causes and the methods of a batch of the same points."""
        self.methods |= other.methods
        self.flag_each(*other.flags)

    @property
    def flags(self) -> tuple[np.ndarray, list[Cause]]:
        """As `flag_each` takes them."""
        return self._cause_at, self._causes

    def replace(self, axis: int, indices: np.ndarray, part: "Batch") -> None:
        """Take the answers at `indices` from `part`, which solved `points.take(axis, indices)`."""
        numbers = np.array([self._number(cause) for cause in part._causes], np.int32)
        codes = xp.take(numbers, part._cause_at)
        self.methods |= part.methods
        if np.array_equal(indices, np.arange(self.shape[axis])):
            self._cause_at = codes
            self.slopes = {n: v for n, v in self.slopes.items() if n not in part.metrics}
            self.metrics, self.slopes = self.metrics | part.metrics, self.slopes | part.slopes
            return
        place = (..., slice(None), indices) if axis else (..., indices, slice(None))
        self._cause_at = xp.put(self._cause_at.copy(), place, codes)
        unmoved = dict.fromkeys(self.slopes.keys() & part.metrics.keys(), np.zeros(()))
        pairs = (self.metrics, part.metrics, np.nan), (self.slopes, unmoved | part.slopes, 0.0)
        for own, new, missing in pairs:
            for name, values in new.items():
                if (whole := own.get(name)) is None:
                    whole = np.full((*values.shape[:-2], *self.shape), missing)
                elif self._made.get(id(whole)) is not whole:
                    whole = whole.astype(float)
                own[name] = whole = xp.put(whole, place, values)
                self._made[id(whole)] = whole

    def take(self, lanes: np.ndarray) -> "Batch":
        metrics, slopes = (
            {name: each[..., lanes] for name, each in arrays.items()}
            for arrays in (self.metrics, self.slopes)
        )
        batch = Batch((self.shape[0], len(lanes)), metrics, self.methods, self._causes, slopes)
        batch._cause_at = self._cause_at[:, lanes]
        return batch

    def keep(self, names: Iterable[str]) -> "Batch":
        """Drop every other metric."""
        self.metrics = {name: self.metrics[name] for name in names if name in self.metrics}
        self.slopes = {name: each for name, each in self.slopes.items() if name in self.metrics}
        return self

    def slope(self, name: str, directions: int) -> np.ndarray:
        found = self.slopes.get(name)
        return np.zeros((directions, *self.metrics[name].shape)) if found is None else found

    def reshaped(self, shape: tuple[int, int]) -> "Batch":
        metrics, slopes = (
            {name: each.reshape(*each.shape[:-2], *shape) for name, each in arrays.items()}
            for arrays in (self.metrics, self.slopes)
        )
        batch = Batch(shape, metrics, self.methods, self._causes, slopes)
        batch._cause_at = self._cause_at.reshape(shape)
        return batch

    def has(self, cause: Cause) -> np.ndarray:
        return self._cause_at == (self._causes.index(cause) if cause in self._causes else -1)

    @property
    def failed(self) -> np.ndarray:
        return self._cause_at != 0

    @property
    def is_given_up(self) -> np.ndarray:
        """Where another method might find an answer."""
        return np.array([each.status in _GIVEN_UP for each in self._causes])[self._cause_at]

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
        return xp.take(np.array([cause.status for cause in self._causes], np.int8), self._cause_at)

    def failures(self) -> Counter[Cause]:
        if len(self._causes) == 1:
            return Counter()
        counts = np.bincount(self._cause_at.ravel(), minlength=len(self._causes))
        return +Counter(dict(zip(self._causes[1:], counts[1:].tolist(), strict=True)))

    def _number(self, cause: Cause) -> int:
        if cause not in self._causes:
            self._causes.append(cause)
        return self._causes.index(cause)
