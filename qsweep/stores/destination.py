"""An output path. It is written under another name, and gets its own only when it is whole."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qsweep.model.errors import StudyError, byte_size


class Destination:
    def __init__(self, path: Path, overwrite: bool, tag: str = "") -> None:
        """With a `tag`, the draft has the same name in every run."""
        self.path = path
        self.draft = path.with_name(
            f".{path.stem[:100]}-{tag or secrets.token_hex(4)}{path.suffix}"
        )
        self._overwrite = overwrite
        self._keep_draft = False
        self._check_free()
        _writable_folder(path)

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """Where to write the output in one go."""
        try:
            yield self.begin()
            self.publish()
        finally:
            self.discard()

    def begin(self) -> Path:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        return self.draft

    def publish(self) -> None:
        try:
            self._check_free()
        except StudyError:
            self._keep_draft = True
            raise StudyError(
                f"it appeared during the run and is left alone; the result is in {self.draft}",
                file=str(self.path),
            ) from None
        # A folder cannot be renamed over another.
        old = self.draft.with_name(f"{self.draft.name}.old")
        if self.draft.is_dir() and os.path.lexists(self.path):
            self.path.rename(old)
        self.draft.replace(self.path)
        _remove(old)

    def discard(self) -> None:
        if not self._keep_draft:
            _remove(self.draft)

    def _check_free(self) -> None:
        if not os.path.lexists(self.path):
            return
        if not self._overwrite:
            raise StudyError(
                "the output exists; choose another name, or replace it with --overwrite "
                "(overwrite=True in Python)",
                file=str(self.path),
            )
        is_store = self.path.suffix.lower() == ".zarr" and any(
            (self.path / mark).exists() for mark in ("zarr.json", ".zgroup")
        )
        if self.path.is_dir() and not is_store:
            raise StudyError(
                "this folder is not a Zarr store, so it is not replaced; choose another name",
                file=str(self.path),
            )


def require_room(path: Path, size: float, what: str) -> None:
    if size > (free := shutil.disk_usage(_writable_folder(path)).free):
        raise StudyError(
            f"{what} need up to {byte_size(size)} and the disk of {path} has "
            f"{byte_size(free)} free; use fewer points or report.metrics, or another disk",
            "sweep",
        )


def _writable_folder(path: Path) -> Path:
    nearest = next(folder for folder in path.absolute().parents if folder.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise StudyError(f"cannot write in {nearest}; choose another path", file=str(path))
    return nearest


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
