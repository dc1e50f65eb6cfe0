"""The derivatives of a stationary distribution, by the implicit function theorem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qsweep.kernels.arrays import Counts, rows
from qsweep.kernels.banded_visits import banded_visits


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def as_solution(
    distribution: Array,  # [state, point]: the stationary one, however it was found
    rates: Array,  # [transition, point]
    origins: Counts,  # [transition]: as for `banded_stationary`
    targets: Counts,
    band: int,
) -> Array:
    """The distribution p itself, as a function of the rates. From p Q = 0 follows dp Q = -p dQ.

    That is one linear solve, with the likeliest state held still, for any number of directions.
    Rescaling to a sum of 1 then gives dp. Higher derivatives differentiate this rule.
    """
    return distribution


@as_solution.defjvp
def _along(band: int, given: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    _, rates, origins, targets = given
    distribution = as_solution(*given, band)
    flows = rows(distribution, origins) * tangents[1]
    feeding = jnp.zeros(distribution.shape).at[targets].add(flows).at[origins].add(-flows)
    change = banded_visits(rates, origins, targets, feeding, distribution.argmax(axis=0), band)
    return distribution, change - distribution * change.sum(axis=0)
