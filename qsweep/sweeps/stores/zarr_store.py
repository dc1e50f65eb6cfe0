"""Results streamed to Zarr: each chunk of the sweep is one chunk of every array."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, TransposeCodec

from qsweep.solvers.batch import Batch
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.stores.contents import (
    coordinates,
    data_variables,
    describe_size,
    write_chunk,
)
from qsweep.sweeps.stores.destination import Destination

# Slower codecs gain a few percent on floats and would take longer than the solving.
_COMPRESSOR = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")


class ZarrStore:
    def __init__(self, plan: Plan, destination: Destination) -> None:
        destination.require_room(plan.result_bytes, describe_size(plan))
        self._plan = plan
        self._destination = destination
        self._arrays: dict[str, zarr.Array] = {}

    def open(self) -> None:
        plan, space = self._plan, self._plan.space
        self._group = group = zarr.open_group(self._destination.begin(), mode="w-", zarr_format=3)
        swept = coordinates(plan)
        along_point = " ".join(name for name, (dimension, _) in swept.items() if dimension != name)
        for name, variable in data_variables(plan).items():
            outer, rank = len(space.shape), len(variable.dimensions)
            # Stored with the points running fastest, as in a batch: no transposing to write.
            order = (*range(outer, rank), *range(outer))
            self._arrays[name] = group.create_array(
                name,
                shape=space.shape + variable.inner_shape,
                chunks=plan.box + variable.inner_shape,
                dtype=str if variable.dtype is object else variable.dtype,
                fill_value=variable.missing,
                filters=[TransposeCodec(order=order)] if 0 < outer < rank else [],
                compressors=_COMPRESSOR,
                dimension_names=variable.dimensions,
                attributes=variable.attributes
                | ({"coordinates": along_point} if along_point else {}),
                config={"write_empty_chunks": True},
            )
        for name, (dimension, dtype) in swept.items():
            axis = space.dimensions.index(dimension)
            self._arrays[name] = group.create_array(
                name,
                shape=(space.shape[axis],),
                chunks=(plan.box[axis],),
                dtype=str if dtype.hasobject else dtype,
                compressors=_COMPRESSOR,
                dimension_names=(dimension,),
            )
        for name, labels in plan.solver.labels.items():
            kind = type(labels[0])
            array = group.create_array(
                name, shape=(len(labels),), dtype=kind, dimension_names=(name,)
            )
            array[:] = np.array(labels, object if kind is str else kind)

    def write(self, chunk: Chunk, batch: Batch) -> None:
        write_chunk(self._plan, self._arrays, chunk, batch)

    def finish(self, attributes: dict[str, Any]) -> xr.Dataset:
        self._group.attrs.update(attributes)
        with warnings.catch_warnings():
            # xarray warns about a store without it, and Zarr about a store with it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self._destination.draft)
        self._destination.publish()
        return open_zarr(self._destination.path)

    def discard(self) -> None:
        self._destination.discard()


def open_zarr(path: Any) -> xr.Dataset:
    """The store, read only where it is indexed."""
    return xr.open_dataset(path.absolute(), engine="zarr", chunks=None, consolidated=False)
