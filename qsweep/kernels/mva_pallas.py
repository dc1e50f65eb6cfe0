"""The GPU twin of `mva.py`. A thread holds all of its point's queues in registers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qsweep.kernels.arrays import Counts, Means
from qsweep.kernels.launches import launched, rows_of, store_rows
from qsweep.kernels.mva import recurrence


def single_class_mva_pallas(
    demands: Array, think_time: Array, population: Counts, copies: Counts | None, launch: str
) -> Means:
    """For 1 to `LONGEST_WRITTEN_SUM` stations."""

    def kernel(demands: Any, think_time: Any, population: Any, *others: Any) -> None:
        *copies, throughput, stretch = others
        throughput[...], found = recurrence(
            rows_of(demands), think_time[...], population[...], rows_of(*copies) if copies else None
        )
        store_rows(stretch, found)

    inputs = [
        demands,
        think_time,
        jnp.asarray(population, jnp.int32),
        *([] if copies is None else [1.0 * copies]),
    ]
    throughput, stretch = launched(
        kernel, inputs, [], [((), float), ((len(demands),), float)], launch
    )
    return Means(throughput[None, None], stretch[:, None, None])
