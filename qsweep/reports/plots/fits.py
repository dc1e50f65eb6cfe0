"""A request log beside what was fitted to it: a row for each class."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from qsweep.reports.fits import FittedClass
from qsweep.reports.plots.figures import STYLE, save

_AXES = [
    ("time", "arrivals per unit time"),
    ("length of a window", "its arrivals: variance / mean"),
    ("duration", "share that take longer"),
]


def save_fit(classes: list[FittedClass], path: Path) -> None:
    with matplotlib.rc_context(STYLE):
        figure = Figure((11, 3.2 * len(classes)), layout="constrained")
        for own, row in zip(classes, figure.subplots(len(classes), 3, squeeze=False), strict=True):
            for axes, pair, (x, y) in zip(
                row, (own.rates, own.dispersion, own.tail), _AXES, strict=True
            ):
                axes.plot(
                    pair.along,
                    pair.measured,
                    "-" if pair is own.rates else ".",
                    label="measured",
                    linewidth=0.8,
                )
                axes.plot(pair.along, pair.fitted, label="fitted")
                axes.set(xlabel=x, ylabel=y)
            row[0].set(title=own.name, ylim=0)
            row[1].set(xscale="log", ylim=0)
            row[2].set(yscale="log", ylim=(0.3 / own.requests, 1.5))
            row[2].legend()
        save(figure, path)
