"""Mean value analysis of any number of closed classes, at many populations in one recursion."""

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Counts, Means, over_points, ratio, row, rows, total, with_row
from qsweep.kernels.lattice import Lattice, lattice_for, read


def multiclass_mva(
    demands: Array,  # [station, class, point], at one copy
    think_times: Array,  # [class, point]
    populations: Counts,  # [class, request, point]
    copies: Counts | None = None,  # [station, point]
    capacity: int | None = None,
    window: int | None = None,
) -> Means:
    """Single-server queues and a delay (Reiser and Lavenberg, 1980). At each population n:

        residence[i, r] = demands[i, r] * (1 + queue[i](n less one job of r))
        throughput[r] = n[r] / (think_times[r] + sum over i of copies[i] * residence[i, r])
        queue[i](n) = sum over r of throughput[r] * residence[i, r]

    It costs O(stations * classes * cells) and keeps O(stations * cells), where cells is the
    product of (largest population + 1) over the classes. Every term is positive.

    If only one population is asked for, it is enough to keep a `window` of the latest cells,
    which then stay in the cache. It has to exceed the product over all classes but the last.
    """
    lattice = lattice_for(populations, capacity)
    queues = queue_lengths(demands, think_times, lattice, copies, window)
    stretch = 1 + read(queues, _kept_at(lattice.before_requested, lattice, window))
    weighted = demands if copies is None else demands * copies[:, None]
    cycle_times = think_times[:, None] + total(weighted[:, :, None] * stretch)
    return Means(ratio(populations, cycle_times, populations > 0), stretch)


def queue_lengths(
    demands: Array,
    think_times: Array,
    lattice: Lattice,
    copies: Counts | None,
    window: int | None = None,
) -> Array:
    """Mean jobs at one copy of each station in each cell that is kept: [row, station, point]."""
    by_class = over_points(demands, think_times, *([] if copies is None else [copies]))
    by_class = by_class.swapaxes(0, 1)
    previous = _kept_at(lattice.previous, lattice, window)

    def step(cell: Array, queues: Array) -> Array:
        jobs = row(lattice.jobs, cell)[:, None]
        residence = by_class * (1 + rows(queues, row(previous, cell)))
        everywhere = residence if copies is None else residence * copies
        # An empty class may have no demand; adding 1 avoids 0 / 0 at less cost than a select.
        throughput = jobs / (think_times + total(everywhere.swapaxes(0, 1)) + (jobs == 0))
        place = cell if window is None else lax.rem(cell, jnp.asarray(window, cell.dtype))
        return with_row(queues, place, total(residence * throughput[:, None]))

    empty = jnp.zeros((1 + (window or lattice.nowhere), *by_class.shape[1:]))
    return lax.fori_loop(1, lattice.cells, step, empty)


def _kept_at(cells: Array, lattice: Lattice, window: int | None) -> Array:
    return cells if window is None else jnp.where(cells == lattice.nowhere, window, cells % window)
