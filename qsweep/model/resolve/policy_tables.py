"""Resolve the rows of a `table` dispatcher: the jobs at each target, then the target to choose."""

import math
from collections.abc import Sequence
from typing import Any

from qsweep.model.errors import StudyError, unknown


def resolve_policy_table(
    rows: Any, targets: Sequence[str], key: str
) -> tuple[dict[tuple[int, ...], int], bool]:
    """From the jobs at each target to the position of the chosen one; and whether it is partial."""
    is_partial = bool(rows) and [str(cell).strip() for cell in rows[-1]] == last_row(targets)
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


def last_row(targets: Sequence[str]) -> list[str]:
    """The row that leaves every other state to `max-ratio`."""
    return ["*"] * len(targets) + ["max-ratio"]
