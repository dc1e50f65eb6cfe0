"""The processors that kernels run on, and the tiles that suit them."""

from contextlib import AbstractContextManager
from typing import Any

import jax

from qsweep.model.errors import StudyError, unknown

KINDS = ("auto", "cpu", "gpu")
_GPU_TILE_BYTES = 2e9


def device() -> Any:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def devices_of(kind: str) -> list[Any]:
    """All that this process sees, unless the user has given JAX a default one of that kind."""
    if kind not in KINDS:
        raise unknown("device", kind, KINDS, "device")
    if kind in ("auto", device().platform):
        is_chosen = not isinstance(jax.default_device.value, str | None)
        return [device()] if is_chosen else jax.local_devices(backend=device().platform)
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        raise StudyError(
            'JAX finds no GPU here; install qsweep with its "cuda" extra, or use "cpu"', "device"
        ) from None


def planning_on(kind: str, has_cluster: bool) -> AbstractContextManager[Any]:
    """For pilot solves. The driver of a cluster leaves the GPUs to the workers."""
    return jax.default_device(devices_of("cpu" if has_cluster and kind in KINDS else kind)[0])


def is_cpu() -> bool:
    return device().platform == "cpu"


def tile_for(on_cpu: int, lanes: int, lane_bytes: float) -> int:
    """A CPU wants a tile in its cache. A GPU wants all the lanes that fit, as a power of two."""
    if is_cpu():
        return on_cpu
    fitting = max(int(min(2 * lanes - 1, _GPU_TILE_BYTES / lane_bytes)), 1)
    return 1 << fitting.bit_length() - 1


def width_for(tile: int, on_cpu: int) -> int:
    """The lanes of one call. A CPU takes that many tiles, and a GPU one."""
    return tile * on_cpu if is_cpu() else tile
