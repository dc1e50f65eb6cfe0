"""Mean value analysis of one closed class at stations with several servers, without subtraction."""

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Counts, Means, highest, largest, over_points, ratio, row, total
from qsweep.kernels.lattice import lattice_for, read
from qsweep.kernels.multiclass_mva import queue_lengths

# The polynomial's terms sum to at most exp(servers in all), which has to fit a float64.
MOST_SERVERS = 600


def multiserver_mva(
    demands: Array,  # [station, point], at one copy; the pools come last
    think_time: Array,  # [point]
    populations: Counts,  # [request, point]
    servers: Counts,  # [pool, point]
    copies: Counts,  # [station, point]
    capacity: int | None = None,
    terms: int | None = None,
) -> Means:
    """Pools of servers, single-server queues and a delay.

    The textbook recursion finds the chance that a pool is empty as one less all the others, and
    loses every digit at high load. Here the generating function of a pool is factored instead:

        p(z) / (1 - demand * z / servers),  p[k] = demand**k / k! * (1 - k / servers), k < servers

    The denominators are a network of single fast servers, which plain MVA solves. With H its
    normalising constants and P the product of the pools' polynomials, G(N) = sum P[k] * H(N - k):
    the answer is a positive mixture of plain answers at N, N - 1, ..., and a pool also holds the
    jobs that its own polynomial counts.

    With S servers in all pools, it costs O(stations * population + pools * S**2), and
    O(stations * S) a request. S is at most MOST_SERVERS. `terms` exceeds the degree of P; traced
    servers or copies need it.
    """
    singles = len(demands) - len(servers)
    degree = largest((copies[singles:] * (servers - 1)).sum(axis=0))
    demands = over_points(demands, think_time, servers, copies)
    fast = jnp.concatenate([demands[:singles], demands[singles:] / servers])
    # In this unit of time no throughput exceeds 1, so products of throughputs cannot overflow.
    slowest = lax.stop_gradient(highest(fast))
    unit = jnp.where(slowest > 0, slowest, 1.0)
    demands, fast, think_time = demands / unit, fast / unit, think_time / unit

    lattice = lattice_for(populations[None], capacity)
    queues = queue_lengths(fast[:, None], think_time[None], lattice, copies)
    residence = copies * fast * (1 + jnp.roll(queues, 1, axis=0))
    cycle_times = think_time + total(residence.swapaxes(0, 1))
    throughputs = ratio(lattice.jobs, cycle_times, lattice.jobs > 0)[:, None]
    product = _product(demands[singles:], servers, copies[singles:], terms or int(degree) + 1)

    def mix(index: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Horner's rule, since H(n - 1) / H(n) is the plain throughput at n.
        held = degree - index
        cell = jnp.maximum(lattice.requested - held, 0)
        weights, throughput = row(product, held), read(throughputs, cell)[0]
        in_pools = jnp.pad(weights[1:], ((singles, 0), (0, 0)))[:, None]
        constant, flow, jobs = sums
        return (
            constant * throughput + weights[0],
            (flow + weights[0]) * throughput,
            jobs * throughput + weights[0] * read(queues, cell) + in_pools,
        )

    zeros = over_points(jnp.zeros((len(demands), len(populations), 1)), demands, populations)
    constant, flow, jobs = lax.fori_loop(0, degree + 1, mix, (zeros[0], zeros[0], zeros))
    throughput = flow / constant
    in_service = throughput * demands[:, None]
    stretch = jnp.where(in_service > 0, ratio(jobs / constant, in_service, in_service > 0), 1.0)
    return Means((throughput / unit)[None], stretch[:, None])


def _product(demands: Array, servers: Counts, copies: Counts, terms: int) -> Array:
    """P, then for each pool P weighted by the jobs at its first copy: [term, 1 + pool, point]."""
    pools, points = demands.shape
    most_servers, most_copies = largest(servers), largest(copies)

    def multiply(index: Array, product: Array) -> Array:
        pool, copy = index // most_copies, index % most_copies
        demand = jnp.where(copy < row(jnp.asarray(copies), pool), row(demands, pool), 0.0)
        count = row(jnp.asarray(servers), pool)
        counted = ((jnp.arange(pools + 1) == pool + 1) & (copy == 0))[:, None]

        def horner(step: Array, result: Array) -> Array:
            jobs = most_servers - 1.0 - step
            weight = jnp.maximum(count - jobs, 0) / count * jnp.where(counted, jobs, 1.0)
            shifted = jnp.pad(result[:-1], ((1, 0), (0, 0), (0, 0)))
            return weight * product + demand / (jobs + 1) * shifted

        return lax.fori_loop(0, most_servers, horner, jnp.zeros_like(product))

    one = jnp.zeros((terms, pools + 1, points)).at[0].set(1.0)
    return lax.fori_loop(0, pools * most_copies, multiply, one)
