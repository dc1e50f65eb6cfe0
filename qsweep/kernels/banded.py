"""The stationary distribution of a Markov chain with a banded generator, by elimination."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Count, Counts, row, rows, total, with_row
from qsweep.kernels.scaled import exponent_of, power_of_two

# Up to this band the sums over it are a large share of a step, and worth writing out.
NARROW = 64


class Stationary(NamedTuple):
    distribution: Array  # [state, point]
    closed_classes: Array  # [point]: the distribution means nothing unless this is 1


def banded_stationary(
    rates: Array,  # [transition, point]
    origins: Counts,  # [transition]: no pair of states comes twice
    targets: Counts,  # [transition]: within `band` of the origin; if equal to it, padding
    band: int,
    capacity: int,
    states: Count | None = None,
) -> Stationary:
    """Take the states out one by one (Grassmann, Taksar and Heyman, 1985).

    Without state k, rate(i, j) gains rate(i, k) * rate(k, j) / out(k), where out(k) is the sum of
    k's rates to the states that are left. Afterwards, from the last state back,

        distribution(k) = sum over i > k of distribution(i) * rate(i, k) / out(k)

    Nothing is subtracted, so even the smallest probability keeps its relative accuracy. Only the
    next `band` states are touched; they sit in a square window, state i in slot i % band.

    A state with out(k) = 0 is the last of a closed class. What flows into it leaks from the states
    that are left, which are then transient. It costs O(states * band**2), in O(capacity * band)
    memory. `states` may be fewer than `capacity`, and traced.
    """
    states = capacity if states is None else states
    points = rates.shape[-1]
    given = slots_of(origins, targets, band, capacity)
    rates = jnp.pad(rates, ((0, 1), (0, 0)))
    slots = jnp.arange(band)[:, None]

    # Each step begins by finishing the last. XLA then writes a table before it reads it, in place,
    # and works out each sum once instead of once for every element that it multiplies.
    def eliminate(state: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        window, leaks, entering, leaving, leak, out, inflows, outs = carried
        last, slot = (state + band - 1) % band, state % band
        kept, others = 1.0 * (slots != last), 1.0 * (slots != slot)
        entering = entering * (1 / (out + (out == 0)))
        window = (window * kept) * kept[:, None] + entering[:, None] * leaving
        leaks = leaks * kept + entering * (leak + (out == 0))
        inflows, outs = with_row(inflows, state, entering), with_row(outs, state, out)

        own = row(given, jnp.minimum(state, capacity - 1))
        leaving = row(window, slot) * others + rows(rates, own[0])
        entering = lax.dynamic_index_in_dim(window, slot, 1, keepdims=False) * others + rows(
            rates, own[1]
        )
        leak = row(leaks, slot)
        return window, leaks, entering, leaving, leak, total(leaving, NARROW) + leak, inflows, outs

    blank, none = jnp.zeros((band, points)), jnp.zeros(points)
    start = jnp.zeros((band, band, points)), blank, blank, blank, none, none + 1
    # Row k + 1 of these is about state k.
    tables = jnp.zeros((capacity + 1, band, points)), jnp.ones((capacity + 1, points))
    *_, inflows, outs = lax.fori_loop(0, states + 1, eliminate, (*start, *tables))
    traps = outs == 0

    def substitute(index: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        recent, weight, size, exponent, found = carried
        state = states - index
        found = with_row(found, state, jnp.stack([weight, exponent]))
        # The distribution may span more than a float64 does, so the window is kept near 1.
        size = lax.stop_gradient(size + weight)
        shift = exponent_of(size + (size == 0))
        recent = jnp.where(slots == state % band, weight, recent) * power_of_two(-shift)
        weight = total(recent * row(inflows, state), NARROW) + row(traps, state)
        return recent, weight, total(recent, NARROW), exponent + shift, found

    empty = blank, none, none, none, jnp.zeros((capacity + 1, 2, points))
    weights, exponents = lax.fori_loop(0, states + 1, substitute, empty)[-1][:-1].swapaxes(0, 1)
    exponents = jnp.where(weights > 0, lax.stop_gradient(exponents), -1e15)
    distribution = weights * power_of_two((exponents - exponents.max(axis=0)).astype(int))
    return Stationary(distribution / distribution.sum(axis=0), traps.sum(axis=0))


def slots_of(origins: Counts, targets: Counts, band: int, capacity: int) -> Array:
    """For each state, which transition fills each slot of its row and its column; else one more."""
    near, far = jnp.minimum(origins, targets), jnp.maximum(origins, targets)
    where = (
        jnp.where(near == far, capacity, near),
        jnp.asarray(origins > targets, jnp.int32),
        far % band,
    )
    given = jnp.full((capacity, 2, band), len(origins), jnp.int32)
    return given.at[where].set(jnp.arange(len(origins), dtype=jnp.int32), mode="drop")
