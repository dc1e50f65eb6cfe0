"""Round sizes up, so that few shapes compile."""

import math

import numpy as np

from qsweep.model.arrays import xp

_CACHE_LINE = 64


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
    if not xp.is_known(array):
        return xp.take(array, np.minimum(np.arange(length), array.shape[axis] - 1), axis)
    shape = list(array.shape)
    shape[axis] = length
    # JAX copies an array once more unless it starts on a cache line.
    raw = np.empty(math.prod(shape) * array.itemsize + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    padded = raw[start : start + len(raw) - _CACHE_LINE].view(array.dtype).reshape(shape)
    source, target = array.swapaxes(0, axis), padded.swapaxes(0, axis)
    target[: len(source)], target[len(source) :] = source, source[-1]
    return padded
