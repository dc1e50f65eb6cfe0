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
from qsweep.model.quantities import Domain, quantity
from qsweep.model.spans import Span, span_of
from qsweep.optimization.fronts import undominated
from qsweep.optimization.slack import SLACK, size_of

_POINTS_AT_A_TIME = 2**20


def best_points(result: xr.Dataset, wanted: dict[str, Any], count: int | None) -> xr.Dataset:
    """Along `rank`: the `count` best, or with several objectives the Pareto front."""
    dimensions = result["status"].dims
    if not dimensions:
        raise StudyError("the result is a single point; give that of a sweep")
    if count is not None and count < 1:
        raise StudyError("give 1 or more", "count")
    swept = [
        str(name)
        for name, each in result.coords.items()
        if each.dims[:1] and each.dims[0] in dimensions
    ]
    swept = [name for name in swept if name != "point" and result[name].dtype.kind in "iuf"]
    study = read_study(json.loads(result.attrs["study"])) if "study" in result.attrs else None
    parameters = study and Parameters(study)
    labels = {
        str(name): result[name].values.tolist() for name in result.dims if name not in dimensions
    }

    def number(text: str, key: str) -> float | Expression:
        if parameters:
            return parameters.label(text, key, swept)
        return float(quantity(text, key, Domain.FINITE, ()).expression({}))

    span = Span(None, labels[CLOCK][-1], (0.0,), {}) if CLOCK in labels else None
    if span and study:
        span = span_of(with_table_rows(study), swept, span.end)
    goals = Goals(wanted, labels, parameters.numbers if parameters else swept, number, span=span)
    for metric, own, _ in goals.readings.values():
        pairs = zip(OFFERED[metric].dimensions, own, strict=True)
        if metric not in result or any(
            isinstance(each, str | float) and each not in labels[d] for d, each in pairs
        ):
            raise _lacking(metric)

    costs, places = np.zeros((0, len(goals.objectives))), np.zeros(0, int)
    for offset, part in _slabs(result, dimensions):
        known = {
            name: part[name].broadcast_like(part["status"]).transpose(*dimensions).values
            for name in swept
        }
        known = parameters.evaluate(known) if parameters else known
        for name, reading in goals.readings.items():
            at: Any = reading.varying and reading.varying[1](known)
            if (
                reading.varying
                and not np.isclose(np.unique(at)[:, None], labels[reading.varying[0]], 1e-12, 0)
                .any(axis=1)
                .all()
            ):
                raise _lacking(reading.metric)
            known[name] = reading.of(
                part[reading.metric].transpose(..., *dimensions).values, labels, at
            )
        good = part["status"].values == 0
        for each in goals.constraints:
            missed = each.smaller(known) - each.larger(known)
            missed = np.abs(missed) if each.is_equality else missed
            good = good & (missed <= SLACK * size_of(each, known))
        signed = (
            sign * each(known) for sign, each in zip(goals.signs, goals.objectives, strict=True)
        )
        found = np.stack([np.broadcast_to(each, good.shape).ravel() for each in signed], axis=1)
        (usable,) = np.nonzero(good.ravel() & np.isfinite(found).all(axis=1))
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

    shown = (
        np.linspace(0, len(places) - 1, min(count or len(places), len(places))).round().astype(int)
    )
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
