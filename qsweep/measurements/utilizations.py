"""The queue-length distributions from utilizations that were measured at each population."""

import numpy as np
import xarray as xr

from qsweep.measurements.tables import POPULATION, SHARE, TableSource, numbers_in, read_measurements
from qsweep.model.errors import StudyError
from qsweep.model.metrics import NEEDS_TIME_SCALE, RESULT_FORMAT, VARIABLES

MOST_POPULATION = 2000


def from_utilizations(table: TableSource) -> xr.Dataset:
    """Queue lengths and their distributions, with no model to solve (Bouhana, 4.1).

    `table` has a row for each `population` from 1 up, and a column of utilizations for each
    station. The stations are taken to be single servers in a product-form network, where

        P(k or more jobs, with N in all) = U(N) U(N - 1) ... U(N - k + 1)
    """
    read = read_measurements(table)
    if POPULATION not in read.columns:
        raise StudyError("this column is missing; add it", POPULATION)
    sizes = numbers_in(read, POPULATION, MOST_POPULATION)
    order = np.argsort(sizes)
    if not np.array_equal(sizes[order], np.arange(1, len(sizes) + 1)):
        raise StudyError("give one row for each number of jobs from 1 up", POPULATION)
    stations = [each for each in read.columns if each not in (POPULATION, SHARE)]
    if not stations:
        raise StudyError("add a column of utilizations for each station")
    # [population from 0, station]
    busy = np.pad(
        np.array([numbers_in(read, each, 1)[order] for each in stations]).T, ((1, 0), (0, 0))
    )

    jobs = np.arange(len(busy))
    left = busy[np.maximum(jobs[1:, None] - jobs, 0)].swapaxes(1, 2)  # [population, station, jobs]
    at_least = np.concatenate([np.ones_like(left[..., :1]), left[..., :-1].cumprod(axis=2)], axis=2)
    # Noise makes the two ways to read a pair differ.
    joint = busy[1:, :, None] * busy[:-1, None, :]
    joint = (joint + joint.swapaxes(1, 2)) / 2
    joint[:, range(len(stations)), range(len(stations))] = busy[1:]
    found = {
        "queue_length": at_least[..., 1:].sum(axis=2, keepdims=True),
        "utilization": busy[1:, :, None],
        "queue_distribution": at_least * (1 - left),
        "queue_at_least": at_least,
        "joint_busy": joint,
    }
    variables = {
        name: ((POPULATION, *VARIABLES[name].dimensions), values) for name, values in found.items()
    }
    labels = {"station": stations, "other_station": stations, "job_class": ["jobs"], "jobs": jobs}
    return xr.Dataset(
        variables | {"status": ((POPULATION,), np.zeros(len(sizes), np.int8))},
        {POPULATION: jobs[1:], **labels},
        {
            "format_version": RESULT_FORMAT,
            "method": "measured",
            "exact": 1,
            "note": NEEDS_TIME_SCALE,
        },
    )


def shares_in(table: TableSource) -> dict[int, float]:
    """The share of the time at each population, if the table has that column."""
    read = read_measurements(table)
    if SHARE not in read.columns:
        return {}
    return dict(
        zip(numbers_in(read, POPULATION).astype(int).tolist(), numbers_in(read, SHARE), strict=True)
    )
