"""The stationary law of a large irreducible Markov chain, by iteration."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab

from qsweep.kernels.arrays import Counts, rows

_STEPS_A_ROUND = 400
_MOST_ROUNDS = 30
# Each round has to shrink the residual by this much before its correction measures the error.
_REDUCTION = 1e-5
_SMOOTHING_STEPS = 30

Linear = Callable[[Array], Array]


class Iterated(NamedTuple):
    law: Array  # [state, point]
    error: Array  # [point]: the estimated sum of absolute errors; infinite without convergence


def iterated_stationary(
    rates: Array,  # [transition, point]
    origins: Counts,  # [transition]
    targets: Counts,  # [transition], sorted
    capacity: int,
    tolerance: Array | float,
) -> Iterated:
    """BiCGSTAB (van der Vorst, 1992) on the flows y = law * out, with P the jump chain:

        y - y @ P + u * sum(y) = u,  u uniform

    which is the balance of flows with Jacobi scaling and their sum fixed at 1. Rounds restart from
    the true residual. A small residual alone proves little in a stiff chain, so the iteration ends
    when a round that has solved for the whole residual changes the law by less than `tolerance`.
    A step costs O(transitions). Derivatives are implicit. States without transitions are padding.
    """

    def one_point(rate: Array) -> Iterated:
        out = jax.ops.segment_sum(rate, origins, capacity)
        holding = (out > 0) / jnp.where(out > 0, out, 1.0)
        jumps = rate * rows(holding, origins)
        uniform = (out > 0) / (out > 0).sum()

        def balance(flows: Array) -> Array:
            arriving = jax.ops.segment_sum(
                rows(flows, origins) * jumps, targets, capacity, indices_are_sorted=True
            )
            return flows - arriving + uniform * flows.sum()

        def solve(apply: Linear, right: Array) -> tuple[Array, Array]:
            return _refine(apply, right, lax.stop_gradient(holding), tolerance)

        flows, error = lax.custom_linear_solve(balance, uniform, solve, solve, has_aux=True)
        law = jnp.maximum(flows * holding, 0)
        return Iterated(law / law.sum(), error)

    law, error = lax.map(one_point, rates.T)
    return Iterated(law.T, error)


def _refine(
    apply: Linear, right: Array, weights: Array, tolerance: Array | float
) -> tuple[Array, Array]:
    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > tolerance) & (state[2] < _MOST_ROUNDS)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Damped Jacobi steps never make things worse, and give a stalled round a new start.
        x = lax.fori_loop(0, _SMOOTHING_STEPS, lambda _, x: x + 0.8 * (right - apply(x)), state[0])
        residual = right - apply(x)
        size = jnp.linalg.norm(residual)
        unit = residual / jnp.where(size > 0, size, 1.0)
        step = bicgstab(apply, unit, tol=_REDUCTION, maxiter=_STEPS_A_ROUND)[0]
        left = jnp.linalg.norm(unit - apply(step))
        step = jnp.where(left < 1, size * step, 0.0)
        change = jnp.abs(step * weights).sum() / jnp.abs((x + step) * weights).sum()
        return x + step, jnp.where(left <= 10 * _REDUCTION, change, jnp.inf), state[2] + 1

    return lax.while_loop(unfinished, improve, (right, jnp.asarray(jnp.inf), jnp.asarray(0)))[:2]
