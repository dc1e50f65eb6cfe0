"""A large fleet under sampled choices: its mean-field limit, and a correction of order 1 / N.

s[k, i] is the share of all servers that are of kind k and hold at least i jobs. In the limit

    ds[k, i] / dt = load * P(a job joins kind k at i - 1 jobs) - rate[k] * (s[k, i] - s[k, i + 1])

(Mitzenmacher, 1996). With its Jacobian A, the fluctuations have a covariance W / N, where
A W + W A' + Q = 0, and shift the mean by -A^-1 (B : W / 2) / N, where B is the second derivative
(Gast and Van Houdt, 2017). A lane costs about 50 products of matrices of kinds * levels rows.

Arrays have the lane first, as matrix routines want it. A *slot* is a kind with a number of jobs.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.dense import solve

_MOST_STEPS, _DOUBLINGS, _TIE = 200, 9, 1e-13


class Fleet(NamedTuple):
    """Each is [lane, kind], but the last two, which are [lane, 1]."""

    shares: Array  # of the servers
    rates: Array  # with a mean of 1
    weights: Array  # with which a server is sampled, with a mean of 1
    slowness: Array  # a server's score is its jobs and one, times this
    load: Array
    servers: Array


def mean_field(sampled: int, levels: int, fleet: Fleet) -> tuple[Array, Array, Array]:
    """s in the limit and its correction, each [lane, kind, level], and the residual [lane]."""
    (lanes, kinds), size = fleet.shares.shape, fleet.shares.shape[1] * levels
    # From s to the servers in each slot, for 0 to `levels` jobs.
    spread = np.kron(np.eye(kinds), np.eye(levels + 1, levels, -1) - np.eye(levels + 1, levels))
    jobs, is_open = (
        np.tile(np.arange(levels + 1), kinds),
        np.tile(np.arange(levels + 1) < levels, kinds),
    )

    def by_slot(own: Array) -> Array:
        return own.repeat(levels + 1, axis=1)

    scores, speeds = lax.stop_gradient(((jobs + 1) * by_slot(fleet.slowness), by_slot(fleet.rates)))
    is_higher, is_lower = (_exceeds(scores, way)[:, is_open] for way in (1, -1))
    is_slower, is_faster = (_exceeds(speeds, way)[:, is_open] for way in (-1, 1))
    worse, no_better = is_higher | (~is_lower & is_slower), is_higher | (~is_lower & ~is_faster)
    # The chances that a sampled server is in a slot, worse, or no better: each base + map @ s.
    mass, empty = by_slot(fleet.weights), by_slot(fleet.shares) * (jobs == 0)
    forms = [each * mass[:, None] for each in (np.eye(len(jobs))[is_open], worse, no_better)]
    maps, bases = [each @ spread for each in forms], [_times(each, empty) for each in forms]
    serving = fleet.rates.repeat(levels, axis=1)[..., None] * spread[jobs > 0]

    def chances(s: Array) -> list[Array]:
        return [base + _times(each, s) for base, each in zip(bases, maps, strict=True)]

    def linearised(s: Array) -> tuple[Array, Array]:
        own, low, high = chances(s)
        slopes = (
            _wins(sampled, low, high, 0, 0),
            own * _wins(sampled, low, high, 1, 0),
            own * _wins(sampled, low, high, 0, 1),
        )
        arriving = sum(
            (fleet.load * each)[..., None] * by for each, by in zip(slopes, maps, strict=True)
        )
        return fleet.load * own * slopes[0] - _times(serving, s), arriving - serving

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """Euler's implicit method, whose steps lengthen until it is Newton's."""
        s, length, _, count = state
        drift, jacobian = linearised(s)
        moved = s + solve(np.eye(size) / length[..., None] - jacobian, drift[..., None])[..., 0]
        tails = jnp.clip(moved.reshape(lanes, kinds, levels), 0, fleet.shares[..., None])
        kept = lax.cummin(tails, axis=2).reshape(lanes, size)
        is_off = abs(kept - moved).max(axis=1, keepdims=True) > 0.02
        return (
            jnp.where(is_off, s, kept),
            length * jnp.where(is_off, 0.25, 4),
            abs(moved - s).max() + abs(drift).max(),
            count + 1,
        )

    guess = (
        fleet.shares[..., None]
        * fleet.load[..., None] ** np.minimum(2.0 ** np.arange(1, levels + 1) - 1, 1e6)
    ).reshape(lanes, size)
    fixed = lax.stop_gradient
    first = fixed(guess), jnp.full((lanes, 1), 4.0), jnp.ones(()), jnp.zeros((), int)
    s = lax.while_loop(
        lambda state: (state[2] > 1e-7) & (state[3] < _MOST_STEPS),
        lambda state: fixed(step(state)),
        first,
    )[0]
    # One step of Newton's more gives it its derivatives.
    residual, jacobian = linearised(s)
    s = s - solve(fixed(jacobian), residual[..., None])[..., 0]

    (own, low, high), jacobian = chances(s), linearised(s)[1]
    covariance = _lyapunov(jacobian, 2 * _times(serving, s))
    moved = [each @ covariance for each in maps[1:]]

    def joint(first: int, second: int) -> Array:
        return (moved[first - 1] * maps[second]).sum(axis=2)

    def wins(by_low: int, by_high: int) -> Array:
        return _wins(sampled, low, high, by_low, by_high)

    bent = wins(1, 0) * joint(1, 0) + wins(0, 1) * joint(2, 0)
    bent += own * (
        wins(2, 0) * joint(1, 1) / 2 + wins(1, 1) * joint(1, 2) + wins(0, 2) * joint(2, 2) / 2
    )
    # No server is sampled twice.
    bent += own * sampled * (sampled - 1) / 2 * (wins(0, 0) - _wins(sampled - 1, low, high, 0, 0))
    shift = -solve(jacobian, (fleet.load * bent)[..., None])[..., 0] / fleet.servers
    return (
        s.reshape(lanes, kinds, levels),
        shift.reshape(lanes, kinds, levels),
        abs(residual).max(axis=1),
    )


def _wins(sampled: int, low: Array, high: Array, by_low: int, by_high: int) -> Array:
    """A derivative of (high ** sampled - low ** sampled) / (high - low), as a polynomial."""
    found = 0 * low
    for power in range(by_low, sampled - by_high):
        other = sampled - 1 - power
        factor = np.prod(np.arange(power, power - by_low, -1)) * np.prod(
            np.arange(other, other - by_high, -1)
        )
        found += float(factor) * low ** (power - by_low) * high ** (other - by_high)
    return found


def _lyapunov(jacobian: Array, noise: Array) -> Array:
    """By Smith's doubling (1968), after a Cayley transform. `noise` is the diagonal of Q."""
    shift, identity = 0.5, np.eye(jacobian.shape[-1])
    inverse = solve(shift * identity - jacobian, jnp.broadcast_to(identity, jacobian.shape))
    power, total = (
        2 * shift * inverse - identity,
        2 * shift * (inverse * noise[:, None]) @ inverse.mT,
    )
    for _ in range(_DOUBLINGS):
        power, total = power @ power, total + power @ total @ power.mT
    return total


def _exceeds(values: Any, way: int) -> Array:
    """[lane, slot, other slot]: whether the other's value is higher, or with `way` -1 lower."""
    return way * (values[:, None] - values[..., None]) > _TIE * values[..., None]


def _times(matrices: Any, vectors: Array) -> Array:
    return (matrices * vectors[:, None]).sum(axis=2)
