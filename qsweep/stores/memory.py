"""Results as arrays in memory."""

from typing import Any

import numpy as np
import xarray as xr

from qsweep.model.errors import StudyError, byte_size
from qsweep.runtime.batch import Batch
from qsweep.runtime.machine import usable_memory
from qsweep.stores.contents import (
    choices_of,
    coordinates,
    data_variables,
    describe_size,
    write_chunk,
)
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import Receipt


class MemoryStore:
    writer = None

    def __init__(self, plan: Plan) -> None:
        if plan.result_bytes > usable_memory():
            raise StudyError(
                f"{describe_size(plan)} need {byte_size(plan.result_bytes)} of memory and the "
                f"limit here is {byte_size(usable_memory())}; write to a .zarr output, which "
                "streams, or use fewer points or report.metrics",
                "sweep",
            )
        self._plan = plan
        self._arrays: dict[str, np.ndarray] = {}

    def open(self, attributes: dict[str, Any]) -> dict[str, Receipt]:
        space = self._plan.space
        for name, variable in data_variables(self._plan).items():
            # The points run fastest in memory, as in a batch, so a chunk is copied in long runs.
            inner = len(variable.inner_shape)
            array: np.ndarray = np.empty(variable.inner_shape + space.shape, variable.dtype)
            self._arrays[name] = np.moveaxis(array, range(inner), range(-inner, 0))
        for name, (dimension, dtype) in coordinates(self._plan).items():
            axis = space.axes[space.dimensions.index(dimension)]
            is_sampled = dimension == "point"
            self._arrays[name] = (
                np.empty(axis.size, dtype) if is_sampled else axis.values(0, axis.size)[name]
            )
        return {}

    def write(self, chunk: Chunk, batch: Batch, receipt: Receipt) -> None:
        write_chunk(self._arrays, choices_of(self._plan), chunk, batch)

    def finish(self, attributes: dict[str, Any], is_whole: bool) -> xr.Dataset:
        variables = {
            name: (variable.dimensions, self._arrays[name], variable.attributes)
            for name, variable in data_variables(self._plan).items()
        }
        swept = {
            name: (dimension, self._arrays[name])
            for name, (dimension, _) in coordinates(self._plan).items()
        }
        return xr.Dataset(variables, {**swept, **self._plan.solver.labels}, attributes)

    def close(self) -> None:
        self._arrays.clear()
