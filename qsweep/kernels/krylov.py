"""The stationary distribution of a large irreducible Markov chain, by iteration."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Counts, larger, ratio, rows, total

_STEPS_A_ROUND = 1000
_MOST_ROUNDS = 8
# Each round has to shrink the residual by this much before its correction measures the error.
_REDUCTION = 1e-5
_JACOBI_STEPS = 8
_DAMPING = 0.8

Linear = Callable[[Array], Array]


class Iterated(NamedTuple):
    distribution: Any  # [state, point]
    error: Any  # [point]: the estimated sum of absolute errors; infinite without convergence
    change: Any  # [state, point]: the size of the last correction, which exceeds the error


def iterated_stationary(
    rates: Array,  # [transition, point]
    origins: Counts,  # [transition]
    targets: Counts,  # [transition], sorted
    capacity: int,
    in_degree: int,  # the most transitions into a state
    tolerance: Array | float,
    guess: Array | None = None,  # [state, point], above 0
) -> Iterated:
    """BiCGSTAB (van der Vorst, 1992) on the flows y = distribution * out, with P the jump chain:

        y - y @ P + u * sum(y) = u,  u uniform

    which is the balance of flows with Jacobi scaling and their sum fixed at 1. A few Jacobi steps
    precondition it; without them it breaks down where the chain drifts. Rounds restart from the
    true residual. A small residual alone proves little in a stiff chain, so the iteration ends
    when a round that has solved for the whole residual changes the answer by less than `tolerance`.

    That leaves every state with about the same absolute error. With a `guess`, each flow is
    solved for as a multiple of it, so the errors are in proportion to the guess.

    A step costs O(transitions). Derivatives are implicit. Padding is states without
    transitions, and transitions past the last that lead to `capacity`.
    """
    # A table of each state's incoming transitions: gathers run several times as fast as scatters.
    targets = jnp.asarray(targets)
    slots = jnp.arange(len(targets)) - jnp.searchsorted(targets, targets), targets
    sources = (
        jnp.zeros((in_degree, capacity), jnp.int32)
        .at[slots]
        .set(origins.astype(jnp.int32), mode="drop")
    )

    out = jax.ops.segment_sum(rates, origins, capacity)
    holding = ratio(jnp.ones(()), out, out > 0)
    jumps = (
        jnp.zeros((in_degree, *out.shape))
        .at[slots]
        .set(rates * rows(holding, origins), mode="drop")
    )
    uniform = (out > 0) / (out > 0).sum(axis=0)
    # The flows are the unknowns times `scale`.
    scale, judged = jnp.ones(()), holding
    if guess is not None:
        scale = lax.stop_gradient(jnp.where(out > 0, guess * out, 1.0))
        scale, judged = scale / (scale * uniform).sum(axis=0), uniform
        jumps = jumps * rows(scale, sources) / scale

    def surplus(flows: Array) -> Array:
        return flows - total(rows(flows, sources) * jumps)

    def transposed(values: Array) -> Array:
        return jax.linear_transpose(surplus, values)(values)[0]

    flows, (error, step) = lax.custom_linear_solve(
        lambda flows: surplus(flows) + uniform * (flows * scale).sum(axis=0),
        uniform,
        functools.partial(_refine, surplus, judged, tolerance),
        functools.partial(_refine, transposed, judged, tolerance),
        has_aux=True,
    )
    distribution = flows * scale * holding
    # Rounding may leave an unlikely state below 0. Its derivative is still wanted.
    distribution = distribution + lax.stop_gradient(larger(-distribution, 0))
    whole = distribution.sum(axis=0)
    return Iterated(distribution / whole, error, jnp.abs(step) * scale * holding / whole)


def _refine(
    sparse_part: Linear, weights: Array, tolerance: Array | float, apply: Linear, right: Array
) -> tuple[Array, tuple[Array, Array]]:
    """Solve apply(x) = right, and give the error and the last step too. Each point stops alone.

    Jacobi steps leave out the sum, which would triple their cost.
    """

    def relax(residual: Array) -> Array:
        def step(_: Array, x: Array) -> Array:
            return x + _DAMPING * (residual - sparse_part(x))

        return lax.fori_loop(1, _JACOBI_STEPS, step, _DAMPING * residual)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[1] > tolerance).any() & (state[2] < _MOST_ROUNDS)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        is_rough = state[1] > tolerance
        # A plain step first gives a stalled round a new start.
        x = state[0] + _DAMPING * (right - apply(state[0]))
        residual = right - apply(x)
        size = jnp.linalg.norm(residual, axis=0)
        unit = ratio(residual, size, is_rough & (size > 0))
        step = _bicgstab(apply, relax, unit)
        left = jnp.linalg.norm(unit - apply(step), axis=0)
        step = jnp.where(left < 1, size * step, 0.0)
        moved, whole = (jnp.abs(each * weights).sum(axis=0) for each in (step, x + step))
        error = jnp.where(left <= 10 * _REDUCTION, ratio(moved, whole, whole > 0), jnp.inf)
        x, error, step = (
            jnp.where(is_rough, new, state[at])
            for at, new in ((0, x + step), (1, error), (3, step))
        )
        return x, error, state[2] + 1, step

    start: tuple[Array, ...] = right, jnp.full(right.shape[1], jnp.inf), jnp.asarray(0), 0 * right
    found, error, _, step = lax.while_loop(unfinished, improve, start)
    return found, (error, step)


def _bicgstab(apply: Linear, precondition: Linear, right: Array) -> Array:
    """Each point has its own scalars, which JAX's version lacks. `right` has length 1 or 0."""

    def dot(first: Array, second: Array) -> Array:
        return (first * second).sum(axis=0)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, image, rho, alpha, omega, is_going, steps = state

        def over(numerator: Array, denominator: Array) -> Array:
            return ratio(numerator, denominator, is_going & (denominator != 0))

        following = dot(right, residual)
        direction = residual + over(following, rho) * over(alpha, omega) * (
            direction - omega * image
        )
        image = apply(first := precondition(direction))
        alpha = over(following, dot(right, image))
        residual = residual - alpha * image
        turned = apply(second := precondition(residual))
        omega = over(dot(turned, residual), dot(turned, turned))
        x, residual = x + alpha * first + omega * second, residual - omega * turned
        is_going &= (dot(residual, residual) > _REDUCTION**2) & (alpha != 0) & (omega != 0)
        return x, residual, direction, image, following, alpha, omega, is_going, steps + 1

    zeros, ones = jnp.zeros_like(right), jnp.ones(right.shape[1])
    start: tuple[Array, ...] = (
        zeros,
        right,
        zeros,
        zeros,
        ones,
        ones,
        ones,
        ones > 0,
        jnp.asarray(0),
    )
    return lax.while_loop(lambda s: s[-2].any() & (s[-1] < _STEPS_A_ROUND), step, start)[0]
