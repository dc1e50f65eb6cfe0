"""The metrics that goals read, at a batch of designs."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from qsweep.model.goals import Goals
from qsweep.model.parameters import Parameters
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.derivatives import slopes_of
from qsweep.runtime.lanes import distinct_columns
from qsweep.runtime.padding import bucket
from qsweep.solvers.interface import ReportAxes
from qsweep.sweeps.report_axes import ALLOWED, MOST_JOBS
from qsweep.sweeps.study_solver import StudySolver

# Every design of a batch is solved at the labels of all, so those are kept few.
_MOST_LABELS = 64
# The slope along a time, a quantile or an argument is a central difference of this relative width.
_STEP = 1e-4


class GoalMetrics:
    def __init__(
        self, goals: Goals, parameters: Parameters, solver_for: Callable[[ReportAxes], StudySolver]
    ) -> None:
        """`solver_for` gets the labels that it has to report besides the goals' fixed ones."""
        self.goals, self.parameters = goals, parameters
        self._solver_for = functools.lru_cache(8)(lambda axes: solver_for(dict(axes)))
        self.solver = self._solver_for(())

    def __call__(self, points: Points) -> Batch:
        """Its metrics are the goals' readings, by their names there."""
        known = self.parameters.evaluate(points.values) if self._varying else {}
        labels = {
            name: each(known) + np.zeros(points.shape) for name, (_, each) in self._varying.items()
        }
        if not labels:
            return self._solve(points, {})
        group = distinct_columns(np.concatenate(list(labels.values())))[1]
        batch, blocks = Batch(points.shape), group // _MOST_LABELS
        for lanes in (np.flatnonzero(blocks == each) for each in np.unique(blocks)):
            own = {name: each[:, lanes] for name, each in labels.items()}
            batch.replace(1, lanes, self._solve(points.take(1, lanes), own))
        return batch

    @functools.cached_property
    def _varying(self) -> dict[str, Any]:
        return {name: each.varying for name, each in self.goals.readings.items() if each.varying}

    def _solve(self, points: Points, labels: dict[str, Any]) -> Batch:
        directions = points.directions
        moving = {
            name: each
            for name, (_, each) in self._varying.items()
            if directions
            and self.parameters.sources(each.names, points.values) & points.tangents.keys()
        }
        near = {
            name: _near(self._varying[name][0], each, name in moving)
            for name, each in labels.items()
        }
        axes: dict[str, set[float]] = {}
        for name, values in near.items():
            axes.setdefault(self._varying[name][0], set()).update(
                values[~np.isnan(values)].tolist()
            )
        if "jobs" in axes:
            axes["jobs"] = set(range(bucket(int(max(axes["jobs"], default=0)) + 1)))
        solver = self._solver_for(tuple((name, tuple(sorted(each))) for name, each in axes.items()))
        batch, found, slopes = solver.solve(points), {}, {}
        for name, reading in self.goals.readings.items():
            metric = batch.metrics[reading.metric]
            places: Any = near.get(name, [None])
            found[name], *ends = (reading.of(metric, solver.labels, at) for at in places)
            if directions:
                # The directions take the place of the requests.
                along = np.moveaxis(batch.slope(reading.metric, directions)[..., 0, :], 0, -2)
                slopes[name] = reading.of(along, solver.labels, places[0])[:, None]
            if ends:
                (moves,) = slopes_of([moving[name]], self.parameters, points)
                slopes[name] = slopes[name] + moves * (ends[1] - ends[0]) / (places[2] - places[1])
        batch.metrics, batch.slopes = found, slopes
        return batch


def _near(dimension: str, label: np.ndarray, has_slope: bool) -> np.ndarray:
    """The label, and two beside it if it has a slope. NaN stands for one that is not allowed."""
    at = label
    with np.errstate(invalid="ignore"):
        if dimension in ("jobs", "moment"):
            at = np.where(np.abs(at - np.rint(at)) < 1e-9, np.rint(at), np.nan)
        elif has_slope:
            step = _STEP * np.maximum(
                np.minimum(at, 1 - at) if dimension == "quantile" else at, 1e-9
            )
            at = np.stack([at, np.maximum(at - step, 0), at + step])
        allowed = (at >= 0) & (at < MOST_JOBS) if dimension == "jobs" else ALLOWED[dimension][0](at)
    return np.where(allowed & np.isfinite(at), at, np.nan).reshape(-1, *label.shape)
