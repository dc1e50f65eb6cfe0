"""The time that a chain with a banded generator spends in each state before it gets home."""

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Counts, row, rows, with_row
from qsweep.kernels.banded import slots_of


def banded_visits(
    rates: Array,  # [transition, point]
    origins: Counts,  # [transition]: as for `banded_stationary`
    targets: Counts,
    feeding: Array,  # [state, point]
    home: Counts,  # [point]: a state that all others lead to
    band: int,
) -> Array:
    """[state, point]: the solution with w(home) = 0, and elsewhere

        out(k) * w(k) = feeding(k) + sum over i of w(i) * rate(i, k)

    States are taken out as in `banded_stationary`, at the same cost. That kernel measures
    everything against its last state. With a likely home, no divisor here is small on that account.
    """
    states, points = feeding.shape
    given = slots_of(origins, targets, band, states)
    origins, targets = jnp.asarray(origins), jnp.asarray(targets)
    begins, ends = origins[:, None] == home, targets[:, None] == home
    is_home = jnp.arange(states)[:, None] == home
    # A move home leaks from the other states.
    leaking = jnp.zeros((states, points)).at[origins].add(rates * ends) + is_home
    feeding = jnp.where(is_home, 0.0, feeding)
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

        at = jnp.minimum(state, states - 1)
        leaving = row(window, slot) * others + rows(rates, row(given, at)[0])
        column = lax.dynamic_index_in_dim(window, slot, 1, keepdims=False)
        entering = column * others + rows(rates, row(given, at)[1])
        leak, feed = row(leaks, slot) + row(leaking, at), row(feeds, slot) + row(feeding, at)
        out = leaving.sum(axis=0) + leak
        return window, leaks, feeds, entering, leaving, leak, feed, out, inflows, fed

    blank, none = jnp.zeros((band, points)), jnp.zeros(points)
    start = jnp.zeros((band, band, points)), blank, blank, blank, blank, none, none, none + 1
    # Row k + 1 of the tables is about state k.
    tables = jnp.zeros((states + 1, band, points)), jnp.zeros((states + 1, points))
    *_, inflows, fed = lax.fori_loop(0, states + 1, eliminate, (*start, *tables))

    def substitute(index: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        recent, weight, found = carried
        state = states - index
        found = with_row(found, state, weight)
        recent = jnp.where(slots == state % band, weight, recent)
        return recent, (recent * row(inflows, state)).sum(axis=0) + row(fed, state), found

    return lax.fori_loop(0, states + 1, substitute, (blank, none, jnp.zeros(fed.shape)))[-1][:-1]
