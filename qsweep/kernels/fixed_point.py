"""The fixed point of a contraction, with derivatives by the implicit function theorem."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

Step = Callable[[Array], Array]
_STEPS_BETWEEN_CHECKS, _MOST_CHECKS = 8, 25_000


def fixed_point(step: Step, start: Array, tolerance: Array | float) -> tuple[Array, Array]:
    """x = step(x), [..., point], and the relative change [point] that one more step makes.

    Each point stops on its own, so its answer does not depend on the others.
    """

    def linear_solve(residual: Step, wanted: Array) -> Array:
        return _iterated(lambda x: x + residual(x) - wanted, -wanted, tolerance)

    found = lax.custom_root(
        lambda x: step(x) - x,
        start,
        lambda residual, x: _iterated(lambda x: x + residual(x), x, tolerance),
        lambda residual, y: lax.custom_linear_solve(residual, y, linear_solve, linear_solve),
    )
    return found, _change(*lax.stop_gradient((found, step(found))))


def _iterated(step: Step, start: Array, tolerance: Array | float) -> Array:
    def go_on(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, is_moving, checks = state
        before, after = lax.fori_loop(
            0, _STEPS_BETWEEN_CHECKS, lambda _, pair: (pair[1], step(pair[1])), (x, x)
        )
        return (
            jnp.where(is_moving, after, x),
            is_moving & (_change(before, after) > tolerance),
            checks + 1,
        )

    first = start, jnp.ones(start.shape[-1], bool), jnp.zeros((), int)
    return lax.while_loop(lambda state: state[1].any() & (state[2] < _MOST_CHECKS), go_on, first)[0]


def _change(before: Array, after: Array) -> Array:
    before, after = (each.reshape(-1, each.shape[-1]) for each in (before, after))
    scale = abs(after) + 1e-3 * abs(after).max(axis=0, initial=1e-200)
    return (abs(after - before) / scale).max(axis=0, initial=0)
