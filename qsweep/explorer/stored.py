"""Answer the page's questions from a finished result, reading only the slice that is asked for."""

import contextlib
import json
from typing import Any

import numpy as np
import xarray as xr

from qsweep.explorer.diagram import diagram_of
from qsweep.explorer.frames import described, frame_of, metrics_in
from qsweep.explorer.questions import Question, Value
from qsweep.explorer.sliders import stored_slider
from qsweep.formats.studies import files_of, read_study
from qsweep.model.errors import StudyError, unknown
from qsweep.model.metrics import CLOCK
from qsweep.model.positions import nearest, spread
from qsweep.model.resolve import resolve
from qsweep.reports.plots.view import is_text, usual_metric

POINT = "point"
# Of a sample or a table. The first points of a sample are spread as evenly as all of them.
MOST_DOTS = 4000


def description_of(result: xr.Dataset) -> dict[str, Any]:
    """As for a study. A sampled parameter can be an axis, and has no slider but that of `point`."""
    swept, metrics = [str(each) for each in result["status"].dims], metrics_in(result)
    sliders = [stored_slider(name, result[name].values) for name in swept if name != POINT]
    if POINT in swept:
        sampled = [name for name, each in result.coords.items() if each.dims == (POINT,)]
        sliders = [{"name": name, "sampled": True, "swept": True} for name in sampled] + sliders
        numbers = np.arange(min(result.sizes[POINT], MOST_DOTS))
        sliders.append(stored_slider(POINT, numbers) | {"swept": False})
    text = result.attrs.get("study", "{}")
    return {
        "title": json.loads(text).get("title", ""),
        "points": result["status"].size,
        "parameters": sliders,
        "clock": CLOCK in result.dims and stored_slider(CLOCK, result[CLOCK].values),
        "metrics": [described(name, dimensions) for name, dimensions in metrics.items()],
        "metric": usual_metric(list(metrics), bool(swept), text, CLOCK in result.dims),
        "diagram": _diagram(text),
        "goals": {"minimize": [], "maximize": [], "subject_to": []},
        "decisions": [],
        "dispatchers": [],
    }


def answer(result: xr.Dataset, question: Question) -> dict[str, Any]:
    swept, positions = [str(each) for each in result["status"].dims], dict[Any, Any]()
    for name, values in question.axes.items():
        if name not in result.coords or result[name].dims[0] not in swept:
            raise unknown("swept parameter", name, swept, "axes")
        if result[name].dims == (POINT,):
            positions[POINT] = slice(MOST_DOTS)
        else:
            positions[name] = np.unique(_nearest(result[name].values, values))
    for name in (each for each in swept if each not in positions):
        labels = (
            np.arange(MOST_DOTS)[: result.sizes[name]] if name == POINT else result[name].values
        )
        positions[name] = _nearest(labels, [question.values.get(name, labels[0])])
    if isinstance(positions.get(POINT), slice):
        # Each dot is a design already, so another axis has only a few of its values.
        positions |= {d: e[spread(len(e), 8)] for d, e in positions.items() if d != POINT}
    return frame_of(
        result.isel(positions), question.metrics, question.values.get(CLOCK), question.goals
    )


def _nearest(labels: np.ndarray, values: list[Value]) -> np.ndarray:
    if is_text(labels):
        for value in (each for each in values if each not in labels.tolist()):
            raise unknown("value", value, labels.tolist(), "values")
        return np.array([labels.tolist().index(each) for each in values])
    if any(isinstance(each, str) for each in values):
        raise StudyError("this parameter is a number; give it one", "values")
    return nearest(labels, np.array(values, float))


def _diagram(text: str) -> dict[str, Any] | None:
    """None if the result has lost its study, or that names files, which may be elsewhere now."""
    with contextlib.suppress(StudyError):
        study = read_study(json.loads(text) | {"sweep": {}})
        return None if files_of(study) else diagram_of(resolve(study))
    return None
