"""The quantiles of a continuous distribution, from its tail and its density."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

# From times [quantile, point] to the tail and the density there.
Curve = Callable[[Array], tuple[Array, Array]]

_MOST_STEPS, _FIXED_STEPS = 200, 12
_CLOSE = 1e-8
_STRIDE = 8.0


def quantiles(curve: Curve, levels: Array, guess: Array, is_fixed: bool = False) -> Array:
    """[quantile, point]: where the tail is 1 - `levels` [quantile, 1]; NaN if that is not found.

    Newton's method on the logarithm of the tail, which is nearly straight, kept inside a bracket.
    One more step from the root carries the derivative, which is that of the tail over the density.
    If it `is_fixed` it takes a set number of steps, which a GPU runs without waiting for the host.
    """
    target = 1 - levels

    def fixed(time: Array) -> tuple[Array, Array]:
        return lax.stop_gradient(curve(time))

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        time, low, high, found, steps = state
        tail, density = fixed(time)
        low, high = jnp.where(tail > target, time, low), jnp.where(tail > target, high, time)
        newton = time + jnp.log(tail / target) * tail / density
        floor, ceiling = jnp.maximum(low, time / _STRIDE), jnp.minimum(high, time * _STRIDE)
        inside = (newton >= floor) & (newton <= ceiling)
        bracketed = (low > 0) & (high < jnp.inf)
        fallback = jnp.where(bracketed, jnp.sqrt(low * high), jnp.where(low > 0, ceiling, floor))
        following = jnp.where(found, time, jnp.where(inside, newton, fallback))
        return following, low, high, jnp.abs(following - time) <= _CLOSE * time, steps + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (~state[3] & ~jnp.isnan(state[0])).any() & (state[4] < _MOST_STEPS)

    time = lax.stop_gradient(-guess * jnp.log(target))
    start: tuple[Array, ...] = (
        time,
        0 * time,
        time + jnp.inf,
        jnp.zeros(time.shape, bool),
        jnp.asarray(0),
    )
    if is_fixed:
        time, _, _, found, _ = lax.fori_loop(
            0, _FIXED_STEPS, lambda _, state: improve(state), start
        )
    else:
        time, _, _, found, _ = lax.while_loop(unfinished, improve, start)
    tail, density = curve(time)
    polish = (tail - target) / lax.stop_gradient(density)
    return jnp.where(found & (jnp.abs(polish) <= 100 * _CLOSE * time), time + polish, jnp.nan)
