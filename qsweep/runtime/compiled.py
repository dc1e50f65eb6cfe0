"""Compile each program once, and run it in float64."""

import functools
import threading
from collections.abc import Callable, Hashable
from enum import Enum
from typing import Any

import jax
import numpy as np

from qsweep.kernels.arrays import is_traced
from qsweep.runtime import program_cache
from qsweep.runtime.activity import doing
from qsweep.runtime.devices import device
from qsweep.runtime.tracing import tracing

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
LIGHT_OPERATIONS, _DRAFT_OPERATIONS = 3e8, 1e6


class Effort(Enum):
    """How hard XLA tries. Each takes half as long to compile as the one before."""

    FULL = ()
    # The older code generator, whose programs take up to twice as long.
    LIGHT = (("xla_cpu_use_fusion_emitters", False),)
    # And about ten times as long.
    DRAFT = (*LIGHT, ("xla_backend_optimization_level", 0))

    @staticmethod
    def light_if(is_light: bool) -> "Effort":
        return Effort.LIGHT if is_light else Effort.FULL

    @staticmethod
    def of_slopes(operations: float) -> "Effort":
        """For a study's own program, which no other study shares, with that much to do in all."""
        if operations < _DRAFT_OPERATIONS:
            return Effort.DRAFT
        return Effort.light_if(operations < LIGHT_OPERATIONS)


# Workers that all need the same program wait for one compilation.
_lock = threading.RLock()


def run(
    function: Callable[..., Any], static: Hashable, *arrays: Any, effort: Effort = Effort.FULL
) -> Any:
    """`function(static, *arrays)` in float64, as NumPy arrays.

    The `repr` of `static` has to tell it from every other value, in every process. Inside another
    program, it becomes a part of that.
    """
    leaves, tree = jax.tree.flatten(arrays)
    if any(map(is_traced, leaves)):
        # A kernel that a program calls several times is traced and differentiated once.
        return (_kept_jit if isinstance(static, tuple) else _jit)(function, static)(*arrays)
    types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    chosen = tuple((CPU_OPTIONS | dict(effort.value)).items())
    with jax.enable_x64(True):
        with _lock:
            executable = _executable(function, static, tree, types, device(), chosen)
        return jax.tree.map(np.asarray, executable(*arrays))


def _jit(function: Callable[..., Any], static: Hashable) -> Any:
    return jax.jit(functools.partial(function, static))


_kept_jit = functools.lru_cache(maxsize=16)(_jit)


@functools.lru_cache(maxsize=128)
def _executable(
    function: Callable[..., Any], static: Hashable, tree: Any, types: Any, on: Any, chosen: Options
) -> Any:
    name = f"{function.__module__}.{function.__name__}"
    path = program_cache.path_for((chosen, name, static, tree, types), on)
    if path and (stored := program_cache.load(path, on)):
        return stored
    arrays = tree.unflatten([jax.ShapeDtypeStruct(*each) for each in types])
    with doing("compiling"), tracing():
        lowered = _jit(function, static).lower(*arrays)
        executable = lowered.compile(known_options(chosen) if on.platform == "cpu" else None)
    if path:
        program_cache.store(path, executable)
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
