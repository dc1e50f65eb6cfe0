"""The GPU twin of the recurrence in `multiclass_mva.py`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.launches import launched, rows_of, store_rows
from qsweep.kernels.multiclass_mva import queues_at


def queue_lengths_pallas(
    launch: str,
    demands: Array,
    think_times: Array,
    copies: Any,
    jobs: Array,
    previous: Array,
    cells: Any,
    kept: int,
) -> Array:
    """A `Recurrence`, for 1 to `LONGEST_WRITTEN_SUM` stations."""
    classes = range(len(demands))

    def kernel(demands: Any, think_times: Any, *others: Any) -> None:
        *copies, jobs, previous, cells, queues = others
        own, thinking = [rows_of(demands, each) for each in classes], rows_of(think_times)
        several = rows_of(*copies) if copies else None

        def clear(place: Array, _: None) -> None:
            store_rows(queues, [jnp.zeros_like(each) for each in own[0]], place)

        def step(cell: Array, _: None) -> None:
            before = [rows_of(queues, previous[cell, each]) for each in classes]
            found = queues_at(
                own, thinking, several, [jobs[cell, each] for each in classes], before
            )
            store_rows(queues, found, lax.rem(cell, jnp.int32(kept)))

        lax.fori_loop(0, kept + 1, clear, None)
        lax.fori_loop(jnp.int32(1), cells[0], step, None)

    inputs = [demands, think_times, *([] if copies is None else [1.0 * copies])]
    shared = [jobs, previous, jnp.full(1, cells, jnp.int32)]
    return launched(kernel, inputs, shared, [((1 + kept, demands.shape[1]), float)], launch)[0]
