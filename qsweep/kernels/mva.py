"""Mean value analysis of one closed class at one population."""

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Counts, Means, largest, over_points, ratio, total


def single_class_mva(
    demands: Array,  # [station, point], at one copy
    think_time: Array,  # [point]
    population: Counts,  # [point]
    copies: Counts | None = None,  # [station, point]
) -> Means:
    """Single-server queues and a delay (Reiser and Lavenberg, 1980). For n = 1, 2, ...:

        residence[i] = demands[i] * (1 + throughput * residence[i])
        throughput = n / (think_time + sum(copies * residence))

    The loop carries residence times rather than queue lengths because the step then compiles to
    two passes. It costs O(stations * population), in O(stations) memory. Every term is positive,
    so rounding errors do not grow. The result has one class and one request.
    """
    demands = over_points(demands, think_time, population, *([] if copies is None else [copies]))

    def cycle_time(residence: Array) -> Array:
        return think_time + total(residence if copies is None else residence * copies)

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        residence, throughput = state
        jobs = index + 1.0
        following = demands * (1 + throughput * residence)
        if population.shape[-1] > 1:
            # A point that has reached its population stands still.
            following = jnp.where(jobs < population, following, residence)
            jobs = jnp.clip(population - 1.0, 0.0, jobs)
        return following, jobs / cycle_time(following)

    empty = demands, jnp.zeros(demands.shape[-1])
    residence, throughput = lax.fori_loop(0, largest(population) - 1, step, empty)
    stretch = 1 + throughput * residence
    throughput = ratio(population, cycle_time(demands * stretch), population > 0)
    return Means(throughput[None, None], stretch[:, None, None])
