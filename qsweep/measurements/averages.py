"""Weight a result by how long the system spends at each population."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from qsweep.model.errors import StudyError, unknown
from qsweep.model.metrics import ERROR_ESTIMATE, PASSAGE_METRICS, WAITING_METRICS

_PER_JOB = ("response_time", "residence_time")
# Shares of flows that a result does not hold.
_LEFT_OUT = (
    *PASSAGE_METRICS,
    *WAITING_METRICS,
    "rejection_probability",
    "pool_waiting_time",
    "pool_wait_probability",
)


def average(
    result: xr.Dataset, shares: Mapping[Any, float], over: str = "population"
) -> xr.Dataset:
    """The result for a system that spends these shares of its time at the values of an axis.

    Times per job are weighted by the jobs that complete, and so need `system_throughput`.
    Passages, waits and rejection probabilities are left out.
    """
    if over not in result["status"].dims:
        raise unknown("axis", over, map(str, result["status"].dims), "over")
    for value in (each for each in shares if each not in result.indexes[over]):
        raise StudyError(f"the result has no {over} of {value!r}; sweep it, or remove it", "shares")
    given = np.array(list(shares.values()), float)
    if not ((given >= 0).all() and 0 < given.sum() < np.inf):
        raise StudyError("give numbers of 0 or more, not all 0", "shares")
    chosen = result.sel({over: [each for each, share in shares.items() if share]})
    time = xr.DataArray(given[given > 0] / given.sum(), dims=over)

    found: dict[Hashable, xr.DataArray] = {}
    for name, values in chosen.items():
        if name in ("status", ERROR_ESTIMATE):
            found[name] = values.max(over, skipna=False, keep_attrs=True)
        elif name in _PER_JOB and "system_throughput" in chosen:
            jobs = time * chosen["system_throughput"]
            spent = (values.where(jobs != 0, 0) * jobs).sum(over, skipna=False)
            found[name] = spent / jobs.sum(over, skipna=False)
        elif name not in (*_PER_JOB, *_LEFT_OUT):
            found[name] = (values * time).sum(over, skipna=False)
    return xr.Dataset(found, attrs=result.attrs)
