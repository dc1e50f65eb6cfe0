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
) -> Means:
    """Single-server queues and a delay (Reiser and Lavenberg, 1980). At each population n:

        residence[i, r] = demands[i, r] * (1 + queue[i](n less one job of r))
        throughput[r] = n[r] / (think_times[r] + sum over i of copies[i] * residence[i, r])
        queue[i](n) = sum over r of throughput[r] * residence[i, r]

    It costs O(stations * classes * cells) and keeps O(stations * cells), where cells is the
    product of (largest population + 1) over the classes. Every term is positive.
    """
    lattice = lattice_for(populations, capacity)
    queues = queue_lengths(demands, think_times, lattice, copies)
    stretch = 1 + read(queues, lattice.before_requested)
    weighted = demands if copies is None else demands * copies[:, None]
    cycle_times = think_times[:, None] + total(weighted[:, :, None] * stretch)
    return Means(ratio(jnp.asarray(populations), cycle_times, populations > 0), stretch)


def queue_lengths(
    demands: Array, think_times: Array, lattice: Lattice, copies: Counts | None
) -> Array:
    """Mean jobs at one copy of each station in every cell: [row, station, point]."""
    by_class = over_points(demands, think_times, *([] if copies is None else [copies]))
    by_class = by_class.swapaxes(0, 1)

    def step(cell: Array, queues: Array) -> Array:
        jobs = row(lattice.jobs, cell)[:, None]
        residence = by_class * (1 + rows(queues, row(lattice.previous, cell)))
        everywhere = residence if copies is None else residence * copies
        throughput = ratio(jobs, think_times + total(everywhere.swapaxes(0, 1)), jobs > 0)
        return with_row(queues, cell, total(residence * throughput[:, None]))

    empty = jnp.zeros((len(lattice.jobs), *by_class.shape[1:]))
    return lax.fori_loop(1, lattice.cells, step, empty)
