"""The arrays of a Zarr result: each chunk of the sweep is one chunk of every array.

Until it is whole, the group `progress` holds a receipt for each chunk. That is written once the
chunk is on the disk, and one that lacks it is simply solved again. A whole store keeps its receipts
in one file, so that a damaged chunk can be replaced.
"""

import contextlib
import functools
import json
import os
import warnings
from collections.abc import Container, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, TransposeCodec

from qsweep.model.errors import StudyError
from qsweep.runtime.batch import Batch
from qsweep.stores.contents import coordinates, data_variables, write_chunk
from qsweep.stores.integrity import chunk_key, has_checksums, is_intact
from qsweep.stores.zarr_reading import open_zarr, past_other_files
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import Receipt

PROGRESS, PARTS = "progress", "parts"
_LEDGER = f"{PARTS}/receipts.json"
# Slower codecs gain a few percent on floats and would take longer than the solving.
_CODECS = BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()
# Zarr would otherwise read through each chunk, and leave out one that is all missing values.
_CONFIG: Any = {"write_empty_chunks": True}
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
        if "://" not in self.location:
            for key in self._keys(chunk.name):
                _flush(Path(self.location, key))
        files.pipe_file(f"{folder}/{chunk.name}{_RECEIPT}", receipt.to_json().encode())

    def is_intact(self, name: str) -> bool:
        """Whether all arrays hold the chunk of that name."""
        files, root = self._root
        for key, array in self._keys(name).items():
            try:
                stored = files.cat_file(f"{root}/{key}")
            except FileNotFoundError:
                if has_checksums(array) or array.path == "status":
                    return False
                continue
            if not (is_intact(stored) if has_checksums(array) else self._decodes(array, name)):
                return False
        return True

    def has_labels(self) -> bool:
        """Whether the axes and the labels can be read, and every array's description."""
        try:
            open_zarr(self.location).drop_dims("point", errors="ignore").coords.to_dataset().load()
        except (StudyError, OSError, ValueError, KeyError, RuntimeError):
            return False
        return True

    def discard(self, name: str) -> None:
        """Its points are then pending."""
        files, root = self._root
        keys = [key for key, array in self._keys(name).items() if array.path == "status"]
        for key in (*keys, f"{PROGRESS}/{name}{_RECEIPT}"):
            with contextlib.suppress(FileNotFoundError):
                files.rm_file(f"{root}/{key}")

    def receipts(self) -> dict[str, Receipt]:
        files, folder = self._progress
        found, listed = {}, []
        with contextlib.suppress(FileNotFoundError, ValueError, TypeError, AttributeError):
            ledger = json.loads(files.cat_file(f"{self._root[1]}/{_LEDGER}"))
            found = {name: Receipt.from_json(json.dumps(each)) for name, each in ledger.items()}
        with contextlib.suppress(FileNotFoundError):
            listed = files.ls(folder, detail=False, refresh=True)
        paths = [each for each in listed if each.endswith(_RECEIPT)]
        for path, text in zip(paths, files.cat_ranges(paths, None, None), strict=True):
            # One that was cut short does not count.
            with contextlib.suppress(ValueError, TypeError):
                name = path.rpartition("/")[2].removesuffix(_RECEIPT)
                found[name] = found.get(name) or Receipt.from_json(text)
        return found

    def keep_receipts(self, receipts: Mapping[str, Receipt]) -> None:
        files, root = self._root
        zarr.open_group(self.location, path=PARTS, mode="a", use_consolidated=False)
        ledger = {name: json.loads(each.to_json()) for name, each in receipts.items()}
        files.pipe_file(f"{root}/{_LEDGER}", json.dumps(ledger).encode())
        if "://" not in self.location:
            _flush(Path(self.location, _LEDGER))

    def remove_progress(self) -> None:
        files, folder = self._progress
        files.rm(folder, recursive=True)
        with past_other_files():
            # xarray warns about a store without it, and Zarr about a store with it.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(self.location)

    def _position(self, name: str) -> list[int]:
        box = self._arrays["status"].chunks
        return [int(start) // step for start, step in zip(name.split("-"), box, strict=False)]

    def _keys(self, name: str) -> dict[str, zarr.Array]:
        """Sampled points go with the first chunk of their stretch."""
        position = self._position(name)
        return {
            chunk_key(array, position): array
            for array in self._arrays.values()
            if _is_variable(array, self._arrays["status"])
            or (_dimensions(array) == ("point",) and not any(position[1:]))
        }

    def _decodes(self, array: zarr.Array, name: str) -> bool:
        try:
            array.blocks[tuple(self._position(name)[: array.ndim])]
        except (ValueError, RuntimeError):
            return False
        return True

    @property
    def _progress(self) -> tuple[Any, str]:
        return self._root[0], f"{self._root[1]}/{PROGRESS}"

    @functools.cached_property
    def _root(self) -> tuple[Any, str]:
        if "://" not in self.location:
            return fsspec.filesystem("file"), Path(self.location).as_posix()
        return fsspec.url_to_fs(self.location)

    @functools.cached_property
    def _arrays(self) -> dict[str, Any]:
        group = zarr.open_group(self.location, mode="r+", use_consolidated=False)
        with past_other_files():
            return {name: each.with_config(_CONFIG) for name, each in group.arrays()}


def _dimensions(array: Any) -> tuple[str, ...]:
    return tuple(array.metadata.dimension_names or ())


def _is_variable(array: zarr.Array, status: zarr.Array) -> bool:
    return array.path == status.path or "long_name" in array.attrs


def _flush(path: Path) -> None:
    with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
        os.fsync(file.fileno())


def _create(group: zarr.Group, name: str, **layout: Any) -> zarr.Array:
    return group.create_array(name, overwrite=True, compressors=_CODECS, config=_CONFIG, **layout)


def create_variables(group: zarr.Group, plan: Plan, but: Container[str] = ()) -> None:
    space, swept = plan.space, coordinates(plan)
    along_point = " ".join(name for name, (dimension, _) in swept.items() if dimension != name)
    for name, variable in data_variables(plan).items():
        if name in but:
            continue
        outer, rank = len(space.shape), len(variable.dimensions)
        # Stored with the points running fastest, as in a batch: no transposing to write.
        order = (*range(outer, rank), *range(outer))
        _create(
            group,
            name,
            shape=space.shape + variable.inner_shape,
            chunks=plan.box + variable.inner_shape,
            dtype=str if variable.dtype is object else variable.dtype,
            fill_value=variable.missing,
            filters=[TransposeCodec(order=order)] if 0 < outer < rank else "auto",
            dimension_names=variable.dimensions,
            attributes=variable.attributes | ({"coordinates": along_point} if along_point else {}),
        )


def create_coordinates(group: zarr.Group, plan: Plan, with_points: bool = True) -> None:
    space = plan.space
    for name, (dimension, dtype) in coordinates(plan).items():
        if dimension == "point" and not with_points and name in group:
            continue
        position = space.dimensions.index(dimension)
        axis = space.axes[position]
        array = _create(
            group,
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
        array = _create(group, name, shape=(len(labels),), dtype=kind, dimension_names=(name,))
        array[:] = np.array(labels, object if kind is str else kind)
