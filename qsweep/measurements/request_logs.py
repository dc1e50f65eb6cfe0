"""Read a request log: when each request came, how long it took, and perhaps its kind."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsweep.formats.tables.instants import instants
from qsweep.formats.tables.reader import Table
from qsweep.formats.tables.times import DURATIONS
from qsweep.model.errors import StudyError

ARRIVALS = (
    "arrival",
    "arrival_time",
    "arrived",
    "timestamp",
    "start",
    "start_time",
    "datetime",
    "date",
    "time",
)
CLASSES = ("class", "job_class", "kind", "type", "endpoint")
FEWEST_REQUESTS, _MOST_CLASSES = 30, 20
_SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "min": 60.0,
    "minutes": 60.0,
}
_WITH_UNIT = re.compile(rf"(.*?)(?:[\s_(\[]+({'|'.join(_SECONDS)})[)\]]?)?", re.IGNORECASE)


class Requests(NamedTuple):
    """Of one class, in order of arrival."""

    times: np.ndarray
    durations: np.ndarray


def is_request_log(table: Table) -> bool:
    arrival = _column(table, ARRIVALS)
    return bool(arrival and _column(table, DURATIONS, arrival[0]))


def requests_in(table: Table) -> dict[str, Requests]:
    """By class, timed from the first. They are in seconds, unless neither column has a unit."""
    arrival = _column(table, ARRIVALS)
    if not arrival or not (duration := _column(table, DURATIONS, arrival[0])):
        raise StudyError("a request log has the columns arrival and duration; name them so")
    for name, _ in (arrival, duration):
        for row in (at for at, text in enumerate(table.texts(name)) if not text):
            raise table.error(row, name, "the cell is empty; fill it, or remove the row")
    times, durations = instants(table, arrival[0]), table.seconds(duration[0])
    for row in np.flatnonzero(~((durations >= 0) & (durations < np.inf))).tolist():
        raise table.error(row, duration[0], "give a time of 0 or more")
    times, durations = (times - times.min()) * (arrival[1] or 1), durations * (duration[1] or 1)
    kind = _column(table, CLASSES)
    names = np.array(
        [each or "other" for each in table.texts(kind[0])] if kind else ["requests"] * len(times)
    )
    if kind and len(set(names)) > _MOST_CLASSES:
        raise StudyError(
            f"it has over {_MOST_CLASSES} values; merge them, or remove the column", kind[0]
        )
    found = {}
    for name in dict.fromkeys(names.tolist()):
        own = np.flatnonzero(names == name)
        own = own[np.argsort(times[own], kind="stable")]
        if len(np.unique(times[own])) < FEWEST_REQUESTS or not durations[own].any():
            raise StudyError(
                f"{name!r} needs {FEWEST_REQUESTS} distinct arrivals and a duration above 0; "
                "give a longer log, or remove those rows"
            )
        found[re.sub(r"\W+", "_", name).strip("_") or "root"] = Requests(times[own], durations[own])
    if kind and len(found) < len(set(names)):
        raise StudyError("two of its values differ only in punctuation; rename one", kind[0])
    return found


def _column(table: Table, usual: Sequence[str], but: str = "") -> tuple[str, float | None] | None:
    """The header that comes first among the `usual` ones, and its unit in seconds."""
    found = {}
    for header in (each for each in table.columns if each != but):
        if parts := _WITH_UNIT.fullmatch(header):
            found[re.sub(r"[\s-]+", "_", parts[1].lower())] = (
                header,
                _SECONDS.get((parts[2] or "").lower()),
            )
    return next((found[each] for each in usual if each in found), None)
