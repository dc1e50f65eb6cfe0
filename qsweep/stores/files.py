"""Choose the store for an output, and open a stored result."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from qsweep.model.errors import StudyError
from qsweep.model.metrics import RESULT_FORMAT
from qsweep.stores.contents import describe_size
from qsweep.stores.destination import Destination, require_room
from qsweep.stores.memory import MemoryStore
from qsweep.sweeps.executor import Store
from qsweep.sweeps.plan import Plan

SUFFIXES = (".zarr", ".nc", ".parquet", ".csv")
# A float takes 8 bytes, or about 20 as text.
_CSV_GROWTH = 2.5


def store_for(plan: Plan, out: str | os.PathLike[str] | None, overwrite: bool) -> Store:
    if out is None:
        return MemoryStore(plan)
    path = Path(out)
    suffix = _suffix(path)
    # Each format's library takes a while to import, so only the one in use is.
    if suffix == ".zarr":
        from qsweep.stores.zarr_store import ZarrStore

        return ZarrStore(plan, os.fspath(out), overwrite)
    if "://" in os.fspath(out):
        raise StudyError("only a .zarr output can be a URL; change the ending", file=os.fspath(out))
    destination = Destination(path, overwrite)
    growth = _CSV_GROWTH if suffix == ".csv" else 1
    require_room(path, growth * plan.result_bytes, describe_size(plan))
    return _FileStore(plan, destination, _writer(suffix))


def save_result(result: xr.Dataset, path: Path, overwrite: bool) -> None:
    """One that is already in memory."""
    with Destination(path, overwrite).writing() as draft:
        _writer(_suffix(path))(result, draft)


def open_result(location: str | os.PathLike[str]) -> xr.Dataset:
    path, is_url = Path(location), "://" in os.fspath(location)
    suffix = _suffix(path)
    if is_url and suffix != ".zarr":
        raise StudyError("only a .zarr result can be a URL; download it", file=os.fspath(location))
    if not (is_url or path.exists()):
        raise StudyError("there is no such result; check the path", file=str(path))
    try:
        if suffix == ".zarr":
            from qsweep.stores.zarr_reading import open_zarr

            result = open_zarr(os.fspath(location) if is_url else path)
        elif suffix == ".nc":
            result = xr.open_dataset(path, engine="h5netcdf")
        else:
            from qsweep.stores.tables import read_table

            result = read_table(path)
        result["status"]
    except StudyError:
        raise
    except (OSError, ValueError, KeyError, ImportError) as error:
        raise StudyError(
            f"this is not a whole qsweep result ({error}); write one with qsweep run -o",
            file=os.fspath(location),
        ) from None
    if result.attrs.get("format_version", RESULT_FORMAT) > RESULT_FORMAT:
        raise StudyError("a newer qsweep wrote this result; upgrade qsweep", file=str(path))
    return result


class _FileStore(MemoryStore):
    """Collects the result in memory and writes it at the end."""

    def __init__(
        self, plan: Plan, destination: Destination, save: Callable[[xr.Dataset, Path], object]
    ) -> None:
        super().__init__(plan)
        self._destination = destination
        self._save = save

    def finish(self, attributes: dict[str, Any], is_whole: bool) -> xr.Dataset:
        result = super().finish(attributes, is_whole)
        with self._destination.writing() as draft:
            self._save(result, draft)
        return result


def _writer(suffix: str) -> Callable[[xr.Dataset, Path], object]:
    if suffix == ".nc":
        return lambda result, path: result.to_netcdf(path, engine="h5netcdf")
    if suffix == ".zarr":
        return lambda result, path: result.to_zarr(path, consolidated=False)
    from qsweep.stores.tables import write_table

    return write_table


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in SUFFIXES:
        raise StudyError(f"the name of a result ends in {', '.join(SUFFIXES)}", file=str(path))
    return path.suffix.lower()
