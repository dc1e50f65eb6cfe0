"""Bounds on the time that a closed job waits in one cycle, at O(stations * classes).

Asymptotic (Denning and Buzen, 1978): a job meets at most all the others, all at its slowest
station, and no station works faster than its servers. Balanced-job (Zahorjan, Sevcik, Eager and
Galler, 1982): with one class, equal demands at the mean do better, and equal demands at the largest
do worse.
"""

import jax.numpy as jnp
from jax import Array

from qsweep.kernels.approximate_mva import Network
from qsweep.kernels.arrays import between, highest, larger, over_points, ratio, total


def waiting_bounds(network: Network, is_balanced: bool) -> tuple[Array, Array]:
    """The least and the most, each [class, point]."""
    demands, think, jobs = over_points(network.demands, *network[1:]), *network[1:3]
    singles = len(demands) - len(network.servers)
    servers = jnp.pad(network.servers, ((singles, 0), (0, 0)), constant_values=1)
    loads = demands / (servers * network.copies)[:, None]
    work, others = total(demands), jnp.maximum(total(jnp.asarray(jobs)) - 1, 0)
    most = others * highest(loads)
    if is_balanced and len(jobs) == 1:
        # Some of the others are thinking.
        most = ratio(most * others * work, others * work + think, most > 0)

    # A class gets at most what the others leave of a station when they are at their slowest.
    used = loads * ratio(jobs, think + work + most, jobs > 0)
    left = 1 - total(used.swapaxes(0, 1))[:, None] + used
    least = jobs * highest(ratio(loads, left, left > 0)) - think - work
    if is_balanced and len(jobs) == 1:
        # Several servers count as a delay, which is the best that they can be.
        is_queue = (servers == 1)[:, None] & (demands > 0)
        queued, queues = total(is_queue * demands), total(is_queue * network.copies[:, None])
        balanced = ratio(others * queued**2, queues * (think + work), queues > 0)
        least = larger(least, balanced)
    return between(least, 0, most), most
