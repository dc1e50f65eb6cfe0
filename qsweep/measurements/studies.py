"""A closed study from usage, busy times or utilizations. Any of them is proportional to demand."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from qsweep.formats.studies import read_study
from qsweep.formats.tables.reader import Table
from qsweep.measurements.tables import KINDS, TableSource, numbers_in, read_measurements
from qsweep.model.errors import StudyError
from qsweep.model.fields import is_list
from qsweep.model.resolve import resolve
from qsweep.model.schema import Study


def from_measurements(
    table: TableSource,
    population: int | Iterable[int],
    *,
    completions: float | None = None,
    interval: float | None = None,
) -> Study:
    """Build a study of one closed class from measurements.

    Args:
        table: A row for each station, with the columns `station`, optionally `servers`, and one of
            `usage` (per job), `busy_time` (in total) and `utilization`. Or an accounting log: a
            row for each job, with its usage in a column for each station.
        population: The number of jobs, or several to sweep.
        completions: The jobs completed while measuring. Busy times and utilizations need it for
            throughputs; without it the study has `relative_times`.
        interval: How long utilizations were measured for.
    """
    read = read_measurements(table)
    for name, value in (("completions", completions), ("interval", interval)):
        if value is not None and not 0 < value < np.inf:
            raise StudyError("give a number above 0", name)
    kinds = [each for each in KINDS if each in read.columns]
    if len(kinds) > 1 or (not kinds and "station" in read.columns):
        raise StudyError(f"give exactly one of the columns {', '.join(KINDS)}")
    kind = kinds[0] if kinds else "usage"
    names, servers, amounts = _by_station(read, kind) if kinds else _from_log(read)

    is_scaled = kind == "usage" or completions is not None
    if kind == "utilization" and (completions is None) != (interval is None):
        missing = "interval" if interval is None else "completions"
        raise StudyError("utilizations need both completions and interval, or neither", missing)
    if kind != "usage":
        amounts = amounts / (completions or 1)
    if kind == "utilization":
        amounts = amounts * servers * (interval or 1)
    if not amounts.any():
        raise StudyError("every station is idle; give some work", kind)

    sizes: list[Any] = list(population) if is_list(population) else [population]  # type: ignore[arg-type]
    study = read_study(
        {
            "relative_times": not is_scaled,
            "parameters": {"population": max(sizes, default=0)},
            "stations": {name: {"servers": int(n)} for name, n in zip(names, servers, strict=True)},
            "classes": {
                "jobs": {
                    "population": "population",
                    "demands": dict(zip(names, amounts, strict=True)),
                }
            },
            "sweep": {"grid": {"population": sizes}} if is_list(population) else {},
        }
    )
    resolve(study)
    return study


def _by_station(table: Table, kind: str) -> tuple[list[str], np.ndarray, np.ndarray]:
    table.without_remarks(("station", "servers", *KINDS), "column")
    if "station" not in table.columns:
        raise StudyError("this column is missing; add it", "station")
    names = table.texts("station")
    for row in (at for at, each in enumerate(names) if not each):
        raise table.error(row, "station", "the name is empty; give one")
    for name in (each for each in names if names.count(each) > 1):
        raise StudyError(f"{name!r} has two rows; keep one", "station")
    servers = numbers_in(table, "servers") if "servers" in table.columns else np.ones(len(names))
    if ((servers < 1) | (servers % 1 != 0)).any():
        raise StudyError("give whole numbers, 1 or more", "servers")
    return names, servers, numbers_in(table, kind, 1 if kind == "utilization" else np.inf)


def _from_log(table: Table) -> tuple[list[str], np.ndarray, np.ndarray]:
    names = [each for each in table.columns if each != "job"]
    for name in [each for each in names if table.is_remarks(each)][: len(names) - 1]:
        table.skip(name)
        names.remove(name)
    return names, np.ones(len(names)), np.array([numbers_in(table, each).mean() for each in names])
