"""Read a table of measurements from a CSV file, a DataFrame or a dict of columns."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qsweep.model.errors import StudyError

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]


def read_measurements(source: TableSource) -> pd.DataFrame:
    try:
        if isinstance(source, str | os.PathLike):
            cells = pd.read_csv(Path(source), header=None, dtype=str, encoding="utf-8-sig")
            table = pd.DataFrame(cells.values[1:], columns=cells.values[0])
        else:
            table = pd.DataFrame(source)
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot read the table ({error}); check its path and its shape") from None
    table.columns = [str(each).strip() for each in table.columns]
    for name in table.columns[table.columns.duplicated()]:
        raise StudyError("two columns have this name; remove one", name)
    if table.empty:
        raise StudyError("the table has no rows; add some below the header")
    return table


def numbers_in(table: pd.DataFrame, column: str, most: float = np.inf) -> np.ndarray:
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~((values >= 0) & (values <= most) & np.isfinite(values))):
        wanted = "a share from 0 to 1, not a percentage" if most == 1 else "a number, 0 or more"
        raise StudyError(f"row {row + 1} has {table[column].iloc[row]!r}; give {wanted}", column)
    return values
