"""The numbers of a model at a batch of points, with bad points flagged on the way."""

import functools
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.network import JOBS, Move, Network, Node, Station, quantities_in
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import SUM_SLACK, Domain, Quantity
from qsweep.runtime.batch import Batch, Cause, Points, Status

# A load of exactly 1 may have been rounded down, as in 49 * (1 / 49).
FULL_LOAD = 1 - 1e-13
_SHORTEST_TIME = 1e-300
# How far a number that has a slope is moved off 0, and a probability off 1.
_ABOVE_ZERO, _BELOW_ONE = 1e-40, 2.0**-53
# Rows that a program stacks one by one.
_FEW_ROWS = 32

# Set it to a list, to learn by how much values were moved off a boundary.
NUDGES: ContextVar[list[Any]] = ContextVar("nudges")
T = TypeVar("T")


class Decisions(NamedTuple):
    """What an optimal dispatcher does with the jobs of one class."""

    rows: dict[bytes, int]  # from what it sees
    chosen: np.ndarray  # [row, lane]

    def take(self, lanes: np.ndarray) -> "Decisions":
        return self._replace(chosen=self.chosen[:, lanes])


class Values:
    """Evaluates quantities. A bad value flags its point in `batch` and is replaced by 1.

    Where derivatives are wanted, a rate or a probability that moves is kept just off its bounds,
    so that what it would switch off keeps its derivative.
    """

    def __init__(
        self, parameters: Parameters, points: Points, batch: Batch, rounding: float = 0.0
    ) -> None:
        self.batch, self.points, self._rounding = batch, points, rounding
        # The host takes what is traced as NaN, which may be anything and is never bad.
        unknown = dict.fromkeys(self._unknown(points), np.full((1, 1), np.nan))
        self._definitions, self._given = parameters, points.values | unknown
        self._parameters, self._admits_nan = parameters.evaluate(self._given), bool(unknown)
        # By class, once policy iteration has found them.
        self.decisions: dict[int, Decisions] = {}
        # What the host has worked out for a program.
        self.from_host: Mapping[str, Any] = {}
        self._known: dict[Hashable, Any] = {}

    def at_points(self, quantity: Quantity) -> np.ndarray:
        """[request, lane], either of length 1 if it makes no difference."""
        if quantity.constant is not None:
            return np.array([[quantity.constant]])
        if quantity not in self._known:
            raw = xp.atleast_2d(quantity.expression(self._parameters))
            values, allowed = quantity.domain.admit(raw, self._rounding)
            if xp.somewhere(bad := ~allowed & ~np.isnan(raw) if self._admits_nan else ~allowed):
                self.invalid(bad, f"{quantity.key} is not {quantity.domain.value}")
                values = xp.where(bad, 1.0, values)
            is_rate = quantity.domain in (Domain.PROBABILITY, Domain.NON_NEGATIVE)
            is_chance = quantity.domain is Domain.PROBABILITY
            self._known[quantity] = (
                self._inside(values, quantity, {}, is_chance) if is_rate else values
            )
        return self._known[quantity]

    def __call__(self, quantity: Quantity) -> np.ndarray:
        """[lane], for a quantity that reads no shared parameter."""
        return self.at_points(quantity)[0]

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def nudged(self, quantity: Quantity, where: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        """[lane]: the quantity, moved off a boundary wherever it has a slope."""
        return self._nudged(self.at_points(quantity), quantity, {}, where, step)[0]

    def chance_against_jobs(self, quantity: Quantity, jobs: np.ndarray) -> np.ndarray:
        """[jobs, lane]: NaN where it is no probability."""
        state = {JOBS: jobs[:, None]}
        raw = xp.atleast_2d(quantity.expression({**self._parameters, **state}))
        chances, allowed = Domain.PROBABILITY.admit(raw)
        found = self._inside(xp.where(allowed, chances, np.nan), quantity, state, True)
        return xp.broadcast_to(found, (len(jobs), found.shape[-1]))

    def parameters(self, names: Iterable[str]) -> dict[str, np.ndarray]:
        """[lane], of those names that are parameters."""
        return {
            each: np.ravel(self._parameters[each]) for each in names if each in self._parameters
        }

    def knows(self, quantity: Quantity) -> bool:
        """Whether it reads parameters alone, and not the state of the network."""
        return quantity.expression.names <= self._parameters.keys()

    def against_jobs(self, quantity: Quantity, jobs: np.ndarray) -> np.ndarray:
        """[jobs, lane], unchecked: a value matters only if that many jobs can be present."""
        return self.in_states(quantity, {JOBS: jobs[:, None]}, len(jobs))

    def in_states(
        self, quantity: Quantity, state: Mapping[str, np.ndarray], count: int
    ) -> np.ndarray:
        """[state, lane], unchecked, where `state` gives what it reads besides the parameters."""
        raw = xp.atleast_2d(quantity.expression({**self._parameters, **state}))
        values = self._inside(raw, quantity, state, False)
        return xp.broadcast_to(values, (count, values.shape[-1]))

    def speed(self, station: Station, jobs: np.ndarray) -> np.ndarray:
        """[jobs, lane], unchecked: the station's total speed."""
        if station.speed is None:
            return xp.minimum(jobs[:, None], self(station.servers))
        if isinstance(station.speed, Quantity):
            return self.against_jobs(station.speed, jobs)
        listed = stack([self(entry) for entry in station.speed])
        return listed[np.minimum(jobs, len(listed)).astype(int) - 1]

    def service_time(self, station: Station, job_class: int) -> np.ndarray | None:
        if (service := station.service[job_class]) is None:
            return None
        if not station.service_is_rate:
            return self(service)
        with np.errstate(over="ignore"):
            return 1 / self(service)

    def service_rate(self, station: Station, job_class: int) -> np.ndarray:
        service = station.service[job_class]
        assert service is not None
        if station.service_is_rate:
            return self(service)
        instant = self(service) < _SHORTEST_TIME
        self.invalid(
            instant, f"{service.key} is 0, and a Markov chain or a simulation needs a rate"
        )
        return 1 / xp.where(instant, 1.0, self(service))

    def probabilities(self, moves: Sequence[Move]) -> list[np.ndarray]:
        """One for each move. Each row has to sum to 1."""
        rows: dict[Node, list[Move]] = defaultdict(list)
        for move in moves:
            rows[move.origin].append(move)
        for row in rows.values():
            self.require_sum_of_one([move.probability for move in row], row[0].row_key)
        return [self(move.probability) for move in moves]

    def check(self, network: Network) -> None:
        """Flag the points at which a number, or the sum of a routing row, is bad."""
        for quantity in filter(self.knows, quantities_in(network)):
            self(quantity)
        self.probabilities(network.moves)

    def require_sum_of_one(self, probabilities: Sequence[Quantity], key: str) -> None:
        total = sum_of(map(self, probabilities))
        self.invalid(abs(total - 1) > max(SUM_SLACK, self._rounding), f"{key} does not sum to 1")

    def invalid(self, where: Any, message: str) -> None:
        self.batch.flag(where, Cause(Status.INVALID, message))

    def _unknown(self, points: Points) -> frozenset[str]:
        return points.traced

    def _inside(
        self, values: np.ndarray, quantity: Quantity, state: Mapping[str, Any], is_chance: bool
    ) -> np.ndarray:
        if not self.points.tangents:
            return values
        step = xp.where(values == 0, _ABOVE_ZERO, -_BELOW_ONE * (values == 1) if is_chance else 0.0)
        return self._nudged(values, quantity, state, step != 0, step)

    def _nudged(
        self,
        values: np.ndarray,
        quantity: Quantity,
        state: Mapping[str, Any],
        where: np.ndarray,
        step: np.ndarray | float,
    ) -> np.ndarray:
        expression, given = quantity.expression, self._given
        if not self.points.tangents or not xp.somewhere(where):
            return values
        if self._definitions.sources(expression.names, given).isdisjoint(self.points.tangents):
            return values
        moves = expression({**self._parameters, **state}) != expression({**self._moved, **state})
        change = xp.fixed(xp.where(where & moves, step, 0.0))
        NUDGES.get([]).append(abs(change).max())
        return values + change

    @functools.cached_property
    def _moved(self) -> dict[str, np.ndarray]:
        """The parameters a little further on, each by a step of its own."""
        steps = {
            name: 1e-7 * (1 + zlib.crc32(name.encode()) / 2**32) for name in self.points.tangents
        }
        given = self._given
        return self._definitions.evaluate(
            given
            | {name: given[name] + step * (1 + abs(given[name])) for name, step in steps.items()}
        )


class ValuesInProgram(Values):
    """Of one tile, while a program is traced."""

    def take_on(self, known: Mapping[Quantity, Any], from_host: Mapping[str, Any]) -> None:
        self._known.update(known.items())
        self.from_host = from_host

    def _unknown(self, points: Points) -> frozenset[str]:
        return frozenset()


def sum_of(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return sum(arrays, np.zeros(1))


def stack(rows: Sequence[np.ndarray], empty: tuple[int, ...] = (1,)) -> np.ndarray:
    """One array from rows that broadcast; `empty` is the shape of a row if there is none."""
    if not rows:
        return np.zeros((0, *empty))
    shape = np.broadcast_shapes(*{row.shape for row in rows})
    if not xp.is_known(rows):
        is_known = np.array([xp.is_known(row) for row in rows])
        if is_known.sum() <= _FEW_ROWS:
            return xp.stack([xp.broadcast_to(xp.floats(row), shape) for row in rows])
        parts = (
            [rows[at] for at in np.flatnonzero(each).tolist()] for each in (~is_known, is_known)
        )
        both = [stack([xp.broadcast_to(row, shape) for row in each]) for each in parts]
        return xp.concatenate(both)[np.argsort(np.argsort(is_known, kind="stable"))]
    stacked = np.empty((len(rows), *shape))
    for index, row in enumerate(rows):
        stacked[index] = row
    return stacked


def leading(holds: np.ndarray) -> np.ndarray:
    """[lane]: for how many of the first rows it holds without a break."""
    return xp.where(holds, len(holds), np.arange(len(holds))[:, None]).min(axis=0)


def joined(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """One array from blocks of rows [row, lane] that broadcast along the lanes."""
    lanes = max(each.shape[-1] for each in blocks)
    return xp.concatenate([xp.broadcast_to(each, (len(each), lanes)) for each in blocks])
