"""The axes of a sweep. Each gives the values of its parameters for any stretch of indices."""

import functools
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Protocol

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.quantities import Domain, as_whole_if_so
from qsweep.model.schema import Range

MOST_AXIS_VALUES = 10**8

Columns = dict[str, np.ndarray]
# The value of a number in the `sweep` table, given its key and its domain.
Fixed = Callable[[float | str, str, Domain], float]


class Axis(Protocol):
    dimension: str
    size: int
    parameters: tuple[str, ...]

    def values(self, start: int, stop: int) -> Columns: ...

    def probe(self, fractions: np.ndarray) -> Columns:
        """Typical values, cheaply: 0 is the low end of every parameter and 1 the high end."""


class ListedAxis:
    """A grid axis, or a table of points. Its values are made only when they are needed."""

    def __init__(
        self, dimension: str, size: int, parameters: tuple[str, ...], make: Callable[[], Columns]
    ) -> None:
        self.dimension = dimension
        self.size = size
        self.parameters = parameters
        self._columns = functools.cache(make)

    def values(self, start: int, stop: int) -> Columns:
        return {name: column[start:stop] for name, column in self._columns().items()}

    def probe(self, fractions: np.ndarray) -> Columns:
        indices = np.rint(fractions * (self.size - 1)).astype(int)
        columns = self._columns()
        first = next(iter(columns.values()))
        if first.dtype != object:
            indices[fractions == 0], indices[fractions == 1] = first.argmin(), first.argmax()
        return {name: column[indices] for name, column in columns.items()}


def listed_axis(name: str, values: np.ndarray, key: str) -> ListedAxis:
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < len(values):
        raise StudyError(f"{distinct[counts.argmax()]} is listed twice; keep one", key)
    return ListedAxis(name, len(values), (name,), lambda: {name: values})


def range_axis(name: str, spec: Range, key: str, fixed: Fixed) -> ListedAxis:
    domain = Domain.POSITIVE if spec.log else Domain.FINITE
    start, stop = fixed(spec.start, f"{key}.start", domain), fixed(spec.stop, f"{key}.stop", domain)
    scale = math.log if spec.log else float
    if spec.num is not None:
        step = None
        size = fixed(spec.num, f"{key}.num", Domain.COUNT)
        if start == stop and size > 1:
            raise StudyError("start and stop are equal; list the one value instead", key)
    else:
        step = fixed(1 if spec.step is None else spec.step, f"{key}.step", domain)
        steps = (scale(stop) - scale(start)) / scale(step) if scale(step) else -1
        if steps < 0:
            raise StudyError(
                f"a step of {step:g} never gets from {start:g} to {stop:g}; change it",
                f"{key}.step",
            )
        size = np.floor(steps + 1e-9 + 1e-15 * steps) + 1
    if size > MOST_AXIS_VALUES:
        raise StudyError(
            f"the axis has {size:.3g} values and the limit is {MOST_AXIS_VALUES:.0e}; use fewer",
            key,
        )

    def make() -> Columns:
        return {name: as_whole_if_so(_spaced(start, stop, int(size), step, spec.log))}

    return ListedAxis(name, int(size), (name,), make)


def _spaced(start: float, stop: float, size: int, step: float | None, log: bool) -> np.ndarray:
    if log:
        values = (
            np.geomspace(start, stop, size) if step is None else start * step ** np.arange(size)
        )
        nearest = np.rint(values)
        return np.where(np.abs(values - nearest) <= 1e-14 * values, nearest, values)
    if step is None:
        return np.linspace(start, stop, size)
    # Rounded to the digits that the user wrote, so that 0.1 + 2 * 0.1 can be selected as 0.3.
    digits = max(-int(Decimal(repr(each)).as_tuple().exponent) for each in (start, step))
    values = start + step * np.arange(size)
    return np.round(values, digits) if 0 < digits <= 12 else values
