"""Results as a table: a row a point, and a column such as `utilization(cpu:jobs)` a value."""

import itertools
import json
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

from qsweep.formats.tables.formulas import guarded, unguarded
from qsweep.model.metrics import CLOCK, REPORT_KEYS, VARIABLES

_CELLS_AT_A_TIME = 4_000_000
_METADATA_KEY = b"qsweep"
_LABEL_TYPES: dict[str, type] = dict.fromkeys(REPORT_KEYS, float) | {
    "jobs": int,
    "moment": int,
    "front": int,
    "rival": int,
    CLOCK: float,
    "period": float,
}
_OPTIMA = dict.fromkeys(("slack", "binding"), ("constraint",))


def write_table(result: xr.Dataset, path: Path) -> None:
    is_csv = path.suffix.lower() == ".csv"
    slabs = (_with_texts(guarded, each) if is_csv else each for each in _slabs(result))
    first = next(slabs)
    if is_csv:
        writer = pyarrow.csv.CSVWriter(path, first.schema)
    else:
        schema = first.schema.with_metadata({_METADATA_KEY: json.dumps(result.attrs)})
        writer = pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=False)
    with writer:
        for slab in itertools.chain([first], slabs):
            writer.write_table(slab)


def read_table(path: Path) -> xr.Dataset:
    """What `write_table` wrote. A CSV file has no attributes."""
    is_csv = path.suffix.lower() == ".csv"
    table = (
        _with_texts(unguarded, pyarrow.csv.read_csv(path))
        if is_csv
        else pyarrow.parquet.read_table(path)
    )
    columns = {name: table[name].to_numpy() for name in table.column_names}
    swept = table.column_names[: table.column_names.index("status")]

    # Rows are in the order of a grid, so a parameter's first change tells its dimension.
    coordinates: dict[str, tuple[str, np.ndarray]] = {}
    sizes: dict[str, int] = {}
    stride = table.num_rows
    if swept[:1] == ["point"]:
        sizes["point"] = int(columns["point"].max()) + 1
        stride //= sizes["point"]
    for name in swept[len(sizes) :]:
        distinct = np.array(list(dict.fromkeys(columns[name][:stride].tolist())))
        if list(sizes) == ["point"] and (len(distinct) == 1 or distinct[0] != distinct[0]):
            coordinates[name] = "point", columns[name][::stride]
        else:
            coordinates[name], sizes[name] = (name, distinct), len(distinct)
            stride //= len(distinct)

    shape = tuple(sizes.values())
    variables = {"status": (tuple(sizes), columns["status"].reshape(shape))}
    by_name: dict[str, dict[tuple[str, ...], np.ndarray]] = defaultdict(dict)
    for header in table.column_names[len(swept) + 1 :]:
        name, _, listed = header.removesuffix(")").partition("(")
        values = (
            columns[header]
            if pa.types.is_string(table[header].type)
            else columns[header].astype(float)
        )
        by_name[name][tuple(listed.split(":")) if listed else ()] = values
    for name, found in by_name.items():
        dimensions = VARIABLES[name].dimensions if name in VARIABLES else _OPTIMA.get(name, ())
        # A decision may have the name of a variable that is not reported.
        dimensions = dimensions if next(iter(found)) else ()
        if len(next(iter(found))) > len(dimensions):
            dimensions = _with_leading(name, dimensions, len(next(iter(found))), by_name)
        labels = [list(dict.fromkeys(each)) for each in zip(*found, strict=True)]
        for dimension, each in zip(dimensions, labels, strict=True):
            coordinates[dimension] = (
                dimension,
                np.array(each, _LABEL_TYPES.get(dimension, str)),
            )
        values = np.stack(list(found.values()), axis=-1).reshape((*shape, *map(len, labels)))
        variables[name] = (*sizes, *dimensions), values
    attributes = json.loads((table.schema.metadata or {}).get(_METADATA_KEY, b"{}"))
    return xr.Dataset(variables, coordinates, attributes)


def _with_leading(
    name: str, own: tuple[str, ...], count: int, found: Mapping[str, Collection[tuple]]
) -> tuple[str, ...]:
    """The `count` dimensions of a variable of a front, a timeline, the rivals or the periods."""
    if () not in found.get("converged", [()]):
        return (
            "front",
            *[CLOCK] * (count - len(own) - 1 - (name == "objective")),
            *own,
            *["goal"] * (name == "objective"),
        )
    return (CLOCK, *own) if own else ("rival" if name.startswith("rival_") else "period",)


def _with_texts(change: Callable[[str], str], table: pa.Table) -> pa.Table:
    def changed(column: pa.ChunkedArray) -> pa.Array:
        coded = column.combine_chunks().dictionary_encode()
        return pa.array(map(change, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)

    columns = [changed(each) if pa.types.is_string(each.type) else each for each in table.columns]
    return pa.table(columns, list(map(change, table.column_names)))


def _slabs(result: xr.Dataset) -> Iterator[pa.Table]:
    status = result["status"]
    swept = [name for name in result.coords if set(result[name].dims) <= set(status.dims)]
    columns = {"status": status.values}
    for name, variable in result.drop_vars("status").items():
        inner = variable.dims[status.ndim :]
        for index in np.ndindex(variable.shape[status.ndim :]):
            labels = ":".join(str(result[d].values[i]) for d, i in zip(inner, index, strict=True))
            columns[f"{name}({labels})" if inner else str(name)] = variable.values[(..., *index)]

    rows = max(_CELLS_AT_A_TIME // len(columns), 1)
    for start in range(0, status.size, rows):
        flat = np.arange(start, min(start + rows, math.prod(status.shape)))
        where = dict(zip(status.dims, np.unravel_index(flat, status.shape or (1,)), strict=False))
        slab = {"point": where["point"]} if "point" in where else {}
        slab |= {str(name): result[name].values[where[result[name].dims[0]]] for name in swept}
        slab |= {name: np.ravel(values)[start : start + rows] for name, values in columns.items()}
        yield pa.table(slab)
