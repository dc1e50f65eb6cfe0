"""Mean value analysis of any number of closed classes, at many populations in one recursion."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import (
    LONGEST_WRITTEN_SUM,
    Counts,
    Means,
    Rows,
    is_traced,
    over_points,
    ratio,
    row,
    total,
    with_row,
)
from qsweep.kernels.lattice import Lattice, lattice_for, read
from qsweep.kernels.tiles import as_one_routine

# From the demands [class, station, point], think times, copies, the lattice's jobs, the rows before
# each cell and the number of cells, and how many rows to keep besides the last, which stays 0.
Recurrence = Callable[..., Array]


def multiclass_mva(
    demands: Array,  # [station, class, point], at one copy
    think_times: Array,  # [class, point]
    populations: Counts,  # [class, request, point]
    copies: Counts | None = None,  # [station, point]
    capacity: int | None = None,
    window: int | None = None,
    recurrence: Recurrence | None = None,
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
    queues = queue_lengths(demands, think_times, lattice, copies, window, recurrence)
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
    recurrence: Recurrence | None = None,
) -> Array:
    """Mean jobs at one copy of each station in each cell that is kept: [row, station, point]."""
    by_class = over_points(demands, think_times, *([] if copies is None else [copies]))
    previous, kept = _kept_at(lattice.previous, lattice, window), window or lattice.nowhere
    arrays = by_class.swapaxes(0, 1), think_times, copies, lattice.jobs, previous, lattice.cells
    if recurrence:
        return recurrence(*arrays, kept)
    portable = functools.partial(_portable, kept=kept)
    is_written_out = is_traced(lattice.cells) and 0 < len(demands) <= LONGEST_WRITTEN_SUM
    return as_one_routine(portable, *arrays) if is_written_out else portable(*arrays)


def queues_at(
    demands: Sequence[Rows], think_times: Any, copies: Rows, jobs: Any, before: Sequence[Rows]
) -> Rows:
    """One cell, from the queues `before` it. All but `copies` have an entry for each class."""
    each, queues = jax.tree.map, []
    for own, think_time, count, seen in zip(demands, think_times, jobs, before, strict=True):
        residence = each(lambda demand, ahead: demand * ahead + demand, own, seen)
        everywhere = residence if copies is None else each(jnp.multiply, residence, copies)
        # An empty class may have no demand; adding 1 avoids 0 / 0 at less cost than a select.
        throughput = count / (think_time + total(everywhere) + (count == 0))
        queues.append(each(functools.partial(jnp.multiply, throughput), residence))
    return each(lambda first, *rest: sum(rest, first), *queues)


def _portable(
    demands: Array,
    think_times: Array,
    copies: Any,
    jobs: Array,
    previous: Array,
    cells: Any,
    kept: int,
) -> Array:
    def step(cell: Array, queues: Array) -> Array:
        before = [row(queues, each) for each in row(previous, cell)]
        found = queues_at(list(demands), think_times, copies, row(jobs, cell), before)
        return with_row(queues, lax.rem(cell, jnp.asarray(kept, cell.dtype)), found)

    return lax.fori_loop(1, cells, step, jnp.zeros((1 + kept, *demands.shape[1:])))


def _kept_at(cells: Array, lattice: Lattice, window: int | None) -> Array:
    return cells if window is None else jnp.where(cells == lattice.nowhere, window, cells % window)
