"""Solve points together with the derivatives of their metrics."""

from collections.abc import Callable, Sequence

import numpy as np

from qsweep.model.parameters import Parameters
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.dual import NUDGES, Dual, plain

Solve = Callable[[Points], Batch]
# The batch, and for each metric its derivatives [name, ..., request, lane].
Sloped = tuple[Batch, dict[str, np.ndarray]]

# A metric that changes by more than this, relatively and absolutely, jumps at the boundary.
_JUMP = 1e-5, 1e-9


def with_slopes(
    solve: Solve, parameters: Parameters, points: Points, names: Sequence[str]
) -> Sloped:
    """A derived parameter follows those that define it, unless `points` gives it.

    At a boundary, such as a probability of 0, the values are those just inside it.
    """
    directions = np.eye(len(names))[..., None, None]
    shifts = {
        name: Dual(np.zeros((1, 1)), each) for name, each in zip(names, directions, strict=True)
    }
    seeded = parameters.evaluate(points.values, shifts)
    batch = solve(
        Points(points.values | {name: seeded[name] for name in names}, points.shape, points.room)
    )
    slopes = {
        name: np.where(
            np.isnan(plain(each)),
            np.nan,
            each.tangent if isinstance(each, Dual) else np.zeros((len(names), *each.shape)),
        )
        for name, each in batch.metrics.items()
    }
    batch.metrics = {name: plain(each) for name, each in batch.metrics.items()}
    return batch, slopes


def with_one_sided_slopes(
    solve: Solve, parameters: Parameters, points: Points, names: Sequence[str]
) -> Sloped:
    """The same, with the values at the boundary itself. One that jumps there has no slope."""
    nudges: list[float] = []
    token = NUDGES.set(nudges)
    try:
        inside, slopes = with_slopes(solve, parameters, points, names)
    finally:
        NUDGES.reset(token)
    if not nudges:
        return inside, slopes
    batch = solve(points)
    for name, values in batch.metrics.items():
        with np.errstate(invalid="ignore"):
            expected = 10 * max(nudges) * np.abs(slopes[name]) + _JUMP[0] * abs(values) + _JUMP[1]
            slopes[name] = np.where(
                abs(inside.metrics[name] - values) <= expected, slopes[name], np.nan
            )
    return batch, slopes
