"""Decide which slice of a result to draw, and read only that."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from qsweep.model.errors import StudyError, unknown
from qsweep.model.metrics import ENDS
from qsweep.model.positions import spread

MOST_LINES = 8
_MOST_PANELS = 12
# More values than these along an axis, or dots in a scatter, cannot be told apart.
_MOST_ALONG = 1000
_MOST_DOTS = 20_000
# What a curve runs along, and what tells curves apart, besides the parameters.
ALONG = ("clock", "time", "laplace", "jobs", "front")
_SERIES = (
    "station",
    "other_station",
    "job_class",
    "passage",
    "resource",
    "wait",
    "quantile",
    "moment",
    "parameter",
    "constraint",
    "goal",
)


_WORDS = {
    "passage_cdf": "P(passage time \u2264 time)",
    "passage_tail": "P(passage time > time)",
    "passage_density": "density of the passage time",
    "passage_quantile": "passage time",
    "service_level": "share of the visits that start in time",
    "waiting_quantile": "wait",
}


class Choices(NamedTuple):
    """What the user asked for. The rest is chosen to suit the result."""

    metric: str | None = None
    x: str | None = None
    y: str | None = None
    by: str | None = None
    at: Mapping[str, str] = {}
    log: bool = False


class View(NamedTuple):
    series: dict[str, xr.DataArray]  # one for each station and class, by its label
    metric: str
    x: str | None
    y: str | None
    by: str | None
    log: bool
    title: str


def view_of(result: xr.Dataset, choices: Choices) -> View:
    metrics = [str(name) for name in result]
    swept = result["status"].dims
    study = result.attrs.get("study", "")
    metric = choices.metric or usual_metric(metrics, bool(swept), study, "clock" in result.dims)
    if metric not in metrics:
        raise unknown("metric", metric, metrics, "--metric")
    # An interval rides along as two coordinates, and so is sliced like its metric.
    ends = {end: result[f"{metric}_{end}"].variable for end in ENDS if f"{metric}_{end}" in result}
    data = result[metric]
    along = [str(d) for d in data.dims if d in ALONG and d not in swept]
    # A few target waits are curves along the sweep, and many are a distribution.
    along += ["wait"] * (
        "wait" not in swept
        and not along
        and data.sizes.get("wait", 0) > (MOST_LINES if swept else 1)
    )
    held = dict(_position(data, name, value) for name, value in choices.at.items())
    free = [d for d in (*along, *swept) if d not in held]
    if along and along[0] in free and not (choices.x or choices.y):
        grids = (str(d) for d in free[1:] if d != "point" and data.sizes[d] > 1)
        choices = choices._replace(x=along[0], by=choices.by or next(grids, None))
        free = [d for d in free if d != "point"]
        held |= {"point": held.get("point", 0)} if "point" in swept else {}
    x, y, by = _roles(
        data, [str(p) for d in free for p in data.coords if data[p].dims == (d,)], choices
    )

    drawn = {data[name].dims[0] for name in (x, y, by) if name}
    held |= {str(d): data.sizes[d] // 2 for d in free if d not in drawn}
    data = data.assign_coords({f"{end} end": each for end, each in ends.items()}).isel(held)
    for dimension in drawn:
        most = (
            _MOST_DOTS if dimension == "point" else MOST_LINES if dimension == by else _MOST_ALONG
        )
        data = data.isel({dimension: _spread(data[dimension].values, most)})
    data = data.load()

    fixed = [
        f"{name} = {shown(data[name].item())}"
        for name in result.coords
        if name in data.coords and not data[name].dims
    ]
    if not result.attrs.get("exact", 1):
        fixed.append(f"approximate ({result.attrs['method']})")
    title = json.loads(result.attrs.get("study", "{}")).get("title", "")
    series = _series(data, [d for d in _SERIES if d in data.dims and d not in (*swept, *drawn)])
    if (y or by) and len(series) > _MOST_PANELS:
        raise StudyError(
            f"{len(series)} panels are too many; choose one with --at, as in station=NAME"
        )
    log = choices.log or metric == "passage_tail"
    if metric == "objective" and "goal" not in result.dims:
        metric = result[metric].attrs.get("long_name", metric)
    return View(series, metric, x, y, by, log, "\n".join(filter(None, [title, ", ".join(fixed)])))


def usual_metric(metrics: list[str], is_swept: bool, study: str, has_clock: bool = False) -> str:
    """The one that says most. `study` is as JSON."""
    best = (
        ["objective"] * (is_swept or not has_clock)
        + ["passage_quantile"] * is_swept
        + ["passage_cdf", "passage_tail", "service_level"]
        + ["goodput"] * ("timeout" in study)
        + ["response_time", "queue_length"]
    )
    return next((name for name in best if name in metrics), metrics[0])


def words_for(metric: str) -> str:
    return _WORDS.get(metric, metric.replace("_", " "))


def is_geometric(values: np.ndarray) -> bool:
    """Whether the values crowd at the low end of a wide range, as those of a log axis do."""
    if is_text(values) or len(values) < 3 or not values.min() > 0:
        return False
    return values.max() > 20 * values.min() and np.median(values) < 0.25 * values.max()


def shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def is_text(values: np.ndarray) -> bool:
    return values.dtype.kind not in "iuf"


def _position(data: xr.DataArray, name: str, value: str) -> tuple[str, int]:
    if name not in data.dims:
        raise unknown("dimension", name, map(str, data.dims), "--at")
    labels = data[name].values
    if is_text(labels):
        if value not in labels.tolist():
            raise unknown(name, value, labels.tolist(), "--at")
        return name, labels.tolist().index(value)
    try:
        return name, int(np.abs(labels - float(value)).argmin())
    except ValueError:
        raise StudyError(f"give a number for {name}, not {value!r}", "--at") from None


def _roles(
    data: xr.DataArray, parameters: list[str], choices: Choices
) -> tuple[str | None, str | None, str | None]:
    x, y, by = choices.x, choices.y, choices.by
    for option, name in (("--x", x), ("--y", y), ("--by", by)):
        if name and name not in parameters:
            raise unknown("swept parameter", name, parameters, option)
    if (y and by) or (x and x in (y, by)):
        raise StudyError("give --x, and a different parameter to either --y or --by")
    if by and by not in data.dims:
        raise StudyError(f"{by} is not a grid axis; use --y to colour its points", "--by")

    # The longest numeric axes make the best picture.
    spare = [name for name in parameters if name not in (x, y, by)]
    spare.sort(key=lambda name: (is_text(data[name].values[:1]), data[name].size <= MOST_LINES))
    x = x or (spare.pop(0) if spare else None)
    if x is None and (y or by):
        raise StudyError("this needs two swept parameters; remove --y or --by")
    spare = [name for name in spare if data[name].size > 1]
    if spare and not (y or by):
        few = data[spare[0]].size <= MOST_LINES or is_text(data[spare[0]].values[:1])
        y, by = (None, spare[0]) if few and spare[0] in data.dims else (spare[0], None)
    return x, y, by


def _spread(labels: np.ndarray, most: int) -> np.ndarray:
    """At most `most` positions, evenly spread over the labels in their order."""
    order = np.arange(len(labels)) if is_text(labels) else np.argsort(labels, kind="stable")
    return order[spread(len(labels), most)]


def label_of(dimension: str, value: Any) -> str:
    if dimension == "quantile":
        return f"p{100 * value:g}"
    if dimension == "wait":
        return f"within {value:g}"
    return f"moment {value:g}" if dimension == "moment" else str(value)


def series_label(labels: Mapping[str, Any], sizes: Mapping[Any, int]) -> str:
    """The only station or class goes without saying, but a quantile does not."""
    named = (d for d in labels if sizes[d] > 1 or d in ("quantile", "moment", "wait"))
    return ", ".join(label_of(d, labels[d]) for d in named)


def _series(data: xr.DataArray, inner: list[str]) -> dict[str, xr.DataArray]:
    series = {}
    for index in np.ndindex(*(data.sizes[d] for d in inner)):
        one = data.isel(dict(zip(inner, index, strict=True)))
        series[series_label({d: one[d].item() for d in inner}, data.sizes)] = one
    # Stations that a class never visits would only crowd the picture.
    is_level = data.name == "service_level"
    return {
        label: one for label, one in series.items() if (one < 1 if is_level else one > 0).any()
    } or series
