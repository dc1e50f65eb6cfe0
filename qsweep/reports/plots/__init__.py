"""Pictures of results: lines, heat maps, and bars for a single point."""

import importlib
import threading
from pathlib import Path

import xarray as xr

from qsweep.model.errors import StudyError
from qsweep.reports.plots.view import Choices, view_of
from qsweep.stores.destination import Destination

__all__ = ["Choices", "draw", "picture_at"]

_SUFFIXES = (".png", ".svg", ".pdf")


def picture_at(path: Path, overwrite: bool) -> Destination:
    if path.suffix.lower() not in _SUFFIXES:
        raise StudyError(f"the name of a plot ends in {', '.join(_SUFFIXES)}", file=str(path))
    destination = Destination(path, overwrite)
    # matplotlib takes a second to import, which can pass while XLA compiles.
    threading.Thread(target=importlib.import_module, args=["qsweep.reports.plots.figures"]).start()
    return destination


def draw(result: xr.Dataset, destination: Destination, choices: Choices | None = None) -> None:
    from qsweep.reports.plots.figures import save_figure

    view = view_of(result, choices or Choices())
    with destination.writing() as draft:
        save_figure(view, draft)
