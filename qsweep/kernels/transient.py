"""The distribution of a Markov chain after some time, by uniformization (Jensen, 1953).

    p(t) = sum over k of Poisson(k; pace * t) * p(0) P^k,    P = 1 + Q / pace

Arrays are [..., state, lane]. A step costs the moves into all states, and there are about
pace * t steps. Nothing is subtracted, and the Poisson tail that is left out is below 1e-16.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln


def after(start: Array, sources: Array, rates: Array, leaving: Array, times: Array) -> Array:
    """`sources` [move, state] is where each of the `rates` into a state comes from.

    Whatever is `leaving` a state and enters no other is lost.
    """
    pace = jnp.maximum(leaving.max(axis=0), 1e-300)
    ticks, stays, moves = jnp.maximum(pace * times, 1e-300), 1 - leaving / pace, rates / pace
    log_ticks = jnp.log(ticks)

    def step(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        now, total, whole = state
        weight = jnp.exp(count * log_ticks - ticks - gammaln(count + 1.0))
        later = sum(
            (rate * now[source] for source, rate in zip(sources, moves, strict=True)), stays * now
        )
        return later, total + weight * now, whole + weight

    steps = (ticks + 9 * jnp.sqrt(ticks) + 20).max().astype(int)
    _, total, whole = lax.fori_loop(0, steps, step, (start, 0 * start, 0 * ticks))
    return total / whole
