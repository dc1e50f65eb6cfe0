"""The numbers of a model at a batch of points, with bad points flagged on the way."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from qsweep.model.chains import ROW_SUM_SLACK
from qsweep.model.network import JOBS, Move, Node, Station
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Quantity
from qsweep.solvers.batch import Batch, Cause, Points, Status


class Values:
    """Evaluates quantities. A bad value flags its point in `batch` and is replaced by 1."""

    def __init__(self, parameters: Parameters, points: Points, batch: Batch) -> None:
        self.batch = batch
        self._parameters = parameters.evaluate(points.values)
        self._known: dict[str, np.ndarray] = {}

    def at_points(self, quantity: Quantity) -> np.ndarray:
        """[request, lane], either of length 1 if it makes no difference."""
        if quantity.constant is not None:
            return np.array([[quantity.constant]])
        if quantity.key not in self._known:
            raw = np.atleast_2d(quantity.expression(self._parameters))
            values, allowed = quantity.domain.admit(raw)
            if not allowed.all():
                self.invalid(~allowed, f"{quantity.key} is not {quantity.domain.value}")
                values = np.where(allowed, values, 1.0)
            self._known[quantity.key] = values
        return self._known[quantity.key]

    def __call__(self, quantity: Quantity) -> np.ndarray:
        """[lane], for a quantity that reads no shared parameter."""
        return self.at_points(quantity)[0]

    def against_jobs(self, quantity: Quantity, jobs: np.ndarray) -> np.ndarray:
        """[jobs, lane], unchecked: a value matters only if that many jobs can be present."""
        values = np.atleast_2d(quantity.expression({**self._parameters, JOBS: jobs[:, None]}))
        return np.broadcast_to(values, (len(jobs), values.shape[-1]))

    def service_time(self, station: Station, job_class: int) -> np.ndarray | None:
        if (service := station.service[job_class]) is None:
            return None
        if not station.service_is_rate:
            return self(service)
        with np.errstate(over="ignore"):
            return 1 / self(service)

    def probabilities(self, moves: Sequence[Move]) -> list[np.ndarray]:
        """One for each move. Each row has to sum to 1."""
        rows: dict[Node, list[Move]] = defaultdict(list)
        for move in moves:
            rows[move.origin].append(move)
        for row in rows.values():
            total = sum_of(self(move.probability) for move in row)
            self.invalid(np.abs(total - 1) > ROW_SUM_SLACK, f"{row[0].row_key} does not sum to 1")
        return [self(move.probability) for move in moves]

    def invalid(self, where: np.ndarray, message: str) -> None:
        self.batch.flag(where, Cause(Status.INVALID, message))


def sum_of(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return sum(arrays, np.zeros(1))


def stack(rows: Sequence[np.ndarray], empty: tuple[int, ...] = (1,)) -> np.ndarray:
    """One array from rows that broadcast; `empty` is the shape of a row if there is none."""
    if not rows:
        return np.zeros((0, *empty))
    stacked = np.empty((len(rows), *np.broadcast_shapes(*{row.shape for row in rows})))
    for index, row in enumerate(rows):
        stacked[index] = row
    return stacked
