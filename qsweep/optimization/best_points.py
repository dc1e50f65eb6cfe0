"""The best feasible points of a finished sweep, without solving again."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from qsweep.formats.studies import read_study, with_table_rows
from qsweep.model.errors import StudyError
from qsweep.model.expressions import Expression
from qsweep.model.goals import Goals
from qsweep.model.metrics import CLOCK, OFFERED
from qsweep.model.parameters import Parameters
from qsweep.model.positions import spread
from qsweep.model.quantities import Domain, quantity
from qsweep.model.spans import Span, span_of
from qsweep.optimization.fronts import undominated
from qsweep.optimization.slack import SLACK, size_of

_POINTS_AT_A_TIME = 2**20


class Scoring:
    """Goals, as read from the points of a result."""

    def __init__(self, result: xr.Dataset, wanted: dict[str, Any]) -> None:
        self._dimensions = dimensions = result["status"].dims
        self._swept = swept = [
            str(name)
            for name, each in result.coords.items()
            if each.dims[:1] and each.dims[0] in dimensions
            if name != "point" and each.dtype.kind in "iuf"
        ]
        study = read_study(json.loads(result.attrs["study"])) if "study" in result.attrs else None
        self._parameters = parameters = study and Parameters(study)
        self._labels = labels = {
            str(name): result[name].values.tolist()
            for name in result.dims
            if name not in dimensions
        }

        def number(text: str, key: str) -> float | Expression:
            if parameters:
                return parameters.label(text, key, swept)
            return float(quantity(text, key, Domain.FINITE, ()).expression({}))

        span = Span(None, labels[CLOCK][-1], (0.0,), {}) if CLOCK in labels else None
        if span and study:
            span = span_of(with_table_rows(study), swept, span.end)
        names = parameters.numbers if parameters else swept
        self.goals = Goals(wanted, labels, names, number, span=span)
        for metric, own, _ in self.goals.readings.values():
            pairs = zip(OFFERED[metric].dimensions, own, strict=True)
            if metric not in result or any(
                isinstance(each, str | float) and each not in labels[d] for d, each in pairs
            ):
                raise _lacking(metric)

    def of(self, part: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The costs, [point, objective], of which lower is better; and what is feasible."""
        goals, known = self.goals, self._known(part)
        good = part["status"].values == 0
        for each in goals.constraints:
            missed = each.smaller(known) - each.larger(known)
            missed = np.abs(missed) if each.is_equality else missed
            good = good & (missed <= SLACK * size_of(each, known))
        signed = (
            sign * each(known) for sign, each in zip(goals.signs, goals.objectives, strict=True)
        )
        costs = np.stack([np.broadcast_to(each, good.shape).ravel() for each in signed], axis=1)
        return costs, good.ravel() & np.isfinite(costs).all(axis=1)

    def _known(self, part: xr.Dataset) -> dict[str, Any]:
        dimensions, labels = self._dimensions, self._labels
        known = {
            name: part[name].broadcast_like(part["status"]).transpose(*dimensions).values
            for name in self._swept
        }
        known = self._parameters.evaluate(known) if self._parameters else known
        for name, reading in self.goals.readings.items():
            at: Any = None
            if reading.varying:
                dimension, at = reading.varying[0], reading.varying[1](known)
                is_listed = np.isclose(np.unique(at)[:, None], labels[dimension], 1e-12, 0)
                if not is_listed.any(axis=1).all():
                    raise _lacking(reading.metric)
            values = part[reading.metric].transpose(..., *dimensions).values
            known[name] = reading.of(values, labels, at)
        return known


def best_points(result: xr.Dataset, wanted: dict[str, Any], count: int | None) -> xr.Dataset:
    """Along `rank`: the `count` best, or with several objectives the Pareto front."""
    dimensions = result["status"].dims
    if not dimensions:
        raise StudyError("the result is a single point; give that of a sweep")
    if count is not None and count < 1:
        raise StudyError("give 1 or more", "count")
    scoring = Scoring(result, wanted)
    goals = scoring.goals
    costs, places = np.zeros((0, len(goals.objectives))), np.zeros(0, int)
    for offset, part in _slabs(result, dimensions):
        found, is_feasible = scoring.of(part)
        (usable,) = np.nonzero(is_feasible)
        costs, places = np.concatenate([costs, found[usable]]), np.append(places, offset + usable)
        kept = (
            undominated(costs)
            if costs.shape[1] > 1
            else np.argsort(costs[:, 0], kind="stable")[: count or 1]
        )
        costs, places = costs[kept], places[kept]
    if not places.size:
        raise StudyError(
            "no solved point meets every constraint; loosen one, or widen the sweep", "subject_to"
        )

    shown = spread(len(places), count or len(places))
    where = np.unravel_index(places[shown], result["status"].shape)
    best = result.isel(
        {d: xr.DataArray(each, dims="rank") for d, each in zip(dimensions, where, strict=True)}
    )
    objective = xr.DataArray(costs[shown] * goals.signs, {"goal": goals.texts}, ("rank", "goal"))
    return best.load().assign(
        objective=objective if costs.shape[1] > 1 else objective.isel(goal=0, drop=True)
    )


def _lacking(metric: str) -> StudyError:
    return StudyError(f"the result lacks this {metric}; add it to report, and run again")


def _slabs(result: xr.Dataset, dimensions: Sequence[Any]) -> Iterator[tuple[int, xr.Dataset]]:
    """Each with the position of its first point. A stored result may not fit in memory."""
    length = result.sizes[dimensions[0]]
    row = result["status"].size // length
    step = max(_POINTS_AT_A_TIME // row, 1)
    for first in range(0, length, step):
        yield first * row, result.isel({dimensions[0]: slice(first, first + step)})
