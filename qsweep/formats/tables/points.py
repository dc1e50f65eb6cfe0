"""Read a table of points: a column for each parameter, a row for each point."""

import contextlib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from qsweep.formats.tables.reader import Table, read_table
from qsweep.formats.tables.sheets import SUFFIXES
from qsweep.model.errors import StudyError
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import as_whole_if_so

_KEY = "sweep.table"
# Above this size a plain CSV file is left to Arrow, which is fifty times as fast.
_LARGE_BYTES = 1_000_000


def read_points(path: Path, parameters: Parameters) -> dict[str, np.ndarray]:
    """The columns by name. An empty cell is NaN, which makes its point invalid."""
    if path.suffix.lower() not in (*SUFFIXES, ".parquet"):
        raise StudyError(f"{path.name} has to end in {', '.join(SUFFIXES)} or .parquet", _KEY)
    if not path.is_file():
        raise StudyError(f"there is no file {path}; check the path", _KEY)
    known = sorted(parameters.numbers | parameters.texts.keys())
    try:
        arrow = _by_arrow(path)
        if arrow and _is_plain(arrow, parameters):
            return {name: arrow[name].to_numpy() for name in arrow.column_names}
        if arrow is not None and path.suffix.lower() == ".parquet":
            rows = zip(*(each.to_pylist() for each in arrow.columns), strict=True)
            table = Table(arrow.column_names, list(enumerate(map(list, rows), 1)), known)
        else:
            table = read_table(path, known)
        return {
            name: np.array(table.texts(name), object)
            if name in parameters.texts
            else as_whole_if_so(table.numbers(name))
            for name in table.without_remarks(known)
        }
    except StudyError as error:
        raise StudyError(f"in {path.name}, {error}", _KEY) from None


def _by_arrow(path: Path) -> pa.Table | None:
    if path.suffix.lower() == ".parquet":
        try:
            table = pyarrow.parquet.read_table(path)
        except (OSError, ValueError, pa.ArrowException) as error:
            raise StudyError(f"it is not Parquet: {error}") from None
        # pandas stores an unnamed index as a column.
        return table.drop_columns([c for c in table.column_names if c.startswith("__index_level_")])
    if path.suffix.lower() == ".csv" and path.stat().st_size > _LARGE_BYTES:
        with contextlib.suppress(OSError, ValueError, pa.ArrowException):
            table = pyarrow.csv.read_csv(path)
            # An empty cell may be a whole empty row.
            return (
                None
                if any(each.null_count for each in table.columns) or not table.column_names
                else table
            )
    return None


def _is_plain(table: pa.Table, parameters: Parameters) -> bool:
    def fits(field: pa.Field) -> bool:
        if field.name in parameters.texts:
            is_text = pa.types.is_string(field.type) or pa.types.is_large_string(field.type)
            return is_text and all(
                each and each == each.strip() for each in table[field.name].unique().to_pylist()
            )
        is_number = pa.types.is_integer(field.type) or pa.types.is_floating(field.type)
        return is_number and field.name in parameters.numbers

    return len(set(table.column_names)) == table.num_columns and all(map(fits, table.schema))
