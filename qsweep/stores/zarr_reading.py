"""Open a Zarr result."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import xarray as xr
import zarr

from qsweep.stores.integrity import CheckedStore

# The attribute that marks a store as partial. It holds the shape of the sweep's chunks.
UNFINISHED = "unfinished_chunks"


@contextlib.contextmanager
def past_other_files() -> Iterator[None]:
    """Receipts and locks are no Zarr objects, and Zarr would warn of each."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        yield


def open_zarr(location: str | Path) -> xr.Dataset:
    """The store, read only where it is indexed."""
    where = str(location.absolute()) if isinstance(location, Path) else location
    with past_other_files():
        group = zarr.open_group(where, mode="r", use_consolidated=False)
        store = CheckedStore(group.store)
        store.watch(group, UNFINISHED not in group.attrs, str(location))
        return xr.open_dataset(store, engine="zarr", chunks=None, consolidated=False)  # type: ignore[arg-type]
