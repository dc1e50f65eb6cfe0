"""A small result as a *frame*: a list of points, with a list of numbers for each series.

Lists of points can be joined and filtered, whether they came from a grid or from a sample.
"""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from qsweep.explorer.questions import Wishes
from qsweep.formats.json_values import json_values
from qsweep.model.errors import unknown
from qsweep.model.metrics import CLOCK, ENDS, ERROR_ESTIMATE, INTERVALS, IS_APPROXIMATE
from qsweep.optimization.best_points import Scoring
from qsweep.reports.plots.view import ALONG, series_label, words_for
from qsweep.runtime.batch import Status

# No parameter can have this name.
REASON = "#reason"
_NO_METRICS = {"status", REASON, ERROR_ESTIMATE, IS_APPROXIMATE, *INTERVALS}
_MOST_NUMBERS = 500_000


def metrics_in(result: xr.Dataset) -> dict[str, tuple[str, ...]]:
    """The dimensions that each has at one point."""
    swept = result["status"].dims
    return {
        str(name): tuple(str(each) for each in variable.dims if each not in swept)
        for name, variable in result.data_vars.items()
        if name not in _NO_METRICS
    }


def described(name: str, dimensions: Sequence[str]) -> dict[str, Any]:
    """`along` is the dimension of its own that a curve of it runs along, if it has one."""
    along = [each for each in dimensions if each in ALONG]
    return {"name": name, "words": words_for(name), "along": along[-1:]}


def frame_of(
    result: xr.Dataset, metrics: Sequence[str], clock: Any = None, goals: Wishes | None = None
) -> dict[str, Any]:
    """A timeline is read at the time nearest to `clock`, if that is given."""
    known, swept = metrics_in(result), [str(each) for each in result["status"].dims]
    for name in (each for each in metrics if each not in known):
        raise unknown("metric", name, known, "metrics")
    scores = _scores(result, goals) if goals else {}
    if CLOCK in result.dims and isinstance(clock, int | float):
        result = result.isel({CLOCK: int(abs(result[CLOCK].values - clock).argmin())})
    inner = dict.fromkeys(d for name in metrics for d in known[name] if d in result.dims)
    sizes = {d: result.sizes[d] for d in (*swept, *(each for each in inner if each in ALONG))}

    def column(variable: xr.Variable) -> np.ndarray:
        return variable.set_dims(sizes).values.ravel()

    status = column(result["status"].variable)
    is_plain = INTERVALS.keys().isdisjoint(result)
    is_approximate = np.full(len(status), not result.attrs.get("exact", is_plain))
    if IS_APPROXIMATE in result and is_approximate.any():
        flags = column(result[IS_APPROXIMATE].variable)
        # If no method is approximate, the caveat is of the whole study.
        is_approximate = flags > 0 if (flags > 0).any() else is_approximate
    return {
        "parameters": {
            name: json_values(column(each.variable))
            for name, each in result.coords.items()
            if each.dims and set(each.dims) <= sizes.keys()
        },
        "reasons": _reasons(result, status, column),
        "approximate": is_approximate.tolist(),
        "metrics": {name: _series(result, name, sizes) for name in metrics},
        "method": result.attrs.get("method", ""),
        "approximation": result.attrs.get("approximation", ""),
        **scores,
    }


def _reasons(result: xr.Dataset, status: np.ndarray, column: Any) -> list[str]:
    """Empty where a point is solved. A stored result keeps its causes only by status."""
    if REASON in result:
        causes: Iterable[str] = column(result[REASON].variable)
    else:
        listed = json.loads(result.attrs.get("failures", "[]"))
        by_status = {
            int(code): "; or ".join(e["cause"] for e in listed if e["status"] == code.label)
            for code in Status
        }
        causes = (by_status[each] for each in status.tolist())
    return [
        ": ".join(filter(None, (Status(code).label, cause))) if code else ""
        for code, cause in zip(status.tolist(), causes, strict=True)
    ]


def _series(result: xr.Dataset, metric: str, sizes: dict[str, int]) -> list[dict[str, Any]]:
    """One for each station, class and so on. If they are too many, those with the most."""
    inner = {str(d): result.sizes[d] for d in result[metric].dims if d not in sizes}
    names = {"values": metric} | {e: f"{metric}_{e}" for e in ENDS if f"{metric}_{e}" in result}
    count = math.prod(sizes.values())
    rows = {
        key: result[name].variable.set_dims(inner | sizes).values.reshape(-1, count)
        for key, name in names.items()
    }
    kept = np.arange(len(rows["values"]))
    if rows["values"].size > _MOST_NUMBERS and rows["values"].dtype.kind == "f":
        largest = np.argsort(-np.nan_to_num(rows["values"]).max(axis=1), kind="stable")
        kept = np.sort(largest[: max(_MOST_NUMBERS // count, 1)])
    labels = {d: result[d].values.tolist() for d in inner}
    found = []
    for row in kept:
        position = np.unravel_index(row, tuple(inner.values())) if inner else ()
        own = {d: labels[d][at] for d, at in zip(inner, position, strict=True)}
        found.append(
            {"label": series_label(own, inner), "station": own.get("station")}
            | {key: json_values(each[row]) for key, each in rows.items()}
        )
    return found


def _scores(result: xr.Dataset, goals: Wishes) -> dict[str, Any]:
    scoring = Scoring(result, goals.wanted)
    costs, is_feasible = scoring.of(result)
    objectives = zip(scoring.goals.texts, scoring.goals.signs, costs.T, strict=True)
    return {
        "feasible": is_feasible.tolist(),
        "objectives": [
            {"label": text, "sign": sign, "values": json_values(sign * each)}
            for text, sign, each in objectives
            if goals.has_objective
        ],
    }
