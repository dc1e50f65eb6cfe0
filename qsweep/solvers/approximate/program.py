"""The product form's program, with an approximation or a bound in place of its recursion."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qsweep.kernels.approximate_mva import Network, approximate_mva
from qsweep.kernels.arrays import ratio, smaller, total
from qsweep.kernels.bounds import waiting_bounds
from qsweep.kernels.tiles import map_tiles
from qsweep.solvers.product_form.chain_means import ChainMeans, join, means_of, pick
from qsweep.solvers.product_form.inputs import Inputs
from qsweep.solvers.product_form.layout import Layout
from qsweep.solvers.product_form.program import solve_tile

BOUNDS = ("asymptotic-bounds", "balanced-job-bounds")


class Program(NamedTuple):
    layout: Layout
    method: str
    metrics: tuple[str, ...]
    most_servers: int
    tile: int


def solve_batch(
    program: Program, given: tuple[Inputs, Array], lanes: Array
) -> list[tuple[dict[str, Array], Array]]:
    """The metrics and the faults; for bounds, at the low end and at the high one.

    `given` has the inputs and the tolerance.
    """
    layout, method, (inputs, (tolerance,)) = program.layout, program.method, given
    ways = [functools.partial(_approximated, program, tolerance)]
    if method in BOUNDS:
        ways = [functools.partial(_bounded, layout, method == BOUNDS[1], each) for each in (0, 1)]

    def solved(tile: Inputs) -> list[tuple[dict[str, Array], Array]]:
        return [solve_tile(layout, each, program.metrics, tile) for each in ways]

    return map_tiles(solved, inputs, program.tile, lanes)


def _network(layout: Layout, inputs: Inputs, demands: Array) -> Network:
    closed, queued = len(layout.closed), pick(demands, layout.queues)
    copies = pick(inputs.copies, layout.queues)
    load = total(queued[:, closed:].swapaxes(0, 1) * inputs.arrival_rates[:, None]) / copies
    # An overloaded point is flagged anyway, and must not keep the others iterating.
    load = jnp.where(load < join([jnp.ones((len(layout.singles), 1)), inputs.servers]), load, 0.0)
    think_times = total(pick(demands, layout.delays))[:closed]
    populations = 1.0 * inputs.populations[:, 0]
    return Network(queued[:, :closed], think_times, populations, copies, inputs.servers, load)


def _approximated(program: Program, tolerance: Array, inputs: Inputs, demands: Array) -> ChainMeans:
    layout, linearize = program.layout, program.method == "linearizer"
    network = _network(layout, inputs, demands)
    means, change = approximate_mva(network, tolerance, linearize, program.most_servers)
    return means_of(layout, inputs, *means, None)._replace(error=change[None])


def _bounded(
    layout: Layout, is_balanced: bool, is_upper: int, inputs: Inputs, demands: Array
) -> ChainMeans:
    """The throughput and every stretch at one end, though they cannot all be there at once."""
    network = _network(layout, inputs, demands)
    least, most = waiting_bounds(network, is_balanced)
    cycle = network.think_times + total(network.demands) + (least if is_upper else most)
    throughput = ratio(network.populations, cycle, network.populations > 0)
    stretch = 1 + is_upper * ratio(most, network.demands, network.demands > 0)
    stretch = smaller(stretch, jnp.maximum(network.populations.sum(axis=0), 1))
    return means_of(layout, inputs, throughput[:, None], stretch[:, :, None], None)
