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
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

from qsweep.runtime import cache_files


def path_for(program: Hashable, on: Any) -> Path | None:
    return cache_files.path_for((_environment(on), program))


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


def load(path: Path, on: Any) -> Any:
    # A foreign file is only a miss too.
    with contextlib.suppress(Exception):
        if payload := cache_files.read(path):
            code, in_tree, out_tree = pickle.loads(payload)
            return serialize_executable.deserialize_and_load(
                code, in_tree, out_tree, backend=on.client, execution_devices=[on]
            )
    return None


def store(path: Path, executable: Any) -> None:
    cache_files.write(path, pickle.dumps(serialize_executable.serialize(executable)))
