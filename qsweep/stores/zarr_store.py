"""A Zarr result that outlives its run: claim it, resume it, and finish it."""

import contextlib
import os
import secrets
from pathlib import Path
from typing import Any

import filelock
import xarray as xr
import zarr

from qsweep.model.errors import StudyError
from qsweep.runtime.batch import Batch
from qsweep.stores.contents import choices_of, describe_size
from qsweep.stores.destination import Destination, require_room
from qsweep.stores.zarr_writer import (
    PROGRESS,
    ZarrWriter,
    create_coordinates,
    create_variables,
)
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import Receipt

# The attribute that marks a store as partial. It holds the shape of the sweep's chunks.
UNFINISHED = "unfinished_chunks"


class ZarrStore:
    def __init__(self, plan: Plan, out: str, overwrite: bool) -> None:
        self._plan, self._out = plan, out
        self._path = None if "://" in out else Path(out).absolute()
        self._location = str(self._path or out)
        self._lock: filelock.BaseFileLock | None = None
        # What is being replaced stays until its successor is whole, under a name that resumes.
        self._replaces: Destination | None = None

        found = self._attributes()
        is_ours = plan.wrote(found)
        if is_ours and (UNFINISHED in found or not overwrite):
            pass
        elif self._path is None:
            if found or self._holds_files():
                raise StudyError(
                    "something else is stored there; remove it, or choose another URL", file=out
                )
        elif "fingerprint" in found and not overwrite:
            raise self._of_another_study()
        elif self._holds_files():
            self._replaces = Destination(Path(out), overwrite, tag=plan.fingerprint[:12])
            self._location = str(self._replaces.draft.absolute())
        if self._path and UNFINISHED not in self._attributes() and (overwrite or not is_ours):
            require_room(Path(out), plan.result_bytes, describe_size(plan))
        self.writer: ZarrWriter | None = None

    def open(self, attributes: dict[str, Any]) -> dict[str, Receipt]:
        plan, found = self._plan, self._attributes()
        if not found or UNFINISHED in found:
            self._take_lock()
            found = self._attributes()
        if found and not plan.wrote(found):
            raise self._of_another_study()
        if found and UNFINISHED not in found:
            return {"": Receipt.of_result(found, plan.space.size)}

        plan.box = tuple(found.get(UNFINISHED, plan.box))
        claim = attributes | {UNFINISHED: list(plan.box)}
        group = zarr.open_group(
            self._location, mode="a", zarr_format=3, attributes=claim, use_consolidated=False
        )
        if PROGRESS not in group:
            create_variables(group, plan)
            create_coordinates(group, plan)
            group.create_group(PROGRESS)
        else:
            # An earlier release may not have had every variable. Its chunks then read as missing.
            create_variables(
                group,
                plan,
                but=[name for name in plan.solver.variables if name in group] + ["status"],
            )
        self.writer = ZarrWriter(self._location, choices_of(plan), secrets.token_hex(8))
        self.writer.announce()
        return self.writer.receipts()

    def write(self, chunk: Chunk, batch: Batch, receipt: Receipt) -> None:
        assert self.writer is not None
        if not receipt.is_pending:
            self.writer.write(chunk, batch, receipt)

    def finish(self, attributes: dict[str, Any], is_whole: bool) -> xr.Dataset:
        if self.writer:
            group = zarr.open_group(self._location, mode="r+", use_consolidated=False)
            group.attrs.put(attributes | ({} if is_whole else {UNFINISHED: list(self._plan.box)}))
        if not is_whole:
            return open_zarr(self._location)
        self.close()
        leftovers = ZarrWriter(self._location, {}, "")
        if self.writer or (self._path and Path(self._location, PROGRESS).exists()):
            for partial in Path(self._location).rglob("*.partial") if self._path else ():
                partial.unlink(missing_ok=True)
            with contextlib.suppress(FileNotFoundError):
                leftovers.remove_progress()
        if self._replaces:
            self._replaces.publish()
        return open_zarr(self._path or self._out)

    def close(self) -> None:
        if self._lock:
            self._lock.release()

    def _take_lock(self) -> None:
        """Where there are no locks, two runs of one study only write the same bytes twice."""
        if self._path:
            Path(self._location, PROGRESS).mkdir(parents=True, exist_ok=True)
            self._lock = filelock.FileLock(
                Path(self._location, PROGRESS, "lock"), thread_local=False
            )
            try:
                self._lock.acquire(blocking=False)
            except filelock.Timeout:
                raise StudyError(
                    "another run is writing it; wait for that, or stop it", file=self._out
                ) from None

    def _attributes(self) -> dict[str, Any]:
        try:
            return dict(zarr.open_group(self._location, mode="r", use_consolidated=False).attrs)
        except (FileNotFoundError, NotADirectoryError, zarr.errors.BaseZarrError):
            return {}
        except (ImportError, ValueError) as error:
            if self._path:
                return {}
            raise StudyError(f"cannot open it ({error}); check the URL", file=self._out) from None

    def _holds_files(self) -> bool:
        """A run that was killed at once may have left nothing but its lock."""
        if self._path is None:
            import fsspec

            files, root = fsspec.url_to_fs(self._out)
            return bool(files.exists(root) and files.ls(root))
        if not self._path.is_dir():
            return os.path.lexists(self._path)
        names = (each.name for each in self._path.rglob("*"))
        return any(
            each not in (PROGRESS, "lock") and not each.endswith(".partial") for each in names
        )

    def _of_another_study(self) -> StudyError:
        return StudyError(
            "the output exists, and holds a different study; choose another name, or replace it "
            "with --overwrite (overwrite=True in Python)",
            file=self._out,
        )


def open_zarr(location: str | Path) -> xr.Dataset:
    """The store, read only where it is indexed."""
    where = location.absolute() if isinstance(location, Path) else location
    return xr.open_dataset(where, engine="zarr", chunks=None, consolidated=False)
