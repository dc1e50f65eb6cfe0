"""Draw a view with matplotlib, without touching its global state or needing a screen."""

import math
import textwrap
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager, get_font
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter

from qsweep.reports.plots.view import View, is_geometric, is_text, shown, words_for

STYLE: dict = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    # A dollar in a name is a dollar.
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}
_DASHES = ("-", "--", ":", "-.")
NAMED = "named"
_MOST_MARKERS = 30
_LOWEST_TAIL = 1e-7
# Letters of a title to an inch.
_TITLE_PITCH = 10


def save_figure(view: View, path: Path) -> None:
    with matplotlib.rc_context(STYLE):
        save(figure_of(view), path)


def save(figure: Figure, path: Path) -> None:
    """With whichever installed fonts have the letters that the default one lacks."""
    for axes in figure.axes:
        _plain_ticks(axes)
    texts = figure.findobj(Text)
    missing = {ord(c) for each in texts for c in each.get_text() if c > "\xff"}
    families: list[str] = []
    installed = sorted(
        fontManager.ttflist, key=lambda each: (each.name != "DejaVu Sans", each.name)
    )
    for font in (each for each in installed if (each.style, each.weight) == ("normal", 400)):
        if not missing:
            break
        if "Last Resort" not in font.name and (
            has := missing & get_font(font.fname).get_charmap().keys()
        ):
            missing, families = missing - has, [*families, font.name]
    for each in texts if families else ():
        each.set_fontfamily(["DejaVu Sans", *families])
    figure.savefig(path, dpi=130)


def figure_of(view: View) -> Figure:
    panels = len(view.series) if view.y or view.by else 1
    columns = 2 if panels == 4 else min(panels, 3)
    rows = math.ceil(panels / columns)
    size = (7.5, 4.6) if panels == 1 else (4.4 * columns + 1, 3.3 * rows + 0.6)
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(wrapped(view.title, size[0]))
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]

    if not (view.y or view.by):
        draw_on(axes[0], view)
    else:
        for panel, (label, data) in zip(axes, view.series.items(), strict=True):
            panel.set_title(wrapped(label, size[0] / columns - 1))
            if view.by:
                lines = {shown(one[view.by].item()): one for one in data.transpose(view.by, ...)}
                _lines(panel, view, lines)
            else:
                _heat_map(figure, panel, view, data)
    if (entries := legend_entries(axes[0]))[0]:
        figure.legend(*entries, title=view.by, loc="outside right center")
    return figure


def legend_entries(axes: Axes) -> tuple[list[Line2D], list[str]]:
    """Left to itself, matplotlib would hide each line whose name starts with an underscore."""
    lines = [each for each in axes.lines if each.get_gid() == NAMED]
    return lines, [str(each.get_label()) for each in lines]


def wrapped(text: str, inches: float) -> str:
    return "\n".join(textwrap.fill(each, int(_TITLE_PITCH * inches)) for each in text.split("\n"))


def draw_on(axes: Axes, view: View) -> None:
    """Its series as lines, or without a horizontal parameter as bars."""
    if view.x is None:
        _bars(axes, view)
    else:
        _lines(axes, view, view.series)


def _bars(axes: Axes, view: View) -> None:
    values = [one.item() for one in view.series.values()]
    bars = axes.barh(
        list(view.series), np.nan_to_num(values), log=view.log and np.nanmax([0, *values]) > 0
    )
    texts = ["no answer" if np.isnan(each) else shown(each) for each in values]
    axes.bar_label(bars, texts, padding=3)
    axes.margins(x=0.15)
    axes.invert_yaxis()
    axes.set_xlabel(words_for(view.metric))


def _lines(axes: Axes, view: View, lines: dict[str, xr.DataArray]) -> None:
    for index, (label, line) in enumerate(lines.items()):
        across = line[view.x].values
        scattered = line.dims == ("point",) or is_text(across)
        (drawn,) = axes.plot(
            across.tolist(),
            line.values,
            label=label,
            gid=NAMED if label else None,
            linestyle="" if scattered else _DASHES[index // 10 % len(_DASHES)],
            marker="o" if scattered or len(across) <= _MOST_MARKERS else "",
            markersize=4 if len(across) < 1000 else 1.5,
        )
        if "lower end" in line.coords:
            shade = axes.vlines if scattered else axes.fill_between
            ends = line["lower end"].values, line["upper end"].values
            shade(
                across.tolist(), *ends, color=drawn.get_color(), alpha=0.25, linewidth=2 * scattered
            )
    axes.set(xlabel=view.x, ylabel=words_for(view.metric), yscale="log" if view.log else "linear")
    if view.metric == "passage_tail":
        axes.set_ylim(max(axes.get_ylim()[0], _LOWEST_TAIL), 1.5)
    if is_geometric(across):
        axes.set_xscale("log")
    axes.grid(alpha=0.3)


def _heat_map(figure: Figure, axes: Axes, view: View, data: xr.DataArray) -> None:
    """Points without an answer stay grey."""
    values = data.values[np.isfinite(data.values)]
    norm = LogNorm() if view.log and (values > 0).any() else Normalize()
    across, up = data[view.x], data[view.y]
    image: matplotlib.cm.ScalarMappable
    if "point" in data.dims:
        dots = [each.values.ravel().tolist() for each in xr.broadcast(across, up, data)]
        image = axes.scatter(
            dots[0], dots[1], c=dots[2], norm=norm, s=np.clip(6e4 / data.size, 4, 40)
        )
    else:
        grid = data.transpose(view.y, view.x).values
        places = across.values.tolist(), up.values.tolist()
        image = axes.pcolormesh(*places, grid, norm=norm, shading="nearest", rasterized=True)
        axes.set_facecolor("0.85")
    for coordinate, set_scale, set_limits in (
        (across.values, axes.set_xscale, axes.set_xlim),
        (up.values, axes.set_yscale, axes.set_ylim),
    ):
        if is_geometric(coordinate):
            set_scale("log")
            set_limits(coordinate.min(), coordinate.max())
    axes.set(xlabel=view.x, ylabel=view.y)
    figure.colorbar(image, ax=axes, label=words_for(view.metric))


def _plain_ticks(axes: Axes) -> None:
    """A log axis would label its ticks with mathematics, which `STYLE` has switched off."""
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
