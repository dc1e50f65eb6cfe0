"""The compiled program: from inputs to demands, through a kernel, to metrics."""

import functools
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qsweep.kernels.arrays import over_points, ratio, total
from qsweep.kernels.tiles import map_tiles
from qsweep.kernels.traffic import mean_visits
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.values import FULL_LOAD
from qsweep.solvers.product_form.chain_means import ChainMeans, Recursion, chain_means, pick
from qsweep.solvers.product_form.inputs import Inputs
from qsweep.solvers.product_form.layout import Layout


class Fault(IntEnum):
    NONE = 0
    STRANDED = 1
    NEVER_LEAVE = 2
    NOT_FINITE = 3
    OVERLOAD = 4  # plus the station's position among the queues


class Program(NamedTuple):
    """All that is fixed when the program compiles, apart from the shapes of its inputs."""

    layout: Layout
    recursion: Recursion
    metrics: tuple[str, ...]
    tile: int


def solve_batch(program: Program, inputs: Inputs, lanes: Array) -> tuple[dict[str, Array], Array]:
    """The metrics [..., request, lane] and the faults [request, lane] of the first `lanes`."""
    exactly = functools.partial(chain_means, program.layout, program.recursion)
    solve = functools.partial(solve_tile, program.layout, exactly, program.metrics)
    return map_tiles(solve, inputs, program.tile, lanes)


def solve_tile(
    layout: Layout,
    find_means: Callable[[Inputs, Array], ChainMeans],
    names: tuple[str, ...],
    inputs: Inputs,
) -> tuple[dict[str, Array], Array]:
    visits, completions, routing_fault = _traffic(layout, inputs)
    demands = visits * inputs.service_times
    chain_demands = jnp.stack(
        [total(pick(demands.swapaxes(0, 1), chain)) for chain in layout.chains], axis=1
    )
    means = find_means(inputs, chain_demands)
    metrics = _metrics(layout, inputs, means, visits, demands, completions)

    finite = jnp.isfinite(total(means.throughput) + total(total(means.stretch)))
    finite &= jnp.isfinite(total(total(chain_demands)))
    fault = jnp.where(finite | (means.error == jnp.inf), Fault.NONE, Fault.NOT_FINITE)
    if layout.queues and (layout.open or layout.throttled):
        overloaded = _overloaded(layout, inputs, chain_demands)
        fault = jnp.where(overloaded.any(axis=0), Fault.OVERLOAD + overloaded.argmax(axis=0), fault)
    fault = jnp.where(routing_fault > 0, routing_fault, fault)
    return {name: metrics[name] for name in names}, fault.astype(jnp.int32)


def _traffic(layout: Layout, inputs: Inputs) -> tuple[Array, Array, Array]:
    """Visits [station, class] and completions [class] in one cycle of a chain, and any fault."""
    visits, completions = inputs.visits, inputs.completion_shares
    if layout.bare_demands:
        bare = _mask(layout.bare_demands, visits.shape)
        visits = jnp.where(bare & (inputs.service_times == 0), 0.0, visits)
    if (routing := layout.routing) is None:
        return visits, completions, jnp.zeros(1, int)

    found, trapped = mean_visits(
        inputs.probabilities, routing.moves, routing.roots, len(routing.nodes)
    )
    stations, classes = np.array(routing.nodes).T
    real = np.flatnonzero((stations >= 0) & (stations < len(visits)))
    visits = over_points(visits, found).at[stations[real], classes[real]].set(found[real])
    if routing.references:
        classes, nodes = np.array(routing.references).T
        completions = (
            over_points(completions, found).at[classes].multiply(found[nodes], unique_indices=True)
        )

    endless = ~jnp.isfinite(found)
    stranded = endless.any(axis=0) | pick(trapped, routing.mingling_nodes).any(axis=0)
    staying = pick(endless, routing.open_nodes).any(axis=0)
    fault = jnp.where(staying, Fault.NEVER_LEAVE, jnp.where(stranded, Fault.STRANDED, Fault.NONE))
    return visits, completions, fault


def _overloaded(layout: Layout, inputs: Inputs, chain_demands: Array) -> Array:
    """[queue, lane]: whether open jobs come faster than a long queue is served."""
    demands = pick(chain_demands, layout.queues).swapaxes(0, 1)
    load = total(demands[layout.counted :] * inputs.arrival_rates[:, None])
    throttled = demands[len(layout.closed) : layout.counted]
    load += total(throttled * inputs.arrivals.far_rates[:, None])
    speeds = jnp.pad(inputs.far_speeds, ((len(layout.singles), 0), (0, 0)), constant_values=1.0)
    return (load > 0) & (load >= FULL_LOAD * speeds * pick(inputs.copies, layout.queues))


def _metrics(
    layout: Layout,
    inputs: Inputs,
    means: ChainMeans,
    visits: Array,
    demands: Array,
    completions: Array,
) -> dict[str, Array]:
    position = {index: at for at, chain in enumerate(layout.chains) for index in chain}
    chain_of = [position[index] for index in sorted(position)]
    flow = pick(means.throughput, chain_of)
    time = demands[:, :, None] * pick(means.stretch, chain_of, axis=1)
    completions = completions[:, None]

    # Times per job are undefined where no job completes, but an idle open class has their limit.
    is_open = np.array(chain_of)[:, None, None] >= layout.counted
    defined = (completions > 0) & (is_open | (flow > 0))
    residence = time * ratio(jnp.ones(()), completions, completions > 0)
    responding = jnp.where(_mask(layout.thinking, demands.shape)[..., None], 0.0, residence)
    return {
        "throughput": visits[:, :, None] * flow,
        "queue_length": time * flow,
        "utilization": demands[:, :, None] * flow * pick(means.busy, chain_of, axis=1),
        "residence_time": jnp.where(defined, residence, jnp.nan),
        "system_throughput": completions * flow,
        "response_time": jnp.where(defined, total(responding), jnp.nan),
        "loss_rate": completions * pick(means.lost, chain_of),
        ERROR_ESTIMATE: means.error,
    }


def _mask(pairs: Sequence[tuple[int, int]], shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros((*shape[:2], 1), bool)
    for pair in pairs:
        mask[pair] = True
    return mask
