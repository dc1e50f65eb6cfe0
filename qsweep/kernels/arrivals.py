"""The distribution of the number of jobs in a network whose arrival rates depend on that number."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import ratio


def population_distribution(
    arrival_rates: Sequence[Array],  # for each class [jobs, point], from no jobs on
    throughputs: Array,  # [class, jobs of the first class, ..., of the last, request, point]
) -> Array:
    """The chance of each vector n of jobs: [jobs of the first class, ..., request, point].

    Given n the network is a closed one, and flows between neighbours balance (Lam, 1977):

        P(n) * throughputs[r](n) = P(n less one job of r) * arrival_rates[r](n[r] - 1)

    The product along one path to each n is a running sum of logarithms. It costs O(cells).
    """
    classes = len(arrival_rates)
    logarithm = jnp.zeros(())
    for axis, rates in enumerate(arrival_rates):
        # The path raises one class after another, so the later ones are still empty.
        path = (slice(None),) * axis + (slice(1, None),) + (slice(0, 1),) * (classes - 1 - axis)
        leaving = throughputs[axis][path]
        arriving = rates[:-1].reshape(len(rates) - 1, *[1] * (classes - axis), -1)
        possible = (arriving > 0) & (leaving > 0)
        odds = jnp.where(possible, arriving, 1.0) / jnp.where(possible, leaving, 1.0)
        steps = jnp.where(possible, jnp.log(odds), -jnp.inf)
        padding = [(int(each == axis), 0) for each in range(steps.ndim)]
        logarithm = logarithm + jnp.cumsum(jnp.pad(steps, padding), axis=axis)
    axes = tuple(range(classes))
    weights = jnp.exp(logarithm - lax.stop_gradient(logarithm).max(axis=axes))
    return weights / weights.sum(axis=axes)


def truncation_error(
    distribution: Array,
    throughputs: Array,
    peak_rates: Array,  # [class, point]: the highest arrival rate past the table
) -> Array:
    """The relative error in mean jobs from ending the distribution where it ends: [request, point].

    Past the end, a class's P falls at least as fast as a geometric series whose ratio is the peak
    arrival rate over the last throughput. Where that ratio is not below 1 the error is infinite.
    """
    classes = len(peak_rates)
    axes = tuple(range(classes - 1))
    error = jnp.zeros(distribution.shape[classes:])
    for axis, peak in enumerate(peak_rates):
        by_jobs = jnp.moveaxis(distribution, axis, classes - 1)
        last = by_jobs.shape[classes - 1] - 1
        mean = (by_jobs.sum(axis=axes) * jnp.arange(last + 1.0)[:, None, None]).sum(axis=0)
        edge, leaving = by_jobs[..., last, :, :], throughputs[axis].take(last, axis)
        mass = edge.sum(axis=axes)
        flow = ratio((edge * leaving).sum(axis=axes), mass, mass > 0)
        flow = jnp.where(mass > 0, flow, leaving.max(axis=axes))
        falls = ratio(peak, flow, peak < flow)
        beyond = mass * falls / (1 - falls) * (1 + ratio(last + 1 / (1 - falls), mean, mean > 0))
        error += jnp.where((peak < flow) | (peak == 0), beyond, jnp.inf)
    return error
