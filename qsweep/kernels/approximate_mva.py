"""Approximate mean value analysis: Schweitzer (1979), and Chandy and Neuse's Linearizer (1982).

Exact MVA needs the queues with one job of class j removed. These guess them from the queues at
hand:

    seen[s, j] = sum over c of (N - e_j)[c] * (queue[s, c] / N[c] + shift[s, c, j])

Schweitzer takes every shift as 0, at O(stations * classes) a step. Linearizer measures the shifts
by solving at each N - e_j as well, three times over, at O(stations * classes^2) a step.

At m servers a job's stretch is 1 + (jobs waiting + P(all busy)) / m, which is exact. The busy
servers are guessed like the queues, and P is Erlang's for that many, thinned when few jobs can
come by a factor that was chosen on random models.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Counts, Means, between, larger, over_points, ratio, total
from qsweep.kernels.fixed_point import fixed_point

_LINEARIZER_ROUNDS = 3


class Network(NamedTuple):
    demands: Array  # [station, class, point], over all its copies
    think_times: Array  # [class, point]
    populations: Counts  # [class, point]
    copies: Counts  # [station, point]
    servers: Counts  # [pool, point]: of the last stations; the others have one
    open_load: Array  # [station, point]: the servers of one copy that open jobs keep busy


def approximate_mva(
    network: Network, tolerance: Array | float, linearize: bool, most_servers: int
) -> tuple[Means, Array]:
    """The means, with a last class of stretches for a job from outside, and the last change."""
    demands = over_points(network.demands, *network[1:])[:, :, None]
    stations, classes = demands.shape[:2]
    singles = stations - len(network.servers)
    everyone = jnp.asarray(network.populations, float)[:, None]
    # Each [class, variant, point]: all the jobs, and for Linearizer one fewer of each class.
    jobs = jnp.maximum(everyone - jnp.eye(classes, 1 + classes * linearize, 1)[..., None], 0)

    def shares(stretch: Array) -> tuple[Array, Array]:
        """Of one job of each class: its cycles per unit time, and its queues, then busy servers."""
        cycle = network.think_times[:, None] + total(demands * stretch)
        pace = ratio(jnp.ones(()), cycle, jobs > 0)
        return pace, pace * jnp.concatenate([demands * stretch, (demands + 0 * stretch)[singles:]])

    def step(stretch: Array, correction: Array | float) -> Array:
        own = shares(stretch)[1]
        seen = total((own * jobs).swapaxes(0, 1))[:, None] - own + correction
        return _stretch(network, seen, others - 1, most_servers)

    def correction_of(stretch: Array) -> Array:
        own = shares(stretch)[1]
        shift = jnp.where(jobs[:, 1:] > 0, own[:, :, 1:] - own[:, :, :1], 0.0)
        # In variant k, class j sees the shifts of all jobs but one of k and one of j.
        by_variant = jnp.pad(shift.swapaxes(1, 2), ((0, 0), (0, 0), (1, 0), (0, 0)))
        return (total((shift * jobs[:, 1:]).swapaxes(0, 1))[:, :, None] - by_variant) * (jobs > 0)

    def improved(stretch: Array, round_: Array) -> tuple[Array, Array]:
        correction = correction_of(stretch) * (round_ > 0) if linearize else 0.0
        return fixed_point(lambda each: step(each, correction), stretch, tolerance)

    others = total(((demands[singles:] > 0) * jobs).swapaxes(0, 1))[:, None]
    start = jnp.ones((stations, classes, jobs.shape[1], demands.shape[-1]))
    stretch, changes = lax.scan(improved, start, jnp.arange(1 + _LINEARIZER_ROUNDS * linearize))
    pace, own = shares(stretch)
    outside = _stretch(network, total((own * jobs).swapaxes(0, 1))[:, None], others, most_servers)
    return Means((pace * jobs)[:, :1], jnp.concatenate([stretch, outside], 1)[:, :, :1]), changes[
        -1
    ]


def _stretch(network: Network, seen: Array, others: Array, most_servers: int) -> Array:
    """`seen` is the jobs at each station and then the busy servers of each pool."""
    copies, load = (each[:, None, None] for each in (network.copies, network.open_load))
    stations, singles = len(load), len(load) - len(network.servers)
    jobs = larger(seen[:stations], 0) / copies
    alone = (1 + jobs[:singles]) / (1 - load[:singles])
    if singles == stations:
        return alone
    servers, load = network.servers[:, None, None], load[singles:]
    busy = between(
        seen[stations:] / copies[singles:], 0, between(jobs[singles:], 0, servers - load)
    )
    spare = jnp.where(load > 0, 1.0, jnp.maximum(others - servers + 1, 0) / jnp.maximum(others, 1))
    ahead = jobs[singles:] - busy + _erlang_c(servers, busy + load, most_servers) * jnp.sqrt(spare)
    # By convexity. The lower bound keeps the throughput within the capacity.
    present = jobs[singles:] + load
    ahead = between(ahead, present - servers + 1, present * spare)
    return jnp.concatenate([alone, 1 + ahead / (servers - load)])


def _erlang_c(servers: Counts, busy: Array, most: int) -> Array:
    def one_more(count: Array, blocked: Array) -> Array:
        return jnp.where(count <= servers, busy * blocked / (count + busy * blocked), blocked)

    blocked = lax.fori_loop(1, most + 1, one_more, jnp.ones_like(busy))
    return servers * blocked / (servers - busy * (1 - blocked))
