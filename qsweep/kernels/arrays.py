"""Small array operations that the kernels share."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Counts = Array | np.ndarray
Count = Array | int
# An array, or a list of its rows. A step that goes through `jax.tree.map` takes both.
Rows = Any

LONGEST_WRITTEN_SUM = 32


class Means(NamedTuple):
    """The solution of a closed network."""

    throughput: Array  # [class, request, point]
    stretch: Array  # [station, class, request, point]: residence time over demand


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def largest(counts: Counts) -> Count:
    """The length of a loop that serves every point: a Python int unless `counts` is traced."""
    if is_traced(counts):
        return jnp.max(counts, initial=0).astype(jnp.int32)
    return int(np.max(np.asarray(counts), initial=0))


def anywhere(holds: Array) -> Array:
    """`any`, in a form that Pallas takes too."""
    return holds.astype(jnp.int32).max() > 0


def total(rows: Rows, longest: int = LONGEST_WRITTEN_SUM) -> Array:
    """The sum over the first axis. Written out, it fuses with its neighbours; `sum` does not."""
    if not 0 < len(rows) <= longest:
        return rows.sum(axis=0)
    first, *rest = rows
    return sum(rest, first)


def larger(first: Any, second: Any) -> Array:
    """The derivative of `maximum` asks which input equals the result, which rounding can spoil."""
    return jnp.where(first < second, second, first)


def smaller(first: Any, second: Any) -> Array:
    return jnp.where(first > second, second, first)


def between(value: Any, low: Any, high: Any) -> Array:
    return smaller(larger(value, low), high)


def highest(rows: Rows) -> Array:
    """The maximum of non-negative rows, written out like `total`."""
    if not len(rows):
        return rows.sum(axis=0)
    if len(rows) > LONGEST_WRITTEN_SUM:
        return jnp.take_along_axis(rows, rows.argmax(axis=0)[None], 0)[0]
    return functools.reduce(larger, rows)


def ratio(numerator: Counts, denominator: Array, where: Counts) -> Array:
    """A quotient that is 0 outside `where`, with no NaN in its value or its gradient there."""
    # Selecting after the division would compile to a branch, and stop vectorisation.
    return jnp.where(where, numerator, 0.0) / jnp.where(where, denominator, 1.0)


def row(table: Array, index: Count) -> Array:
    return lax.dynamic_index_in_dim(table, index, 0, keepdims=False, allow_negative_indices=False)


def rows(table: Array, indices: Counts) -> Array:
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def with_row(table: Array, index: Count, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, value, index, 0, allow_negative_indices=False)


def over_points(array: Array, *others: Counts) -> Array:
    """`array` with as many points as the longest of all."""
    points = max(each.shape[-1] for each in (array, *others))
    return jnp.broadcast_to(array, (*array.shape[:-1], points))
