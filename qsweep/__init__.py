"""Exact answers for queueing networks, millions of designs at a time."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qsweep.api import load, solve, sweep
    from qsweep.model.errors import StudyError
    from qsweep.model.schema import (
        Dispatcher,
        Distribution,
        Fork,
        Interval,
        JobClass,
        Passage,
        Range,
        Report,
        Sample,
        Solver,
        Station,
        Study,
        Sweep,
        Transfer,
    )

__all__ = [
    "Dispatcher",
    "Distribution",
    "Fork",
    "Interval",
    "JobClass",
    "Passage",
    "Range",
    "Report",
    "Sample",
    "Solver",
    "Station",
    "Study",
    "StudyError",
    "Sweep",
    "Transfer",
    "load",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    # JAX and xarray take seconds to import, and `qsweep --help` needs neither.
    if name not in __all__:
        raise AttributeError(f"module 'qsweep' has no attribute {name!r}")
    home = "model.errors" if name == "StudyError" else "api" if name.islower() else "model.schema"
    return getattr(importlib.import_module(f"qsweep.{home}"), name)


def __dir__() -> list[str]:
    return list(__all__)
