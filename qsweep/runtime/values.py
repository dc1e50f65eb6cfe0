"""The numbers of a model at a batch of points, with bad points flagged on the way."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qsweep.model.network import JOBS, Move, Network, Node, Station, quantities_in
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import SUM_SLACK, Domain, Quantity
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.dual import blank, off_zero

# A load of exactly 1 may have been rounded down, as in 49 * (1 / 49).
FULL_LOAD = 1 - 1e-13
_SHORTEST_TIME = 1e-300


class Decisions(NamedTuple):
    """What an optimal dispatcher does with the jobs of one class."""

    rows: dict[bytes, int]  # from what it sees
    chosen: np.ndarray  # [row, lane]


class Values:
    """Evaluates quantities. A bad value flags its point in `batch` and is replaced by 1."""

    def __init__(
        self, parameters: Parameters, points: Points, batch: Batch, rounding: float = 0.0
    ) -> None:
        self.batch, self._rounding = batch, rounding
        self._parameters = parameters.evaluate(points.values)
        # By class, once policy iteration has found them.
        self.decisions: dict[int, Decisions] = {}
        self._known: dict[Quantity, np.ndarray] = {}

    def at_points(self, quantity: Quantity) -> np.ndarray:
        """[request, lane], either of length 1 if it makes no difference."""
        if quantity.constant is not None:
            return np.array([[quantity.constant]])
        if quantity not in self._known:
            raw = np.atleast_2d(quantity.expression(self._parameters))
            values, allowed = quantity.domain.admit(raw, self._rounding)
            if not allowed.all():
                self.invalid(~allowed, f"{quantity.key} is not {quantity.domain.value}")
                values = np.where(allowed, values, 1.0)
            is_rate = quantity.domain in (Domain.PROBABILITY, Domain.NON_NEGATIVE)
            self._known[quantity] = off_zero(values) if is_rate else values
        return self._known[quantity]

    def __call__(self, quantity: Quantity) -> np.ndarray:
        """[lane], for a quantity that reads no shared parameter."""
        return self.at_points(quantity)[0]

    def blank(self, shape: tuple[int, ...], fill: float = 0.0) -> np.ndarray:
        """A new array, which can take derivatives if the parameters have any."""
        return blank(shape, *self._parameters.values(), fill=fill)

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
        values = off_zero(np.atleast_2d(quantity.expression({**self._parameters, **state})))
        return np.broadcast_to(values, (count, values.shape[-1]))

    def speed(self, station: Station, jobs: np.ndarray) -> np.ndarray:
        """[jobs, lane], unchecked: the station's total speed."""
        if station.speed is None:
            return np.minimum(jobs[:, None], self(station.servers))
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
        return 1 / np.where(instant, 1.0, self(service))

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
        self.invalid(np.abs(total - 1) > max(SUM_SLACK, self._rounding), f"{key} does not sum to 1")

    def invalid(self, where: np.ndarray, message: str) -> None:
        self.batch.flag(where, Cause(Status.INVALID, message))


def sum_of(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return sum(arrays, np.zeros(1))


def stack(rows: Sequence[np.ndarray], empty: tuple[int, ...] = (1,)) -> np.ndarray:
    """One array from rows that broadcast; `empty` is the shape of a row if there is none."""
    if not rows:
        return np.zeros((0, *empty))
    stacked = blank((len(rows), *np.broadcast_shapes(*{row.shape for row in rows})), *rows)
    for index, row in enumerate(rows):
        stacked[index] = row
    return stacked
