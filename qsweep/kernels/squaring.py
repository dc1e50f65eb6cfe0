"""The time to absorption of a small chain, whatever the spread of its rates, by squaring."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammainc

# The shortest time, in ticks of the uniformizing clock, and the terms that its series needs.
FIRST_TICKS = 1 / 16
_TERMS = 10


class Powers(NamedTuple):
    """Of one point. The last state is the absorbing one."""

    chances: Array  # [state, state]: at one tick
    powers: Array  # [level, state, state]: over FIRST_TICKS * 2 ** level ticks
    start: Array  # [state]
    pace: Array  # ticks per unit time
    left: Array  # the most that any state survives of 2 ** levels such times


def squared(chances: Array, start: Array, pace: Array, levels: int) -> Powers:
    """The transition matrix over a short time as a series, and from it those of doubled times.

    Only positive terms are added, and rows are scaled back to a sum of 1, so a slow rate keeps its
    digits beside a chance of staying that has none to spare. It costs O(levels * states ** 3), in
    O(levels * states ** 2) memory; `levels` grows with the logarithm of the spread of the rates.
    """
    identity = jnp.eye(len(chances))

    def stochastic(matrix: Array) -> Array:
        return matrix / matrix.sum(axis=1, keepdims=True)

    def horner(series: Array, term: Array) -> tuple[Array, None]:
        return identity + FIRST_TICKS / term * chances @ series, None

    first = stochastic(lax.scan(horner, identity, jnp.arange(_TERMS, 0, -1))[0])
    last, powers = lax.scan(lambda each, _: (stochastic(each @ each), each), first, length=levels)
    return Powers(chances, powers, start, pace, last[:, :-1].sum(axis=1).max())


def squared_curve(found: Powers, times: Array) -> tuple[Array, Array]:
    """The tail and the density at `times` [time, 1], from the binary digits of each."""
    units = times * (found.pace / FIRST_TICKS)
    inside = units < 2.0 ** len(found.powers)
    whole = jnp.floor(units)

    def digit(carried: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
        distribution, rest = carried
        return (
            jnp.where(rest % 2 == 1, distribution @ power, distribution),
            jnp.floor(rest / 2),
        ), None

    distribution = lax.scan(digit, (inside * found.start, whole), found.powers)[0][0]
    alive = _alive(found)
    ends = _series(found, jnp.stack([alive, alive * found.chances[:, -1] * found.pace], axis=1))
    ticks = (units - whole) * FIRST_TICKS
    weights = jnp.stack([ticks[:, 0] ** k / math.factorial(k) for k in range(_TERMS)])
    both = jnp.exp(-ticks) * jnp.einsum("kt,ts,ksc->tc", weights, distribution, ends)
    return both[:, :1], both[:, 1:]


def squared_moments(found: Powers, highest: int) -> Array:
    """[order from 1, 1]"""

    def solve(column: Array, order: Array) -> tuple[Array, Array]:
        column = order * _solved(found, column, jnp.zeros(()))
        return column, found.start @ column

    return lax.scan(solve, _alive(found), jnp.arange(1, highest + 1))[1][:, None]


def squared_transform(found: Powers, arguments: Array) -> Array:
    """[argument, 1]: the mean of exp(-argument * time)."""
    exits = _alive(found) * found.chances[:, -1] * found.pace
    return lax.map(lambda each: found.start @ _solved(found, exits, each), arguments[:, 0])[:, None]


def _solved(found: Powers, column: Array, argument: Array) -> Array:
    """Solve (argument - generator) @ x = column, as an integral over time that doubles."""
    terms, faster = jnp.arange(1.0, _TERMS + 1), 1 + argument / found.pace
    weights = gammainc(terms, faster * FIRST_TICKS) / faster**terms / found.pace

    def double(carried: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
        x, exponent = carried
        return (x + jnp.exp(-exponent) * (power @ x), 2 * exponent), None

    first = weights @ _series(found, column), argument * FIRST_TICKS / found.pace
    return lax.scan(double, first, found.powers)[0][0]


def _series(found: Powers, columns: Array) -> Array:
    return lax.scan(lambda each, _: (found.chances @ each, each), columns, length=_TERMS)[1]


def _alive(found: Powers) -> Array:
    return jnp.ones(len(found.start)).at[-1].set(0)
