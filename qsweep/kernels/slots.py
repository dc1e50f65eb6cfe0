"""Tables [row, point] in which each point reads, writes and searches a row of its own.

A write is a pass over the table: XLA vectorises that across points, which it cannot do for a
scatter.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.arrays import Counts

ROW_BITS = 16
NEVER = np.iinfo(np.int64).max
_ROW = (1 << ROW_BITS) - 1
_WRITTEN_OUT = 8


def numbered(rows: int) -> Array:
    return lax.iota(jnp.int64, rows)[:, None]


def read(table: Counts, row: Array) -> Array:
    """[..., point] from [row, ..., point or 1]. A row out of range reads the nearest."""
    table = jnp.asarray(table)
    if len(table) == 1:
        return jnp.broadcast_to(table[0], (*table.shape[1:-1], len(row)))
    if table.shape[-1] == 1:
        return jnp.moveaxis(jnp.take(table[..., 0], row, axis=0, mode="clip"), 0, -1)
    index = jnp.clip(row, 0, len(table) - 1).reshape(*[1] * (table.ndim - 1), -1)
    return jnp.take_along_axis(
        table, index, axis=0, mode="promise_in_bounds", wrap_negative_indices=False
    )[0]


def only(rows: int, row: Array, where: Array | bool = True) -> Array:
    """[row, point]: a mask of that row."""
    return numbered(rows) == jnp.where(where, row, -1)


def written(table: Array, row: Array, value: Array | float, where: Array | bool = True) -> Array:
    return jnp.where(only(len(table), row, where), value, table)


def added(table: Array, row: Array, where: Array | bool = True) -> Array:
    return table + only(len(table), row, where)


def least(table: Array) -> Array:
    """[point]"""
    if len(table) > _WRITTEN_OUT:
        return table.min(axis=0)
    return functools.reduce(jnp.minimum, table)


def first(ranks: Array, among: Array) -> tuple[Array, Array]:
    """The row with the lowest rank, and whether there is any. A rank loses its lowest bits."""
    lowest = least(jnp.where(among, ranks & ~_ROW | numbered(len(among)), NEVER))
    return lowest & _ROW, lowest != NEVER


def soonest(times: Array, among: Array) -> tuple[Array, Array]:
    """The row with the least time, and that time, rounded down by up to 2e-11 of itself.

    Floats of 0 or more are ordered like their bits, so one minimum finds both. With no row to
    choose, the time is infinite.
    """
    bits = lax.bitcast_convert_type(jnp.where(among, times, jnp.inf), jnp.int64)
    lowest = least(bits & ~_ROW | numbered(len(among)))
    return lowest & _ROW, lax.bitcast_convert_type(lowest & ~_ROW, jnp.float64)
