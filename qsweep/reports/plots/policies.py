"""Pictures of dispatchers: their switching curves, and how their results compare."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qsweep.optimization.policy_lines import Line
from qsweep.reports.plots.figures import NAMED, STYLE, draw_on, legend_entries, save, wrapped
from qsweep.reports.plots.view import Choices, view_of

# Lines that coincide are moved apart by this share of a job.
_APART = 0.05


def save_lines(lines: Sequence[Line], path: Path) -> None:
    drawn = [each for each in lines if each.states]
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(8.5, 4.6), layout="constrained")
        axes = figure.add_subplot()
        for index, line in enumerate(drawn):
            shift = _APART * (index - (len(drawn) - 1) / 2) * np.array([-1, 1])
            axes.plot(*(np.array(line.states) + shift).T, label=line.heading, gid=NAMED)
        across, up = lines[0].targets
        axes.set(xlabel=f"jobs at {across}", ylabel=f"jobs at {up}")
        axes.set_title(f"A job goes to {up} below a line, and to {across} above it")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
        figure.legend(*legend_entries(axes), loc="outside right center")
        save(figure, path)


def save_comparison(table: xr.Dataset, axis: str, path: Path) -> None:
    """A panel for each measure: lines against another parameter if there is one, else bars."""
    names = [each for each in ("mean", "p99", "percent_above_optimal") if each in table]
    is_swept = table["status"].size > table.sizes[axis]
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(4.3 * len(names) + 1.5, 4.2), layout="constrained")
        for index, name in enumerate(names, 1):
            axes = figure.add_subplot(1, len(names), index)
            view = view_of(table, Choices(name, by=axis if is_swept else None))
            (data,) = view.series.values()
            by_policy = {str(one[axis].item()): one for one in data.transpose(axis, ...)}
            draw_on(axes, view._replace(series=by_policy, x=view.x if is_swept else None))
        figure.suptitle(wrapped(view.title, figure.get_figwidth()))
        if is_swept:
            figure.legend(*legend_entries(axes), loc="outside right center")
        save(figure, path)
