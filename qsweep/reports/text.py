"""Consoles, tables and numbers, as every summary shows them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from qsweep.model.metrics import NEEDS_TIME_SCALE
from qsweep.sweeps.plan import Plan


def new_console() -> Console:
    # Names are the user's text, not Rich's markup.
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    return console


def titled_console(plan: Plan) -> Console:
    console = new_console()
    if plan.study.title:
        console.print(plan.study.title, style="bold")
    if plan.study.relative_times:
        console.print(f"Times are relative: {NEEDS_TIME_SCALE}.")
    return console


def table_of(
    headers: Sequence[str], rows: Iterable[Sequence[Any]], labels: int, plain: bool = False
) -> Table:
    """The first `labels` columns are texts. `plain` headers are shown as they are."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, header in enumerate(headers):
        name = header if plain else {"job_class": "class"}.get(header, header.replace("_", " "))
        table.add_column(name, justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def method_of(result: xr.Dataset, error: float) -> str:
    quality = f"exact to an estimated {error:.0e}" if error > 0 else "exact"
    if not result.attrs["exact"]:
        quality = f"approximate: {result.attrs['approximation']}"
        if "simulation" in result.attrs["method"] and error:
            quality += f", the widest within {100 * error:.2g}%"
    return f"{result.attrs['method']} ({quality})"


def number(value: float) -> str:
    if np.isnan(value):
        return "undefined"
    return f"{value:,.0f}" if 1e4 <= value < 1e9 else f"{value:.4g}"
