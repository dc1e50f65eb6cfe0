"""The processor that kernels run on, and the tiles that suit it."""

from typing import Any

import jax

from qsweep.model.errors import StudyError

KINDS = ("auto", "cpu", "gpu")
_GPU_TILE_BYTES = 2e9


def device() -> Any:
    return jax.default_device.value or jax.devices()[0]


def device_of(kind: str) -> Any:
    if kind == "auto":
        return device()
    try:
        return jax.devices(kind)[0]
    except RuntimeError:
        raise StudyError(
            'JAX finds no GPU here; install qsweep with its "cuda" extra, or use "cpu"', "device"
        ) from None


def tile_for(on_cpu: int, lanes: int, lane_bytes: float) -> int:
    """A CPU wants a tile in its cache. A GPU wants all the lanes that fit, as a power of two."""
    if device().platform == "cpu":
        return on_cpu
    fitting = max(int(min(2 * lanes - 1, _GPU_TILE_BYTES / lane_bytes)), 1)
    return 1 << fitting.bit_length() - 1
