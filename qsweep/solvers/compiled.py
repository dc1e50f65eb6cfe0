"""Compile each program once, and keep it in memory and on disk.

JAX's own persistent cache is switched on by a global setting, which belongs to the user, and it
saves only the compiling. Keyed by qsweep's source, this one saves the tracing too.
"""

import contextlib
import functools
import hashlib
import math
import os
import pickle
import platform
import tempfile
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from qsweep.solvers.devices import device
from qsweep.solvers.dual import Dual, plain

CACHE_VARIABLE = "QSWEEP_CACHE_DIR"
_MOST_FILES = 1000
_DIGEST_BYTES = 32
_CACHE_LINE = 64
Options = tuple[tuple[str, Any], ...]
CPU_OPTIONS: dict[str, Any] = {
    # XLA stops at 256 bits by default, which leaves half of an AVX-512 unit idle.
    "xla_cpu_prefer_vector_width": 512,
    # Higher levels take a third longer to compile, and run no faster.
    "xla_backend_optimization_level": 1,
    # Cores get whole chunks, and the first pass would wake them all to update one row of a table.
    # The second drops the barriers that keep a lane's scalars from being recomputed for every row.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
# XLA's older code generator takes half as long, and its programs up to twice as long.
_LIGHT_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
LIGHT_OPERATIONS = 3e8

# Workers that all need the same program wait for one compilation.
_lock = threading.Lock()


def run(
    function: Callable[..., Any], static: Hashable, *arrays: Any, is_light: bool = False
) -> Any:
    """`function(static, *arrays)` in float64, as NumPy arrays.

    The `repr` of `static` has to tell it from every other value, in every process. A program
    that `is_light` runs for less time than it compiles.
    """
    leaves, tree = jax.tree.flatten(arrays)
    if any(isinstance(leaf, Dual) for leaf in leaves):
        tangents = {at: leaf.tangent for at, leaf in enumerate(leaves) if isinstance(leaf, Dual)}
        found, slopes = run(
            _Differentiated(function),
            static,
            jax.tree.map(plain, arrays),
            tangents,
            is_light=is_light,
        )
        return jax.tree.map(lambda a, b: Dual(a, b) if a.dtype.kind == "f" else a, found, slopes)
    types = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    chosen = tuple((CPU_OPTIONS | (_LIGHT_OPTIONS if is_light else {})).items())
    with jax.enable_x64(True):
        with _lock:
            executable = _executable(function, static, tree, types, device(), chosen)
        return jax.tree.map(np.asarray, executable(*arrays))


@dataclass(frozen=True)
class _Differentiated:
    """The function, and its derivatives along each direction of the `tangents`, by leaf."""

    function: Callable[..., Any]

    def __call__(self, static: Hashable, arrays: Any, tangents: dict[int, Any]) -> Any:
        leaves, tree = jax.tree.flatten(arrays)

        def of(moving: dict[int, Any]) -> Any:
            given = (moving.get(at, leaf) for at, leaf in enumerate(leaves))
            return self.function(static, *jax.tree.unflatten(tree, given))

        def along(direction: dict[int, Any]) -> Any:
            found, slopes = jax.jvp(of, ({at: leaves[at] for at in direction},), (direction,))
            return found, jax.tree.map(lambda a, b: b if b.dtype.kind == "f" else a, found, slopes)

        found, slopes = jax.vmap(along)(tangents)
        return jax.tree.map(lambda each: each[0], found), slopes

    def __repr__(self) -> str:
        return f"derivatives of {_name(self.function)}"


def _name(function: Callable[..., Any]) -> str:
    if isinstance(function, _Differentiated):
        return repr(function)
    return f"{function.__module__}.{function.__name__}"


def bucket(count: int, steps: int = 1) -> int:
    """`count` rounded up to one of `steps` sizes in each octave, so that few shapes compile."""
    unit = max(1, (1 << (count - 1).bit_length()) // (2 * steps))
    return -(-count // unit) * unit


def padded_lanes(lanes: int) -> int:
    """Small batches get coarse sizes: there, compiling costs more than padding."""
    return next((size for size in (1, 8, 64, 512) if lanes <= size), 0) or max(
        bucket(lanes, 4), -(-lanes // 512) * 512
    )


def pad(array: np.ndarray, axis: int, length: int) -> np.ndarray:
    """Repeat the last entry up to `length`, unless the axis is one that broadcasts."""
    if array.shape[axis] in (1, length):
        return array
    if isinstance(array, Dual):
        return Dual(pad(array.value, axis, length), pad(array.tangent, axis + (axis >= 0), length))
    shape = list(array.shape)
    shape[axis] = length
    # JAX copies an array once more unless it starts on a cache line.
    raw = np.empty(math.prod(shape) * array.itemsize + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    padded = raw[start : start + len(raw) - _CACHE_LINE].view(array.dtype).reshape(shape)
    source, target = array.swapaxes(0, axis), padded.swapaxes(0, axis)
    target[: len(source)], target[len(source) :] = source, source[-1]
    return padded


def cache_folder() -> Path | None:
    """None if the user has set the variable to nothing."""
    if (chosen := os.environ.get(CACHE_VARIABLE)) is not None:
        return Path(chosen).absolute() if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qsweep"


@functools.lru_cache(maxsize=128)
def _executable(
    function: Callable[..., Any], static: Hashable, tree: Any, types: Any, on: Any, chosen: Options
) -> Any:
    key = repr((_environment(on), chosen, _name(function), static, tree, types))
    folder = cache_folder()
    path = folder and folder / f"{hashlib.sha256(key.encode()).hexdigest()}.program"
    if path and (stored := _load(path)):
        return stored
    arrays = tree.unflatten([jax.ShapeDtypeStruct(*each) for each in types])
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        lowered = jax.jit(functools.partial(function, static)).lower(*arrays)
    executable = lowered.compile(known_options(chosen) if on.platform == "cpu" else None)
    if path:
        _store(path, executable)
    return executable


@functools.cache
def known_options(chosen: Options) -> dict[str, Any]:
    """Those that this XLA knows. They only tune."""
    wanted = dict(chosen)

    def are_known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if are_known(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if are_known({name: value})}


@functools.cache
def _environment(on: Any) -> tuple[str, ...]:
    """Everything else that decides the machine code."""
    package = Path(__file__).parent.parent
    source = hashlib.sha256()
    for layer in ("kernels", "solvers"):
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


def _load(path: Path) -> Any:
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


def _store(path: Path, executable: Any) -> None:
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
