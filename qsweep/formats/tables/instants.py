"""Points in time, as people write them in a table, and a timeline's changes from such a table."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from qsweep.formats.tables.numbers import is_number
from qsweep.formats.tables.reader import Table, read_table
from qsweep.model.errors import StudyError

_CLOCK = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?")
_DAY = 86_400
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": _DAY}
_TIMES = ("at", "time", "clock", "start", "from", "interval", "timestamp", "datetime", "date")


def changes_in(path: Path, parameters: list[str], unit: str) -> dict[str, list[Any]]:
    """As `timeline.changes`. Times of day and dates count from the first row."""
    try:
        table = read_table(
            path, [*parameters, *(each for each in _TIMES if each not in parameters)]
        )
        times = [each for each in _TIMES if each in table.columns and each not in parameters]
        if not times:
            raise StudyError("no column has the times; name it at")
        if times[0] != "date" and "date" in times:
            both = zip(table.texts("date"), table.texts(times[0]), strict=True)
            table.columns[times[0]] = [
                f"{day.removesuffix(' 00:00:00')} {time}" for day, time in both
            ]
        # An interval such as 08:00-08:30 starts at its first time.
        table.columns[times[0]] = [
            re.sub(r"(:\d\d)\s*[-\u2013]\s*\d+:\d\d$", r"\1", e) if isinstance(e, str) else e
            for e in table.columns[times[0]]
        ]
        at = instants(table, times[0])
        found = {"at": at if is_number(table.texts(times[0])[0]) else (at - at[0]) / _SECONDS[unit]}
        columns = table.without_remarks([*parameters, *times])
        for name in (each for each in columns if each not in times):
            found[name] = table.numbers(name)
            for row in np.flatnonzero(~np.isfinite(found[name])).tolist():
                raise table.error(row, name, "there is no number; give one")
        return {name: each.tolist() for name, each in found.items()}
    except StudyError as error:
        raise StudyError(f"in {path.name}, {error.problem}", "timeline.changes") from None


def instants(table: Table, name: str) -> np.ndarray:
    """Numbers as they are, and times of day or dates in seconds."""
    texts = table.texts(name)
    if is_number(texts[0]):
        found = table.numbers(name)
        for row in np.flatnonzero(~np.isfinite(found)).tolist():
            raise table.error(row, name, "give a finite time")
        return found
    if _CLOCK.fullmatch(texts[0]):
        found = table.seconds(name) * (60 if texts[0].count(":") == 1 else 1)
        # A log that runs past midnight starts again from 0.
        return found + _DAY * np.append(0, np.diff(found) < -_DAY / 2).cumsum()
    import pandas as pd

    readings = [pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")]
    if readings[0].isna().any():
        readings += [
            pd.to_datetime(texts, format="mixed", dayfirst=each, utc=True, errors="coerce")
            for each in (False, True)
        ]
    # Whether the day or the month comes first shows in which makes the log shorter.
    dates = min(readings, key=lambda each: (each.isna().sum(), each.max() - each.min()))
    for row in np.flatnonzero(dates.isna()).tolist():
        raise table.error(
            row, name, f"{texts[row]!r} is no time; write it like 2024-05-31 14:02:05"
        )
    return (dates - dates.min()).total_seconds().to_numpy()
