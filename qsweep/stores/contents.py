"""What every store holds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qsweep.runtime.batch import Batch, Status
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan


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


def choices_of(plan: Plan) -> dict[str, tuple[str, ...]]:
    return {name: each.choices for name, each in plan.solver.variables.items() if each.choices}


def write_chunk(
    arrays: Mapping[str, Any], choices: Mapping[str, tuple[str, ...]], chunk: Chunk, batch: Batch
) -> None:
    """The axes of a grid are written when a store opens; sampled points come with their chunks."""
    # Only one chunk writes each stretch of them.
    if chunk.has_points and all(part.start == 0 for part in chunk.box[1:]):
        for name, values in chunk.columns[0].items():
            arrays[name][chunk.box[0]] = values
    # The status comes last: it vouches for the rest.
    for name, values in (*batch.metrics.items(), ("status", batch.status)):
        if name in choices:
            texts = np.array([*choices[name], ""], object)
            values = texts[np.nan_to_num(values, nan=-1).astype(int)]
        arrays[name][chunk.box or ...] = chunk.boxed(values)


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
