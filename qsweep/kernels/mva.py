"""Mean value analysis of one closed class at one population."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import (
    Count,
    Counts,
    Means,
    Rows,
    highest,
    largest,
    over_points,
    ratio,
    total,
)

# The scale grows by at most 1 + population a step, so this many steps are safe up to 1e9 jobs.
_STEPS_BETWEEN_RESCALING = 32

State = tuple[Rows, Array]


def single_class_mva(
    demands: Array,  # [station, point], at one copy
    think_time: Array,  # [point]
    population: Counts,  # [point]
    copies: Counts | None = None,  # [station, point]
) -> Means:
    """Single-server queues and a delay (Reiser and Lavenberg, 1980). For n = 1, 2, ...:

        queue[i] = demands[i] * (scale + queue[i])
        scale = (think_time * scale + sum(copies * queue)) / n

    The mean queue lengths are queue / scale. Leaving that division to every few steps makes a
    step two passes of multiplying and adding. It costs O(stations * population), in O(stations)
    memory. Every term is positive, so rounding errors do not grow. The result has one class and
    one request.
    """
    demands = over_points(demands, think_time, population, *([] if copies is None else [copies]))

    throughput, stretch = recurrence(demands, think_time, population, copies)
    return Means(throughput[None, None], stretch[:, None, None])


def recurrence(
    demands: Rows, think_time: Array, population: Counts, copies: Rows
) -> tuple[Array, Rows]:
    """The throughput and the stretches."""
    each = jax.tree.map

    def everywhere(at_one_copy: Rows) -> Array:
        return total(at_one_copy if copies is None else each(jnp.multiply, at_one_copy, copies))

    # In this unit of time no throughput exceeds 1, so the scale never shrinks.
    unit = (think_time + everywhere(demands)) / jnp.maximum(population, 1)
    unit = lax.stop_gradient(jnp.maximum(unit, highest(demands)))
    pace = 1 / jnp.where(unit > 0, unit, 1.0)
    work, thinking = each(lambda demand: demand * pace, demands), think_time * pace

    def step(done: Count, state: State) -> State:
        # A point that has reached its population stands still.
        def unless_there(new: Array, old: Array) -> Array:
            return new if population.shape[-1] == 1 else jnp.where(done + 1 < population, new, old)

        queue, scale = state
        queue = each(lambda own, jobs: unless_there(own * (scale + jobs), jobs), work, queue)
        return queue, unless_there(
            (thinking * scale + everywhere(queue)) * (1 / (done + 1.0)), scale
        )

    def rescaled(state: State) -> State:
        shrink = 1 / state[1]
        return each(lambda jobs: jobs * shrink, state[0]), jnp.ones_like(shrink)

    blocks, odd = divmod(largest(population - 1), _STEPS_BETWEEN_RESCALING)

    def block(index: Array, state: State) -> State:
        first = odd + index * _STEPS_BETWEEN_RESCALING
        return lax.fori_loop(
            0, _STEPS_BETWEEN_RESCALING, lambda at, state: step(first + at, state), rescaled(state)
        )

    state = lax.fori_loop(0, odd, step, (each(jnp.zeros_like, work), jnp.ones_like(unit)))
    stretch = each(lambda jobs: 1 + jobs, rescaled(lax.fori_loop(0, blocks, block, state))[0])
    cycle = think_time + everywhere(each(jnp.multiply, demands, stretch))
    return ratio(population, cycle, population > 0), stretch
