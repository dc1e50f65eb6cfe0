"""A Zarr result that outlives its run: claim it, resume it, and finish it."""

import contextlib
import errno
import os
import secrets
import warnings
from pathlib import Path
from typing import Any

import filelock
import xarray as xr
import zarr

from qsweep.model.errors import StudyError
from qsweep.runtime.activity import doing
from qsweep.runtime.batch import Batch
from qsweep.stores.contents import choices_of, data_variables, describe_size
from qsweep.stores.destination import Destination, require_room
from qsweep.stores.integrity import has_checksums
from qsweep.stores.zarr_reading import UNFINISHED, open_zarr
from qsweep.stores.zarr_writer import (
    PROGRESS,
    ZarrWriter,
    create_coordinates,
    create_variables,
)
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import VERSION, Receipt

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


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
        if found and not plan.wrote(found):
            raise self._of_another_study()
        is_whole = bool(found) and UNFINISHED not in found
        if is_whole and self._is_sound(found):
            return {"": Receipt.of_result(found, plan.space.size)}
        self._take_lock()
        if (found := self._attributes()) and not plan.wrote(found):
            raise self._of_another_study()

        plan.box = tuple(found.get(UNFINISHED, plan.box))
        claim = attributes | {UNFINISHED: list(plan.box)}
        group = zarr.open_group(
            self._location, mode="a", zarr_format=3, attributes=claim, use_consolidated=False
        )
        is_begun = is_whole or PROGRESS in group
        if is_whole:
            group.attrs.put(found | {UNFINISHED: list(plan.box)})
        # An earlier release may not have had every variable. Its chunks are then solved again.
        create_variables(
            group,
            plan,
            but=[each for each in data_variables(plan) if is_begun and _holds(group, each)],
        )
        if not (is_begun and ZarrWriter(self._location, {}, "").has_labels()):
            create_coordinates(group, plan, with_points=not is_begun)
        if PROGRESS not in group:
            group.create_group(PROGRESS, overwrite=False)
        self.writer = ZarrWriter(self._location, choices_of(plan), secrets.token_hex(8))
        self.writer.announce()
        return self._sound_receipts(self.writer, found.get("qsweep_version", ""))

    def _is_sound(self, found: dict[str, Any]) -> bool:
        """Of a store that was finished. The plan takes over the shape of its chunks."""
        plan, reader = self._plan, ZarrWriter(self._location, {}, "")
        group = zarr.open_group(self._location, mode="r", use_consolidated=False)
        if not _holds(group, "status"):
            return False
        status: Any = group["status"]
        plan.box = tuple(status.chunks)
        if has_checksums(status) and not all(_holds(group, each) for each in plan.solver.variables):
            return found.get("qsweep_version") != VERSION and reader.has_labels()
        with doing("checking the store"):
            return reader.has_labels() and all(map(reader.is_intact, plan.chunk_names()))

    def _sound_receipts(self, writer: ZarrWriter, version: str) -> dict[str, Receipt]:
        """A receipt without a version is of the release that began the store."""
        found = writer.receipts()
        with doing("checking the store"):
            damaged = [name for name in found if not writer.is_intact(name)]
        for name in damaged:
            writer.discard(name)
            del found[name]
        if damaged:
            self._say(f"{len(damaged):,} damaged or incomplete chunks are solved again")
        for receipt in found.values():
            receipt.versions = receipt.versions or {version}
        if others := {each for one in found.values() for each in one.versions} - {VERSION}:
            self._say(f"qsweep {' and '.join(sorted(others))} began it, and {VERSION} goes on")
        if found or damaged:
            writer.keep_receipts(found)
        return found

    def _say(self, news: str) -> None:
        warnings.warn(f"{self._out}: {news}", stacklevel=2)

    def write(self, chunk: Chunk, batch: Batch, receipt: Receipt) -> None:
        assert self.writer is not None
        if not receipt.is_pending:
            self.writer.write(chunk, batch, receipt)

    def finish(self, attributes: dict[str, Any], is_whole: bool) -> xr.Dataset:
        if self.writer:
            self.writer.keep_receipts(self.writer.receipts())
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
                Path(self._location, PROGRESS, "lock"), thread_local=False, fallback_to_soft=False
            )
            try:
                self._lock.acquire(blocking=False)
            except filelock.Timeout:
                raise StudyError(
                    "another run is writing it; wait for that, or stop it", file=self._out
                ) from None
            except (OSError, NotImplementedError) as error:
                if getattr(error, "errno", errno.ENOLCK) not in _NO_LOCKS:
                    raise
                self._lock = None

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


def _holds(group: zarr.Group, name: str) -> bool:
    try:
        return name in group
    except ValueError:
        # Its description is damaged.
        return False
