"""The distribution of a time that is a random number of steps, from the survival after each."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Count, larger, row, smaller, total

_TINY = 1e-300


class StepCounts(NamedTuple):
    """P(more than k steps) is listed for k below K, and `last * decay ** (k - K)` from there on."""

    survival: Array  # [block, step, point]
    blocks: Count  # how many are in use, at all points or at each
    last: Array  # [point]
    decay: Array  # [point]
    pace: Array  # [point]: steps per unit time

    @property
    def length(self) -> Count:
        return self.blocks * self.survival.shape[1]

    def after(self, steps: Array) -> Array:
        """[..., point]: the survival after whole numbers of steps."""
        listed = self.survival.reshape(-1, self.survival.shape[-1])
        index = jnp.minimum(steps, len(listed) - 1).astype(jnp.int32)
        index = jnp.broadcast_to(index, (len(steps), listed.shape[-1]))
        return jnp.where(
            steps < self.length, jnp.take_along_axis(listed, index, 0), self.beyond(steps)
        )

    def beyond(self, steps: Array) -> Array:
        rate = jnp.log(larger(self.decay, _TINY))
        return self.last * jnp.exp(jnp.maximum(steps - self.length, 0) * rate)


def erlang_mixture(counts: StepCounts, times: Array, reach: Count) -> tuple[Array, Array]:
    """The tail and the density at `times` [time, point], if the steps take exponential times.

        tail(t) = sum over k of Poisson(k; pace * t) * survival(k)

    The first weight of each block comes from its logarithm and the others by recurrence, so none
    underflows that matters. The sum runs over `reach` blocks: see `blocks_to_sum`. A time whose
    weights all lie in the geometric part has a closed form. It costs O(times * steps).
    """
    size = counts.survival.shape[1]
    ticks = times * counts.pace

    def survival_in(index: Array) -> Array:
        listed = row(counts.survival, jnp.minimum(index, len(counts.survival) - 1))
        steps = index * size + jnp.arange(size)[:, None]
        return jnp.where(index < counts.blocks, listed, counts.beyond(steps))

    def add(index: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        sums, own, log_factorial = carried
        following, first = survival_in(index + 1), index * float(size)
        survival = jnp.concatenate([own, following[:1]])
        terms = jnp.stack([own, own - survival[1:], jnp.ones_like(own)], axis=1)[:, :, None]
        # Horner's rule: the weight of step k + 1 is that of step k times ticks / (k + 1).
        block = terms[-1]
        for step in reversed(range(size - 1)):
            block = terms[step] + near * (1 / (first + step + 1)) * block
        weight = jnp.exp(first * log_ticks - near - log_factorial)
        return sums + weight * block, following, lax.lgamma(first + size + 1)

    far = ticks * counts.decay > _far(counts.length)
    rate = jnp.log(jnp.where(far, counts.decay, 1.0))
    closed = counts.last * jnp.exp(-ticks * (1 - counts.decay) - counts.length * rate)
    # Weights are 0 long before this, and their polynomials would overflow.
    near = smaller(ticks, 1e12)
    log_ticks = jnp.log(near + _TINY)
    start = jnp.zeros((3, *ticks.shape)), survival_in(jnp.asarray(0)), jnp.zeros(())
    tail, ending, weights = lax.fori_loop(0, reach, add, start)[0]
    # The logarithms are large and lose digits. Scaling the weights to a sum of 1 takes that out.
    weights = larger(weights, 0.5)
    ending = jnp.where(far, closed * (1 - counts.decay), larger(ending, 0) / weights)
    return jnp.where(far, closed, tail / weights), ending * counts.pace


def blocks_to_sum(counts: StepCounts, ticks: Array | None) -> Count:
    """For times of at most `ticks` mean steps. Without those, a fixed number that serves all."""
    if ticks is None:
        most = _far(math.prod(counts.survival.shape[:2]))
        return math.ceil((most + 9 * most**0.5 + 30) / counts.survival.shape[1])
    mean = jnp.fmin(ticks, _far(counts.length)).max()
    return jnp.ceil((mean + 9 * jnp.sqrt(mean) + 30) / counts.survival.shape[1]).astype(jnp.int32)


def interpolated(counts: StepCounts, times: Array) -> tuple[Array, Array]:
    """The tail and the density if the steps take equal times, linear between them."""
    ticks = times * counts.pace
    whole = jnp.floor(ticks * (1 + 1e-14))
    before, after = counts.after(whole), counts.after(whole + 1)
    return before - (ticks - whole) * (before - after), (before - after) * counts.pace


def erlang_moments(counts: StepCounts, highest: int) -> Array:
    """[order from 1, point]: start @ inverse(-generator) ** m @ ones * m!, as a Neumann series.

    That is m! / pace ** m times the sum of binomial(k + m - 1, m - 1) * survival(k).
    """
    steps, listed = _listed(counts)
    found, ways = [], jnp.ones_like(steps)
    rest, ways_at_end = jnp.zeros(()), jnp.ones(())
    for order in range(1, highest + 1):
        rest = (rest + ways_at_end * counts.last) / (1 - counts.decay)
        summed = (ways * listed).sum(axis=0) + rest
        found.append(math.factorial(order) * summed / counts.pace**order)
        ways = ways * (steps + order) / order
        ways_at_end = ways_at_end * (counts.length + order - 1) / order
    return jnp.stack(found)


def erlang_transform(counts: StepCounts, arguments: Array) -> Array:
    """[argument, point]: the mean of exp(-argument * time), which each step multiplies by z."""
    steps, listed = _listed(counts)
    ending = jnp.where(steps < counts.length, listed - counts.after(steps + 1), 0)

    def at(argument: Array) -> Array:
        log_z = -jnp.log1p(argument / counts.pace)
        leaving = 1 - counts.decay
        rest = counts.last * leaving / (leaving + argument / counts.pace)
        terms = larger(ending, 0) * jnp.exp((steps + 1) * log_z)
        return total(terms) + rest * jnp.exp(counts.length * log_z)

    return lax.map(at, arguments)


def _listed(counts: StepCounts) -> tuple[Array, Array]:
    """[step, 1] and [step, point], the second 0 past the blocks in use."""
    listed = counts.survival.reshape(-1, counts.survival.shape[-1])
    steps = jnp.arange(len(listed), dtype=float)[:, None]
    return steps, jnp.where(steps < counts.length, listed, 0)


def _far(length: Count) -> Count:
    """A Poisson count of this mean is below `length` with a chance under 1e-17."""
    return length + 9 * length**0.5 + 80
