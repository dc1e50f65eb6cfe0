"""A stored result, whole or sliced, in the forms that the server sends."""

import json
import threading
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qsweep.formats.json_values import json_values
from qsweep.model.errors import StudyError, byte_size, unknown
from qsweep.reports import plots
from qsweep.service.settings import Refusal
from qsweep.stores.files import save_result

# matplotlib's settings are global while a figure is drawn.
_drawing = threading.Lock()


def sliced(result: xr.Dataset, metrics: Sequence[str], selections: Sequence[str]) -> xr.Dataset:
    """A selection is NAME=VALUE, or for numbers NAME=LOW:HIGH with both ends included."""
    for metric in (each for each in metrics if each not in result.data_vars):
        raise unknown("metric", metric, map(str, result), "metric")
    result = result[list(dict.fromkeys([*metrics, "status"]))] if metrics else result
    for selection in selections:
        name, _, wanted = selection.partition("=")
        if name not in result.dims:
            raise unknown("dimension", name, map(str, result.dims), "select")
        labels = result[name].values
        if labels.dtype.kind in "iuf":
            try:
                low, is_range, high = wanted.partition(":")
                ends = float(low or "-inf"), float((high if is_range else low) or "inf")
            except ValueError:
                raise StudyError(f"give {name} a number, or LOW:HIGH", "select") from None
            chosen = (labels >= ends[0] - 1e-12 * abs(ends[0])) & (
                labels <= ends[1] + 1e-12 * abs(ends[1])
            )
        else:
            chosen = labels == wanted
        if not chosen.any():
            raise StudyError(f"no {name} is {wanted}; choose a value that it has", "select")
        result = result.isel({name: np.flatnonzero(chosen)})
    return result


def as_json(result: xr.Dataset) -> bytes:
    """What `xarray.Dataset.from_dict` reads, with null for NaN."""

    def entry(array: xr.DataArray) -> dict[str, Any]:
        return {"dims": array.dims, "attrs": array.attrs, "data": json_values(array.values)}

    parts = {"coords": result.coords, "data_vars": result.data_vars}
    tables = {
        key: {name: entry(each) for name, each in part.items()} for key, part in parts.items()
    }
    return json.dumps(tables | {"attrs": result.attrs}).encode()


def outline(result: xr.Dataset) -> dict[str, Any]:
    return {
        "dimensions": dict(result.sizes),
        "parameters": [
            name
            for name, each in result.coords.items()
            if set(each.dims) <= set(result["status"].dims)
        ],
        "variables": {name: each.dims for name, each in result.data_vars.items()},
        "attributes": result.attrs,
    }


def write(result: xr.Dataset, path: Path, most_bytes: int) -> None:
    size = result.nbytes * (5 if path.suffix == ".json" else 1)
    if size > most_bytes:
        raise Refusal(
            413,
            f"it has {byte_size(size)} and the limit is {byte_size(most_bytes)}; choose metrics or "
            "select a part, or download all of it as zarr",
        )
    result = result.load().drop_encoding()
    if path.suffix == ".json":
        path.write_bytes(as_json(result))
    elif path.suffix == ".zip":
        save_result(result, path.with_suffix(".zarr"), overwrite=False)
        pack(path.with_suffix(".zarr"), path)
    else:
        save_result(result, path, overwrite=False)


def pack(store: Path, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for each in store.rglob("*"):
            name = each.relative_to(store)
            if each.is_file() and name.parts[0] != "progress" and each.suffix != ".partial":
                archive.write(each, name)


def draw(result: xr.Dataset, path: Path, choices: plots.Choices) -> None:
    with _drawing:
        plots.draw(result, plots.picture_at(path, overwrite=False), choices)
