"""Read the table of a `table` dispatcher: the jobs at each target, then the target to choose."""

import csv
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qsweep.model.errors import StudyError, unknown
from qsweep.model.files.formulas import guarded
from qsweep.model.files.tables import read_table


def read_policy_table(
    source: Any, targets: Sequence[str], key: str
) -> tuple[dict[tuple[int, ...], int], bool]:
    """From the jobs at each target to the position of the chosen one; and whether it is partial."""
    rows = policy_rows(Path(source), targets, key) if isinstance(source, str) else source
    is_partial = bool(rows) and [str(cell).strip() for cell in rows[-1]] == _last_row(targets)
    rows = rows[: len(rows) - is_partial]
    table: dict[tuple[int, ...], int] = {}
    for number, row in enumerate(rows, 1):
        counts = [str(cell).strip() for cell in row[:-1]]
        if len(counts) != len(targets) or not all(map(str.isdecimal, counts)):
            raise StudyError(
                f"row {number}: give the jobs at {', '.join(targets)}, then a target's name", key
            )
        chosen = str(row[-1]).strip()
        if chosen not in targets:
            raise unknown(f"target in row {number}:", chosen, targets, key)
        position = targets.index(chosen)
        if table.setdefault(tuple(map(int, counts)), position) != position:
            raise StudyError(f"row {number} contradicts an earlier one; remove either", key)
    if not table:
        raise StudyError("the table has no rows; add one for each state", key)
    if math.prod(max(counts) + 2 for counts in zip(*table, strict=True)) >= 2**62:
        raise StudyError("its counts span over 4e18 states; use fewer targets or jobs", key)
    return table, is_partial


def write_policy_table(
    table: Mapping[tuple[int, ...], int], targets: Sequence[str], path: Path
) -> None:
    """As a partial one."""
    with path.open("w", encoding="utf-8", newline="") as file:
        names = list(map(guarded, targets))
        rows = ([*jobs, names[position]] for jobs, position in sorted(table.items()))
        csv.writer(file).writerows([[*names, "target"], *rows, _last_row(targets)])


def _last_row(targets: Sequence[str]) -> list[str]:
    return ["*"] * len(targets) + ["max-ratio"]


def policy_rows(path: Path, targets: Sequence[str], key: str) -> list[list[str]]:
    header = [*targets, "target"]
    try:
        table = read_table(path, header)
    except StudyError as error:
        raise StudyError(f"in {path.name}, {error}", key) from None
    if sorted(table.columns) != sorted(header):
        raise StudyError(f"give {path.name} the header {','.join(header)}", key)
    return [list(row) for row in zip(*map(table.texts, header), strict=True)]
