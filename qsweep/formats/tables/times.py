"""Measured times from a table file."""

from pathlib import Path

import numpy as np

from qsweep.formats.tables.numbers import is_number
from qsweep.formats.tables.reader import read_table
from qsweep.formats.tables.sheets import sheets_of
from qsweep.model.errors import StudyError, unknown

# What people call such a column.
DURATIONS = ("duration", "service_time", "handle_time", "latency", "elapsed", "time", "times")


def measured_times(path: Path, column: str | None, key: str) -> list[float]:
    """Empty cells are skipped. A file of one column needs no header."""
    try:
        known = [column] if column else DURATIONS
        table = read_table(path, known, None if column else _bare_header(path))
        usual = [each for each in DURATIONS if each in table.columns] or list(table.columns)
        if column is None and len(usual) > 1 and usual[0] not in DURATIONS[:3]:
            raise StudyError(f"say which of {', '.join(table.columns)} to read, with column")
        if (name := column or usual[0]) not in table.columns:
            raise unknown("column", name, table.columns, "")
        times = table.seconds(name)
        for row in np.flatnonzero((times < 0) | np.isinf(times)).tolist():
            raise table.error(row, name, "give a time of 0 or more")
        return times[~np.isnan(times)].tolist() or [0.0]
    except StudyError as error:
        raise StudyError(f"in {path.name}, {error.problem}", f"{key}.times") from None


def _bare_header(path: Path) -> list[str] | None:
    """One for a file that starts with a single number."""
    firsts = [next(sheet.rows, (0, []))[1] for sheet in sheets_of(path, ())]
    is_bare = any(len(row) == 1 and is_number(str(row[0]).replace(":", "")) for row in firsts)
    return list(DURATIONS[:1]) if is_bare else None
