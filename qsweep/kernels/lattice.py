"""All population vectors up to a bound, numbered so that smaller ones come first."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qsweep.kernels.arrays import Count, Counts, is_traced, rows


class Lattice(NamedTuple):
    """Tables with a row for each cell. The last row is no cell: it stands for "no such one"."""

    cells: Count
    jobs: Array  # [row, class]
    previous: Array  # [row, class]: the row with one job of that class less
    requested: Array  # [request, point]
    before_requested: Array  # [class, request, point]

    @property
    def nowhere(self) -> int:
        return len(self.jobs) - 1


def lattice_for(populations: Counts, capacity: int | None = None) -> Lattice:
    """The lattice that holds `populations` [class, request, point].

    `capacity` is the number of rows, more than there are cells. Traced populations need it.
    """
    cells: Count
    if is_traced(populations):
        if capacity is None:
            raise ValueError("traced populations need a capacity")
        cells = jnp.prod(populations.max(axis=(1, 2)) + 1).astype(jnp.int32)
    else:
        cells = int(np.prod(np.asarray(populations).max(axis=(1, 2)) + 1))
        capacity = capacity or cells + 1
    nowhere = capacity - 1
    wanted = jnp.asarray(populations, jnp.int32)
    extents = wanted.max(axis=(1, 2)) + 1
    strides = jnp.cumprod(extents, dtype=jnp.int32) // extents

    cell = jnp.arange(capacity, dtype=jnp.int32)[:, None]
    jobs = jnp.where(cell < cells, cell // strides % extents, 0)
    steps = strides[:, None, None]
    requested = (wanted * steps).sum(axis=0, dtype=jnp.int32)
    return Lattice(
        cells=cells,
        jobs=jobs.astype(float),
        previous=jnp.where(jobs > 0, cell - strides, nowhere),
        requested=requested,
        before_requested=jnp.where(wanted > 0, requested - steps, nowhere),
    )


def read(table: Array, cells: Array) -> Array:
    """`table` [row, item, point] at each point's `cells` [..., point], as [item, ..., point]."""
    flat = cells.reshape(-1, cells.shape[-1])
    if flat.shape[-1] == 1:
        found = rows(table, flat[:, 0])
    else:
        found = jnp.take_along_axis(table, flat[:, None], axis=0, mode="promise_in_bounds")
    return found.swapaxes(0, 1).reshape(table.shape[1], *cells.shape[:-1], found.shape[-1])
