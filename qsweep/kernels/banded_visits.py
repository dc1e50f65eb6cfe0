"""The time that a chain with a banded generator spends in each state between two visits home."""

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Count, Counts, row, rows, total, with_row
from qsweep.kernels.banded import NARROW, slots_of


def banded_visits(
    rates: Array,  # [transition, point]
    origins: Counts,  # [transition]: as for `banded_stationary`
    targets: Counts,
    home: Counts,  # [point]: a state that all others lead to
    band: int,
    capacity: int,
    states: Count | None = None,
) -> Array:
    """[state, point]: the stationary distribution, from weights with w(home) = 1 and elsewhere

        out(k) * w(k) = sum over i of w(i) * rate(i, k)

    States are taken out as in `banded_stationary`, at the same cost and without subtraction. That
    kernel measures everything against its last state, and if that is rare, derivatives are
    differences of huge numbers. With a likely home, no divisor here is small on that account.
    """
    states = capacity if states is None else states
    points = rates.shape[-1]
    given = slots_of(origins, targets, band, capacity)
    origins, targets = jnp.asarray(origins), jnp.asarray(targets)
    moves = (origins != targets)[:, None]
    begins, ends = moves & (origins[:, None] == home), moves & (targets[:, None] == home)
    # A move home leaks from the other states, and a move from there feeds them.
    nothing = jnp.zeros((capacity, points))
    leaking = nothing.at[origins].add(rates * ends).at[home, jnp.arange(points)].set(1.0)
    feeding = nothing.at[targets].add(rates * begins).at[home, jnp.arange(points)].set(1.0)
    rates = jnp.pad(rates * ~(begins | ends), ((0, 1), (0, 0)))
    slots = jnp.arange(band)[:, None]

    # As there, each step begins by finishing the last.
    def eliminate(state: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        window, leaks, feeds, entering, leaving, leak, feed, out, inflows, fed = carried
        last, slot = (state + band - 1) % band, state % band
        kept, others = 1.0 * (slots != last), 1.0 * (slots != slot)
        entering, feed = (each * (1 / (out + (out == 0))) for each in (entering, feed))
        window = (window * kept) * kept[:, None] + entering[:, None] * leaving
        leaks, feeds = leaks * kept + entering * leak, feeds * kept + feed * leaving
        inflows, fed = with_row(inflows, state, entering), with_row(fed, state, feed)

        at = jnp.minimum(state, capacity - 1)
        leaving = row(window, slot) * others + rows(rates, row(given, at)[0])
        column = lax.dynamic_index_in_dim(window, slot, 1, keepdims=False)
        entering = column * others + rows(rates, row(given, at)[1])
        leak, feed = row(leaks, slot) + row(leaking, at), row(feeds, slot) + row(feeding, at)
        out = total(leaving, NARROW) + leak
        return window, leaks, feeds, entering, leaving, leak, feed, out, inflows, fed

    blank, none = jnp.zeros((band, points)), jnp.zeros(points)
    start = jnp.zeros((band, band, points)), blank, blank, blank, blank, none, none, none + 1
    # Row k + 1 of the tables is about state k.
    tables = jnp.zeros((capacity + 1, band, points)), jnp.zeros((capacity + 1, points))
    *_, inflows, fed = lax.fori_loop(0, states + 1, eliminate, (*start, *tables))

    def substitute(index: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        recent, weight, found = carried
        state = states - index
        found = with_row(found, state, weight)
        recent = jnp.where(slots == state % band, weight, recent)
        return recent, total(recent * row(inflows, state), NARROW) + row(fed, state), found

    weights = lax.fori_loop(0, states + 1, substitute, (blank, none, jnp.zeros(fed.shape)))[-1][:-1]
    return weights / weights.sum(axis=0)
