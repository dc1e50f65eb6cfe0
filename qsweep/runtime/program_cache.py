"""Keep compiled programs on disk.

JAX's own persistent cache is switched on by a global setting, which belongs to the user, and it
saves only the compiling. Keyed by qsweep's source, this one saves the tracing too.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from qsweep.runtime.devices import device

CACHE_VARIABLE = "QSWEEP_CACHE_DIR"
_MOST_FILES = 1000
_DIGEST_BYTES = 32


def cache_folder() -> Path | None:
    """None if the user has set the variable to nothing."""
    if (chosen := os.environ.get(CACHE_VARIABLE)) is not None:
        return Path(chosen).absolute() if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qsweep"


def path_for(program: Hashable, on: Any) -> Path | None:
    key, folder = repr((_environment(on), program)), cache_folder()
    return folder and folder / f"{hashlib.sha256(key.encode()).hexdigest()}.program"


@functools.cache
def _environment(on: Any) -> tuple[str, ...]:
    """Everything else that decides the machine code."""
    package = Path(__file__).parent.parent
    source = hashlib.sha256()
    for layer in ("dynamics", "kernels", "model", "runtime", "solvers"):
        for path in sorted((package / layer).rglob("*.py")):
            source.update(path.read_bytes())
    # Cluster nodes with different processors may share one home folder.
    features = platform.node()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    return (
        *(source.hexdigest(), jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS", "")),
        *(platform.machine(), features, on.device_kind, on.client.platform_version),
    )


def load(path: Path) -> Any:
    # A file that is missing, damaged or foreign is only a miss.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        digest, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(payload).digest() == digest:
            code, in_tree, out_tree = pickle.loads(payload)
            return serialize_executable.deserialize_and_load(
                code, in_tree, out_tree, execution_devices=[device()]
            )
    return None


def store(path: Path, executable: Any) -> None:
    # A read-only or full disk costs time, not the answer.
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        payload = pickle.dumps(serialize_executable.serialize(executable))
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".program", delete=False) as file:
            file.write(hashlib.sha256(payload).digest() + payload)
        Path(file.name).replace(path)
        files = sorted(path.parent.glob("*.program"), key=lambda each: each.stat().st_mtime)
        for oldest in files[:-_MOST_FILES]:
            oldest.unlink()
