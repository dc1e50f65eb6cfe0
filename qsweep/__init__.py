"""Exact answers for queueing networks, millions of designs at a time."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qsweep.api import aggregate, as_function, best, load, optimize, simulate, solve, sweep
    from qsweep.measurements.averages import average
    from qsweep.measurements.requests import from_requests
    from qsweep.measurements.studies import from_measurements
    from qsweep.measurements.utilizations import from_utilizations
    from qsweep.model.errors import StudyError
    from qsweep.model.schema import (
        Batch,
        Bursts,
        Dispatcher,
        Distribution,
        Fork,
        Group,
        Interval,
        JobClass,
        Optimize,
        Passage,
        Pool,
        Range,
        Report,
        Sample,
        Shares,
        Solver,
        Station,
        Study,
        Submodel,
        Sweep,
        Timeline,
        Transfer,
    )
    from qsweep.service.client import Client

__all__ = [
    "Batch",
    "Bursts",
    "Client",
    "Dispatcher",
    "Distribution",
    "Fork",
    "Group",
    "Interval",
    "JobClass",
    "Optimize",
    "Passage",
    "Pool",
    "Range",
    "Report",
    "Sample",
    "Shares",
    "Solver",
    "Station",
    "Study",
    "StudyError",
    "Submodel",
    "Sweep",
    "Timeline",
    "Transfer",
    "aggregate",
    "as_function",
    "average",
    "best",
    "from_measurements",
    "from_requests",
    "from_utilizations",
    "load",
    "optimize",
    "simulate",
    "solve",
    "sweep",
]
_HOMES = {
    "Client": "service.client",
    "StudyError": "model.errors",
    "average": "measurements.averages",
    "from_measurements": "measurements.studies",
    "from_requests": "measurements.requests",
    "from_utilizations": "measurements.utilizations",
}


def __getattr__(name: str) -> Any:
    # JAX and xarray take seconds to import, and `qsweep --help` needs neither.
    if name not in __all__:
        raise AttributeError(f"module 'qsweep' has no attribute {name!r}")
    home = _HOMES.get(name, "api" if name.islower() else "model.schema")
    return getattr(importlib.import_module(f"qsweep.{home}"), name)


def __dir__() -> list[str]:
    return list(__all__)
