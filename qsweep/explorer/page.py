"""The files of the page, and the page as one file with a result inside."""

import json
import math
import re
from importlib import resources, util
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qsweep.explorer import stored
from qsweep.explorer.frames import frame_of, metrics_in
from qsweep.model.positions import spread
from qsweep.reports.plots.view import Choices, view_of

# They are sent as one script, in this order.
_SCRIPTS = (
    "common frames sources loading controls plots goals diagram tables editor jobs link views main"
)
# In one file. About 15 MB, beside Plotly's 5.
_MOST_NUMBERS = 1_200_000


def content_of(name: str) -> str:
    if name == "plotly.js":
        # Importing the package would take a second, and only this file of it is used.
        package = util.find_spec("plotly")
        assert package and package.origin
        return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text("utf-8")
    files = [f"{each}.js" for each in _SCRIPTS.split()] if name == "page.js" else [name]
    folder = resources.files("qsweep.explorer") / "static"
    return '"use strict";\n' * (name == "page.js") + "\n".join(
        (folder / each).read_text("utf-8") for each in files
    )


def standalone(result: xr.Dataset, choices: Choices) -> str:
    """A large result keeps evenly spread values of each axis, and the page says so."""
    view = view_of(result, choices)
    metrics = list(metrics_in(result))
    if choices.metric:
        metrics = [each for each in metrics if each in (choices.metric, "utilization")]
    part = _thinned(result, metrics)
    description = stored.description_of(part)
    description["metrics"] = [each for each in description["metrics"] if each["name"] in metrics]
    description["thinned_from"] = result["status"].size
    if stored.POINT in part.dims:
        part = part.assign_coords({stored.POINT: np.arange(part.sizes[stored.POINT])})
    start = {
        "metric": choices.metric,
        "x": view.x,
        "y": view.y,
        "by": view.by,
        "view": "map" if view.y else "curves",
        "logY": view.log,
        "values": dict(choices.at),
    }
    frames = {name: _rounded(frame_of(part, [name])) for name in metrics}
    embedded = {"description": description, "frames": frames, "start": start}
    data = json.dumps(embedded, separators=(",", ":")).replace("<", "\\u003c")
    inline = {
        '<link rel="stylesheet" href="page.css">': f"<style>{content_of('page.css')}</style>",
        '<script src="plotly.js"></script>': _script(content_of("plotly.js")),
        '<script src="page.js"></script>': (
            f'<script id="embedded" type="application/json">{data}</script>'
            + _script(content_of("page.js"))
        ),
    }
    tags = "|".join(map(re.escape, inline))
    return re.sub(tags, lambda found: inline[found[0]], content_of("page.html"))


def _script(code: str) -> str:
    return "<script>" + re.sub("(?i)</(script)", r"<\\/\1", code) + "</script>"


def _thinned(result: xr.Dataset, metrics: list[str]) -> xr.Dataset:
    kept = {str(name): size for name, size in result["status"].sizes.items()}
    if stored.POINT in kept:
        kept[stored.POINT] = min(kept[stored.POINT], stored.MOST_DOTS)
    # Each metric's frame repeats the parameters and the state of each point.
    width = sum(
        result[name].size / result["status"].size + (2 + len(kept)) * _longest(result, name)
        for name in metrics
    )
    while math.prod(kept.values()) * width > _MOST_NUMBERS and max(kept.values(), default=0) > 2:
        longest = max(kept, key=lambda name: kept[name])
        kept[longest] = int(kept[longest] * 0.9)
    return result.isel(
        {
            name: slice(count) if name == stored.POINT else spread(result.sizes[name], count)
            for name, count in kept.items()
        }
    )


def _longest(result: xr.Dataset, metric: str) -> int:
    return max((result.sizes[each] for each in metrics_in(result)[metric]), default=1)


def _rounded(frame: dict[str, Any]) -> dict[str, Any]:
    """To seven digits, which halves the file."""
    for series in (each for listed in frame["metrics"].values() for each in listed):
        for key in series.keys() & {"values", "lower", "upper"}:
            series[key] = [float(f"{e:.7g}") if isinstance(e, float) else e for e in series[key]]
    return frame
