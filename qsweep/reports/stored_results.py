"""JMT's own results beside ours."""

from pathlib import Path

import numpy as np
import xarray as xr

from qsweep.formats.jsim.results import stored_in
from qsweep.model.schema import Study
from qsweep.reports.text import new_console, number, table_of


def print_stored(path: Path, study: Study, result: xr.Dataset) -> None:
    rows = []
    for each in stored_in(path):
        own = (table for name, table in study.classes.items() if each.job_class in ("", name))
        is_open = all(table.population is None for table in own)
        ours = np.nan if result["status"] else each.ours(result, is_open)
        interval = f"{number(each.low)} to {number(each.high)}" * (each.high > each.low)
        cells = number(ours) * bool(np.isfinite(ours)), number(each.mean), interval
        rows.append([*each[:3], *cells, "yes" if each.has_converged else "no"])
    if rows:
        headers = ["measure", "station", "class", "qsweep", "JMT", "its interval", "converged"]
        new_console().print(table_of(headers, rows, labels=3, plain=True))
