"""The folder in which machine code is kept. A file that is missing or damaged is only a miss."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

CACHE_VARIABLE = "QSWEEP_CACHE_DIR"
_MOST_FILES = 1000
_DIGEST_BYTES = 32


def cache_folder() -> Path | None:
    """None if the user has set the variable to nothing."""
    if (chosen := os.environ.get(CACHE_VARIABLE)) is not None:
        return Path(chosen).absolute() if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qsweep"


def path_for(key: object) -> Path | None:
    folder = cache_folder()
    return folder and folder / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.program"


def read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(payload).digest() == digest:
            # The files that have gone unused for longest are the ones to drop.
            with contextlib.suppress(OSError):
                path.touch()
            return payload
    return None


def write(path: Path, payload: bytes) -> None:
    # A read-only or full disk costs time, not the answer.
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program", delete=False) as file:
            file.write(hashlib.sha256(payload).digest() + payload)
        Path(file.name).replace(path)
        files = sorted(path.parent.glob("*.program"), key=lambda each: each.stat().st_mtime)
        for oldest in files[:-_MOST_FILES]:
            oldest.unlink()
