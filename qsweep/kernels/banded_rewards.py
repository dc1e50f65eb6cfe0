"""What a Markov chain with a banded generator earns until it is absorbed, by elimination."""

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Count, Counts, row, rows, total, with_row
from qsweep.kernels.banded import NARROW, slots_of


def banded_rewards(
    rates: Array,  # [transition, point]
    origins: Counts,  # [transition]: as for `banded_stationary`
    targets: Counts,
    earnings: Array,  # [state, 1 + reward, point]: the rate of absorption, then those of rewards
    band: int,
    states: Count | None = None,
) -> Array:
    """[state, reward, point]: the solution of out(k) * x(k) = reward(k) + sum of rate(k, j) * x(j).

    States are taken out as in `banded_stationary`, and each hands its rewards and its absorption
    to those that lead to it. Only positive terms are added. It costs O(states * band**2).
    """
    capacity, columns, points = earnings.shape
    states = capacity if states is None else states
    given = slots_of(origins, targets, band, capacity)
    rates = jnp.pad(rates, ((0, 1), (0, 0)))
    slots = jnp.arange(band)[:, None]

    # As there, each step begins by finishing the last.
    def eliminate(state: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        window, gains, entering, leaving, own, out, onward, earned = carried
        last, slot = (state + band - 1) % band, state % band
        kept, others = 1.0 * (slots != last), 1.0 * (slots != slot)
        leaving, own = (each * (1 / (out + (out == 0))) for each in (leaving, own))
        window = (window * kept) * kept[:, None] + entering[:, None] * leaving
        gains = gains * kept[:, None] + entering[:, None] * own
        onward, earned = with_row(onward, state, leaving), with_row(earned, state, own[1:])

        at = jnp.minimum(state, capacity - 1)
        leaving = row(window, slot) * others + rows(rates, row(given, at)[0])
        column = lax.dynamic_index_in_dim(window, slot, 1, keepdims=False)
        entering = column * others + rows(rates, row(given, at)[1])
        own = row(gains, slot) + row(earnings, at)
        return (
            window,
            gains,
            entering,
            leaving,
            own,
            total(leaving, NARROW) + own[0],
            onward,
            earned,
        )

    blank = jnp.zeros((band, points))
    start = jnp.zeros((band, band, points)), jnp.zeros((band, columns, points)), blank, blank
    # Row k + 1 of the tables is about state k.
    tables = jnp.zeros((capacity + 1, band, points)), jnp.zeros((capacity + 1, columns - 1, points))
    first = (*start, jnp.zeros((columns, points)), jnp.ones(points), *tables)
    *_, onward, earned = lax.fori_loop(0, states + 1, eliminate, first)

    def substitute(index: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        recent, value, found = carried
        state = states - index
        found = with_row(found, state, value)
        recent = jnp.where((slots == state % band)[:, None], value, recent)
        return (
            recent,
            total(recent * row(onward, state)[:, None], NARROW) + row(earned, state),
            found,
        )

    empty = jnp.zeros((band, columns - 1, points)), earned[0], jnp.zeros(earned.shape)
    return lax.fori_loop(0, states + 1, substitute, empty)[-1][:-1]
