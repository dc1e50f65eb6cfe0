"""The stationary law of a Markov chain with a banded generator, by elimination."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Count, Counts, ratio, row, with_row


class Stationary(NamedTuple):
    law: Array  # [state, point]
    closed_classes: Array  # [point]: the law means nothing unless this is 1


def banded_stationary(
    rates: Array,  # [transition, point]
    origins: Counts,  # [transition]
    targets: Counts,  # [transition]: within `band` of the origin, and not the origin
    band: int,
    capacity: int,
    states: Count | None = None,
) -> Stationary:
    """Take the states out one by one (Grassmann, Taksar and Heyman, 1985).

    Without state k, rate(i, j) gains rate(i, k) * rate(k, j) / out(k), where out(k) is the sum of
    k's rates to the states that are left. Afterwards, from the last state back,

        law(k) = sum over i > k of law(i) * rate(i, k) / out(k)

    Nothing is subtracted, so even the smallest probability keeps its relative accuracy. Only the
    next `band` states are touched; they sit in a square window, state i in slot i % band.

    A state with out(k) = 0 is the last of a closed class. What flows into it leaks from the states
    that are left, which are then transient. It costs O(states * band**2), in O(capacity * band)
    memory. `states` may be fewer than `capacity`, and traced.
    """
    states = capacity if states is None else states
    points = rates.shape[-1]
    near, far = jnp.minimum(origins, targets), jnp.maximum(origins, targets)
    inward = jnp.asarray(origins > targets, jnp.int32)
    given = jnp.zeros((capacity, 2, band, points)).at[near, inward, far % band].add(rates)
    slots = jnp.arange(band)[:, None]

    def eliminate(state: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        # The last step's update comes first, so that the window is written before it is read.
        window, leaks, entering, shares, inflows, traps = carried
        kept = 1.0 * (slots != (state + band - 1) % band)
        window = (window * kept) * kept[:, None] + entering[:, None] * shares
        slot = state % band
        others = 1.0 * (slots != slot)
        own = row(given, state)
        leaving = row(window, slot) * others + own[0]
        entering = lax.dynamic_index_in_dim(window, slot, 1, keepdims=False) * others + own[1]
        leak = row(leaks, slot)
        out = leaving.sum(axis=0) + leak
        per_out = ratio(jnp.ones(()), out, out > 0)
        leaks = leaks * others + entering * jnp.where(out > 0, leak * per_out, 1.0)
        inflows = with_row(inflows, state, entering * per_out)
        return window, leaks, entering, leaving * per_out, inflows, with_row(traps, state, out == 0)

    blank = jnp.zeros((band, points))
    start = jnp.zeros((band, band, points)), blank, blank, blank
    tables = jnp.zeros((capacity, band, points)), jnp.zeros((capacity, points), bool)
    *_, inflows, traps = lax.fori_loop(0, states, eliminate, (*start, *tables))

    def substitute(index: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The law may span more than a float64 does, so the window is kept near 1.
        recent, exponent, found = carried
        state = states - 1 - index
        weight = (recent * row(inflows, state)).sum(axis=0) + row(traps, state)
        found = with_row(found, state, jnp.stack([weight, exponent]))
        recent = with_row(recent, state % band, weight)
        shift = jnp.frexp(lax.stop_gradient(recent).max(axis=0))[1]
        return recent * jnp.ldexp(1.0, -shift), exponent + shift, found

    empty = blank, jnp.zeros(points), jnp.zeros((capacity, 2, points))
    weights, exponents = lax.fori_loop(0, states, substitute, empty)[2].swapaxes(0, 1)
    exponents = jnp.where(weights > 0, lax.stop_gradient(exponents), -jnp.inf)
    law = weights * jnp.exp2(exponents - exponents.max(axis=0))
    return Stationary(law / law.sum(axis=0), traps.sum(axis=0))
