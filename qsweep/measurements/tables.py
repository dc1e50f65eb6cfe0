"""Read a table of measurements from a file, a DataFrame or a dict of columns."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qsweep.formats.tables.reader import Table, read_table
from qsweep.model.errors import StudyError

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Table
KINDS = ("usage", "busy_time", "utilization")
POPULATION, SHARE = "population", "share"
_HEADERS = ("station", "servers", "job", POPULATION, SHARE, *KINDS)
_SUMS = ("total", "totals", "grand total", "sum", "average", "mean")


def read_measurements(source: TableSource) -> Table:
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        table = read_table(Path(source), _HEADERS)
    else:
        try:
            frame = pd.DataFrame(source)
        except ValueError as error:
            raise StudyError(f"cannot read the table ({error}); check its shape") from None
        is_named = not isinstance(frame.index, pd.RangeIndex) and "station" not in frame
        if is_named and frame.columns.isin(KINDS).any():
            frame = frame.reset_index(names="station")
        table = Table(
            list(frame.columns), list(enumerate(frame.to_numpy(object).tolist(), 1)), _HEADERS
        )
    for name in table.columns.keys() & {"station", "job"}:
        if table.texts(name)[-1].lower().rstrip(":") in _SUMS:
            raise table.error(
                -1, name, "this looks like a summary of the rows; remove or rename it"
            )
    return table


def numbers_in(table: Table, column: str, most: float = np.inf) -> np.ndarray:
    values = table.numbers(column)
    for row in np.flatnonzero(~((values >= 0) & (values <= most) & np.isfinite(values))).tolist():
        wanted = (
            "a share from 0 to 1, or a percentage with %" if most == 1 else "a number, 0 or more"
        )
        raise table.error(row, column, f"it has {table.columns[column][row]!r}; give {wanted}")
    return values
