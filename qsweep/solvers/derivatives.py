"""Solve points together with the derivatives of their metrics."""

from collections.abc import Callable, Sequence

import numpy as np

from qsweep.solvers.batch import Batch, Points
from qsweep.solvers.dual import Dual, plain


def with_slopes(
    solve: Callable[[Points], Batch], points: Points, names: Sequence[str]
) -> tuple[Batch, dict[str, np.ndarray]]:
    """The batch, and for each metric its derivatives [name, ..., request, lane]."""
    seeded: dict = dict(points.values)
    for index, name in enumerate(names):
        value = np.asarray(points.values[name], float)
        tangent = np.zeros((len(names), *value.shape))
        tangent[index] = 1
        seeded[name] = Dual(value, tangent)
    batch = solve(Points(seeded, points.shape, points.room))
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
