"""The table of a `table` dispatcher as a file."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from qsweep.formats.tables.formulas import guarded
from qsweep.formats.tables.reader import read_table
from qsweep.model.errors import StudyError
from qsweep.model.resolve.policy_tables import last_row


def write_policy_table(
    table: Mapping[tuple[int, ...], int], targets: Sequence[str], path: Path
) -> None:
    """As a partial one."""
    with path.open("w", encoding="utf-8", newline="") as file:
        names = list(map(guarded, targets))
        rows = ([*jobs, names[position]] for jobs, position in sorted(table.items()))
        csv.writer(file).writerows([[*names, "target"], *rows, last_row(targets)])


def policy_rows(path: Path, targets: Sequence[str], key: str) -> list[list[str]]:
    header = [*targets, "target"]
    try:
        table = read_table(path, header)
    except StudyError as error:
        raise StudyError(f"in {path.name}, {error}", key) from None
    if sorted(table.columns) != sorted(header):
        raise StudyError(f"give {path.name} the header {','.join(header)}", key)
    return [list(row) for row in zip(*map(table.texts, header), strict=True)]
