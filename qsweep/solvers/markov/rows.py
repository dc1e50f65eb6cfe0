"""Tell rows of whole numbers apart, and keep a growing table of them."""

import functools

import numpy as np


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, list[bytes], np.ndarray]:
    """The distinct rows, a key for each, and the position of every row among them."""
    distinct, position = unique_rows(np.ascontiguousarray(rows, np.int32))
    return distinct, distinct.view(f"V{4 * rows.shape[1]}").ravel().tolist(), position


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` along the first axis, in no particular order but many times as fast."""
    hashes = rows.astype(np.int64) @ _multipliers(rows.shape[1])
    found, position = np.unique(hashes, return_inverse=True)
    distinct = np.empty((len(found), rows.shape[1]), rows.dtype)
    distinct[position] = rows
    if not np.array_equal(distinct[position], rows):
        distinct, position = np.unique(rows, axis=0, return_inverse=True)
    return distinct, position.ravel()


@functools.cache
def _multipliers(width: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**62, size=width)


class Growing:
    """An array to which rows are added in constant time."""

    def __init__(self, width: int, dtype: type) -> None:
        self._rows: np.ndarray = np.zeros((64, width), dtype)
        self._count = 0

    def extend(self, rows: np.ndarray | list[list[float]]) -> None:
        end = self._count + len(rows)
        if end > len(self._rows):
            self._rows = np.resize(self._rows, (2 * end, self._rows.shape[1]))
        self._rows[self._count : end] = rows
        self._count = end

    @property
    def array(self) -> np.ndarray:
        return self._rows[: self._count]
