"""Closed classes at a few single servers, by an integral whose cost grows with the jobs in all."""

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Count, Means, ratio, row, total


def quadrature_means(
    demands: Array,  # [station, class], at one copy
    think_times: Array,  # [class]
    populations: Array,  # [class]
    copies: Array,  # [station]
    nodes: Array,  # [node]: of Gauss and Laguerre's rule
    log_weights: Array,  # [node]
) -> Means:
    """For one point. The normalising constant is (McKenna and Mitra, 1982)

        the integral over u >= 0 of exp(-sum of u) * product over r of cycle[r](u) ** n[r] / n[r]!

    with cycle[r](u) = think_times[r] + sum over i of demands[i, r] * u[i]. That is a polynomial, so
    the rule is exact with half as many nodes as there are jobs. Taking the integrand as a density,

        throughput[r] = n[r] * mean(1 / cycle[r])
        stretch[i, r] = mean(u[i] / cycle[r]) / mean(1 / cycle[r])

    Copies of a station share one u. Every term is positive. It costs
    O(classes * nodes ** stations).
    """
    stations, count = len(demands), len(nodes)
    logs = log_weights + (copies[:, None] - 1) * jnp.log(nodes)
    # The last two stations are arrays, and the others are looped over.
    inner = min(stations, 2)
    places = jnp.indices((count,) * inner).reshape(inner, -1)
    grid = nodes[places]
    # A class without any demand has no answer, and must not spoil the others'.
    base = think_times[:, None] + demands[-inner:].T @ grid + 1e-300
    grid_logs = total([own[at] for own, at in zip(logs[-inner:], places, strict=True)])

    def add(index: Count, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        top, sums = carried
        outer = [index // count**at % count for at in range(stations - inner)]
        fixed = jnp.array([row(nodes, each) for each in outer])
        cycles = base + (fixed @ demands[:-inner])[:, None]
        own = grid_logs + total(
            [n * jnp.log(each) for n, each in zip(populations, cycles, strict=True)]
        )
        own += sum(row(each, at) for each, at in zip(logs, outer, strict=False))
        higher = lax.stop_gradient(jnp.maximum(top, own.max()))
        weights = jnp.exp(own - higher)
        # [class and the whole, 1 and each u]
        found = jnp.concatenate([weights / cycles, weights[None]]) @ moments
        found = jnp.concatenate([found[:, :1], found[:, :1] * fixed, found[:, 1:]], axis=1)
        return higher, sums * jnp.exp(top - higher) + found

    moments = jnp.concatenate([jnp.ones_like(grid[:1]), grid]).T
    start = jnp.array(-jnp.inf), jnp.zeros((len(populations) + 1, 1 + stations))
    sums = lax.fori_loop(0, count ** (stations - inner), add, start)[1]
    has_jobs, paces = populations > 0, sums[:-1, :1]
    is_idle = think_times + demands.sum(axis=0) == 0
    throughput = jnp.where(has_jobs & is_idle, jnp.inf, populations * paces[:, 0] / sums[-1, 0])
    stretch = ratio(sums[:-1, 1:], paces, has_jobs[:, None]).T / copies[:, None]
    return Means(throughput, jnp.where(has_jobs, stretch, 1.0))
