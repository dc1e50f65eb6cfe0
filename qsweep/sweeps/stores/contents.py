"""What every store holds, and what every store offers."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from qsweep.solvers.batch import Batch, Status
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan

RESULT_FORMAT = 1


class Store(Protocol):
    """Its constructor refuses what would not fit or would overwrite, and allocates nothing."""

    def open(self) -> None: ...

    def write(self, chunk: Chunk, batch: Batch) -> None:
        """Called from several threads, each with a different chunk."""

    def finish(self, attributes: dict[str, Any]) -> xr.Dataset: ...

    def discard(self) -> None:
        """Remove whatever an unfinished run has written."""


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    inner_shape: tuple[int, ...]  # at one point
    dtype: type
    missing: float | str
    attributes: dict[str, Any]


def data_variables(plan: Plan) -> dict[str, Variable]:
    swept = plan.space.dimensions
    variables = {
        name: Variable(
            swept + each.dimensions,
            plan.shape_of(name),
            object if each.choices else np.float64,
            "" if each.choices else np.nan,
            {"long_name": each.description},
        )
        for name, each in plan.solver.variables.items()
    }
    statuses = [each for each in Status if plan.optimizes or each is not Status.INFEASIBLE]
    flags = {
        "flag_values": [int(status) for status in statuses],
        "flag_meanings": " ".join(status.name.lower() for status in statuses),
    }
    return variables | {"status": Variable(swept, (), np.int8, int(Status.PENDING), flags)}


def write_chunk(plan: Plan, arrays: Mapping[str, Any], chunk: Chunk, batch: Batch) -> None:
    for axis, columns in enumerate(chunk.columns):
        # Only one chunk writes each stretch of a parameter's values.
        if all(part.start == 0 for other, part in enumerate(chunk.box) if other != axis):
            for name, values in columns.items():
                arrays[name][chunk.box[axis]] = values
    # The status comes last: it vouches for the rest.
    for name, values in (*batch.metrics.items(), ("status", batch.status)):
        if name != "status" and (choices := plan.solver.variables[name].choices):
            values = np.array([*choices, ""], object)[np.nan_to_num(values, nan=-1).astype(int)]
        arrays[name][chunk.box] = chunk.boxed(values)


def coordinates(plan: Plan) -> dict[str, tuple[str, np.dtype]]:
    """The dimension and the type of each swept parameter."""
    return {
        name: (axis.dimension, column.dtype)
        for axis in plan.space.axes
        for name, column in axis.probe(np.zeros(1)).items()
    }


def describe_size(plan: Plan) -> str:
    size = plan.space.size
    return f"{size:,} points" if size < 10**15 else f"{size:.3g} points"
