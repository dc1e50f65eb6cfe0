"""Read a table of points: a column for each parameter, a row for each point."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from qsweep.model.errors import StudyError, unknown
from qsweep.model.parameters import Parameters

_KEY = "sweep.table"


def read_points(path: Path, parameters: Parameters) -> dict[str, np.ndarray]:
    """The columns by name. An empty cell is NaN, which makes its point invalid."""
    table = _read(path)
    if table.num_rows == 0:
        raise StudyError(f"{path.name} has no points; add rows below the header", _KEY)
    columns: dict[str, np.ndarray] = {}
    for header, column in zip(table.column_names, table.columns, strict=True):
        name = header.strip()
        if name in columns:
            raise StudyError(f"{path.name} has two columns {name!r}; remove one", _KEY)
        if name in parameters.texts:
            columns[name] = np.array([str(cell).strip() for cell in column.to_pylist()], object)
        elif name in parameters.numbers:
            columns[name] = _numbers(column, f"{path.name}, column {name!r}")
        else:
            known = sorted(parameters.numbers | parameters.texts.keys())
            raise unknown(f"parameter in the header of {path.name}:", name, known, _KEY)
    return columns


def _read(path: Path) -> pa.Table:
    readers = {".csv": pyarrow.csv.read_csv, ".parquet": pyarrow.parquet.read_table}
    if path.suffix.lower() not in readers:
        raise StudyError(f"{path.name} has to end in .csv or .parquet", _KEY)
    if not path.is_file():
        raise StudyError(f"there is no file {path}; check the path", _KEY)
    try:
        table = readers[path.suffix.lower()](path)
        # pandas stores an unnamed index as a column.
        return table.drop_columns([c for c in table.column_names if c.startswith("__index_level_")])
    except (OSError, ValueError, pa.ArrowException) as error:
        raise StudyError(f"cannot read {path.name}: {error}", _KEY) from None


def _numbers(column: pa.ChunkedArray, place: str) -> np.ndarray:
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column.to_numpy()
    numbers = np.empty(len(column))
    for row, cell in enumerate(column.to_pylist()):
        try:
            numbers[row] = np.nan if cell in (None, "") else float(str(cell))
        except ValueError:
            raise StudyError(
                f"{place}, point {row + 1}: {cell!r} is not a number; write it like 1.5", _KEY
            ) from None
    return numbers
