"""The stationary distribution of a sparse Markov chain, by an elimination planned beforehand."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Counts, row, rows, total

# The first rows of the table. The rates follow, and then the results of each step.
ZERO, ONE, FIRST_RATE = range(3)
# Flows this far below the largest may have lost terms to underflow.
_FAINTEST_FLOW = 1e-250


class Schedule(NamedTuple):
    """Sums of products of a table's rows, in steps whose sums do not read each other."""

    factors: Counts  # [step, term, 2, sum]
    is_inverted: Counts  # [step, sum]
    weights: Counts  # [state]: the rows that end up in proportion to the distribution
    stays: Counts  # the rows of 1 / out(k)


def scheduled_stationary(rates: Array, schedule: Schedule) -> tuple[Array, Array]:
    """From rates [transition, point] to the distribution [state, point], and where it is sound.

    The sums are those of `banded_stationary`, so nothing is subtracted, but without the terms that
    are zero at every point. That is often 99 in 100 of them. Nothing is rescaled: a point is not
    sound if its probabilities span more than a float64, or if a zero rate has cut its chain.
    """
    factors, is_inverted, weights, stays = map(jnp.asarray, schedule)
    (steps, width), points, first = is_inverted.shape, rates.shape[1], FIRST_RATE + len(rates)

    def sums(table: Array, step: Array) -> Array:
        found = total([rows(table, a) * rows(table, b) for a, b in row(factors, step)])
        inverts = row(is_inverted, step)[:, None]
        return jnp.where(inverts, 1.0, found) / jnp.where(inverts, found, 1.0)

    # A step stores the sums of the last before it reads, which lets XLA write in place.
    def advance(step: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        table = lax.dynamic_update_slice_in_dim(
            *carried, first + step * width, 0, allow_negative_indices=False
        )
        return table, sums(table, jnp.minimum(step + 1, steps - 1))

    given = jnp.concatenate([jnp.zeros((1, points)), jnp.ones((1, points)), rates])
    table = jnp.pad(given, ((0, steps * width), (0, 0)))
    table, _ = lax.fori_loop(0, steps, advance, (table, sums(given, jnp.int32(0))))
    found = rows(table, weights)
    distribution = found * (1 / found.sum(axis=0))
    rarest = jnp.where(found == 0, 1.0, distribution).min(axis=0)
    return distribution, rarest > _FAINTEST_FLOW * rows(table, stays).max(axis=0)
