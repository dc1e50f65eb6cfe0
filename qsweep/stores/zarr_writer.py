"""The arrays of a Zarr result: each chunk of the sweep is one chunk of every array.

Until it is whole, the group `progress` holds a receipt for each chunk. That is written last, so a
chunk that has one is complete, and one that lacks it is simply solved again.
"""

import contextlib
import functools
import warnings
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr
from zarr.codecs import BloscCodec, TransposeCodec

from qsweep.runtime.batch import Batch
from qsweep.stores.contents import coordinates, data_variables, write_chunk
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import Receipt

PROGRESS = "progress"
# Slower codecs gain a few percent on floats and would take longer than the solving.
_COMPRESSOR = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")
_AXIS_CHUNK = 2**20
_RECEIPT = ".receipt"


@dataclass
class ZarrWriter:
    """It can be sent to another machine."""

    location: str  # an absolute path or a URL
    choices: dict[str, tuple[str, ...]]
    run: str  # tells this run's store from anything else at that location

    def __reduce__(self) -> Any:
        return ZarrWriter, (self.location, self.choices, self.run)

    def is_shared(self) -> bool:
        """Whether this machine sees the driver's store, and may write there."""
        files, folder = self._progress
        with contextlib.suppress(Exception):
            if files.cat_file(f"{folder}/{self.run}") == b"driver":
                files.pipe_file(f"{folder}/{self.run}-worker", b"")
                return True
        return False

    def announce(self) -> None:
        files, folder = self._progress
        files.pipe_file(f"{folder}/{self.run}", b"driver")

    def write(self, chunk: Chunk, batch: Batch, receipt: Receipt) -> None:
        write_chunk(self._arrays, self.choices, chunk, batch)
        files, folder = self._progress
        files.pipe_file(f"{folder}/{chunk.name}{_RECEIPT}", receipt.to_json().encode())

    def receipts(self) -> dict[str, Receipt]:
        files, folder = self._progress
        paths = [
            each for each in files.ls(folder, detail=False, refresh=True) if each.endswith(_RECEIPT)
        ]
        found = {}
        for path, text in zip(paths, files.cat_ranges(paths, None, None), strict=True):
            # One that was cut short does not count.
            with contextlib.suppress(ValueError, TypeError):
                found[path.rpartition("/")[2].removesuffix(_RECEIPT)] = Receipt.from_json(text)
        return found

    def remove_progress(self) -> None:
        files, folder = self._progress
        files.rm(folder, recursive=True)
        with warnings.catch_warnings():
            # xarray warns about a store without it, and Zarr about a store with it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self.location)

    @functools.cached_property
    def _progress(self) -> tuple[Any, str]:
        if "://" not in self.location:
            return fsspec.filesystem("file"), f"{Path(self.location).as_posix()}/{PROGRESS}"
        files, root = fsspec.url_to_fs(self.location)
        return files, f"{root}/{PROGRESS}"

    @functools.cached_property
    def _arrays(self) -> dict[str, Any]:
        group = zarr.open_group(self.location, mode="r+", use_consolidated=False)
        # Zarr would otherwise read through each chunk, to see whether it is all missing values.
        return {
            name: each.with_config({"write_empty_chunks": True}) for name, each in group.arrays()
        }


def create_variables(group: zarr.Group, plan: Plan, but: Container[str] = ()) -> None:
    space, swept = plan.space, coordinates(plan)
    create = functools.partial(group.create_array, overwrite=True, compressors=_COMPRESSOR)
    along_point = " ".join(name for name, (dimension, _) in swept.items() if dimension != name)
    for name, variable in data_variables(plan).items():
        if name in but:
            continue
        outer, rank = len(space.shape), len(variable.dimensions)
        # Stored with the points running fastest, as in a batch: no transposing to write.
        order = (*range(outer, rank), *range(outer))
        create(
            name,
            shape=space.shape + variable.inner_shape,
            chunks=plan.box + variable.inner_shape,
            dtype=str if variable.dtype is object else variable.dtype,
            fill_value=variable.missing,
            filters=[TransposeCodec(order=order)] if 0 < outer < rank else "auto",
            dimension_names=variable.dimensions,
            attributes=variable.attributes | ({"coordinates": along_point} if along_point else {}),
        )


def create_coordinates(group: zarr.Group, plan: Plan) -> None:
    space = plan.space
    create = functools.partial(group.create_array, overwrite=True, compressors=_COMPRESSOR)
    for name, (dimension, dtype) in coordinates(plan).items():
        position = space.dimensions.index(dimension)
        axis = space.axes[position]
        array = create(
            name,
            shape=(axis.size,),
            chunks=(plan.box[position] if dimension == "point" else min(axis.size, _AXIS_CHUNK),),
            dtype=str if dtype.hasobject else dtype,
            fill_value=np.nan if dtype.kind == "f" else None,
            dimension_names=(dimension,),
        )
        if dimension != "point":
            array[:] = axis.values(0, axis.size)[name]
    for name, labels in plan.solver.labels.items():
        kind = type(labels[0])
        array = create(name, shape=(len(labels),), dtype=kind, dimension_names=(name,))
        array[:] = np.array(labels, object if kind is str else kind)
