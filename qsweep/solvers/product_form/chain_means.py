"""Throughputs and stretches of every chain: sum out the open ones, then call a kernel."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qsweep.kernels.arrays import LONGEST_WRITTEN_SUM, over_points, ratio, total
from qsweep.kernels.arrivals import population_distribution, truncation_error
from qsweep.kernels.convolution import Convolved, Speeds, convolution
from qsweep.kernels.convolution_pallas import constants_pallas
from qsweep.kernels.launches import PORTABLE
from qsweep.kernels.multiclass_mva import multiclass_mva
from qsweep.kernels.multiclass_mva_pallas import queue_lengths_pallas
from qsweep.kernels.multiserver_mva import multiserver_mva
from qsweep.kernels.mva import single_class_mva
from qsweep.kernels.mva_pallas import single_class_mva_pallas
from qsweep.kernels.open_load import effective_speeds
from qsweep.kernels.tiles import as_one_routine
from qsweep.solvers.product_form.inputs import Inputs
from qsweep.solvers.product_form.layout import Layout
from qsweep.solvers.product_form.sizes import Kernel


class Recursion(NamedTuple):
    """A kernel and the sizes of its tables, each 0 if it has no such table."""

    kernel: Kernel
    capacity: int = 0  # rows of the lattice
    window: int = 0  # of those, how many to keep at a time
    terms: int = 0  # of the pools' polynomial
    entries: int = 0  # speeds left for closed jobs by open ones
    launch: str = PORTABLE


class ChainMeans(NamedTuple):
    """All end in [request, lane]."""

    throughput: Array  # [chain]
    stretch: Array  # [station, chain]: residence time over demand
    busy: Array  # [station, chain]: utilization over throughput times demand
    lost: Array  # [chain]: arrivals turned away
    error: Array


def chain_means(layout: Layout, recursion: Recursion, inputs: Inputs, demands: Array) -> ChainMeans:
    """`demands` is [station, chain, lane]."""
    counted, singles = layout.counted, len(layout.singles)
    think_times = total(pick(demands, layout.delays))[:counted]
    copies = pick(inputs.copies, layout.queues)
    at_copy = pick(demands, layout.queues)
    if layout.has_copies:
        at_copy = at_copy / copies[:, None]
    load = total(at_copy[:, counted:].swapaxes(0, 1) * inputs.arrival_rates[:, None])

    error = jnp.zeros((1, 1))
    speeds = None
    if inputs.speeds is not None:
        speeds = _speeds(layout, recursion, inputs, load[singles:])
        outrun = (load[singles:] >= inputs.speeds.table[:, -1]).any(axis=0)
        error = jnp.where(outrun, jnp.inf, error)
    # Open jobs slow a single server down evenly, whatever its queue.
    spare = 1 - load.at[singles:].set(0.0)
    if layout.open:
        at_copy = at_copy / spare[:, None]

    populations = _populations(inputs)
    throughput, stretch, busy = _closed_network(
        layout, recursion, inputs, at_copy[:, :counted], think_times, populations, speeds
    )
    lost = jnp.zeros((len(layout.chains), 1, 1))
    if layout.throttled:
        (throughput, stretch, busy), turned_away, cut = _average(
            layout, inputs, Convolved(throughput, stretch, busy)
        )
        error = jnp.maximum(error, cut)
        lost = join([lost[: len(layout.closed)], turned_away, lost[counted:]])

    if layout.open:
        stretch = stretch / spare[:, None, None]
    return means_of(layout, inputs, throughput, stretch, busy)._replace(lost=lost, error=error)


def means_of(
    layout: Layout, inputs: Inputs, throughput: Array, stretch: Array, busy: Array | None
) -> ChainMeans:
    """From a kernel's answer for the queues, whose last class stands for every open chain."""
    counted, singles = layout.counted, len(layout.singles)
    columns = [*range(counted), *[counted] * len(layout.open)]
    stretch = pick(stretch, columns, axis=1)
    if layout.open:
        throughput = join([throughput, inputs.arrival_rates[:, None]])
    in_order = np.argsort(layout.queues + layout.delays).tolist()
    ones = jnp.ones((1, len(columns), 1, 1))
    stretch = pick(join([stretch, ones.repeat(len(layout.delays), 0)]), in_order)

    shares = ones / inputs.servers[:, None, None]
    if busy is not None:
        shares = pick(busy, columns, axis=1)
    shares = join([ones.repeat(singles, 0), shares, ones.repeat(len(layout.delays), 0)])
    busy = pick(shares, in_order) / inputs.copies[:, None, None]
    return ChainMeans(throughput, stretch, busy, jnp.zeros((len(columns), 1, 1)), jnp.zeros((1, 1)))


def pick(array: Array, indices: Sequence[int], axis: int = 0) -> Array:
    """`take`, but as a slice where it is one, which costs nothing."""
    first = indices[0] if indices else 0
    before = (slice(None),) * axis
    if list(indices) == list(range(first, first + len(indices))):
        return array[(*before, slice(first, first + len(indices)))]
    return array[(*before, np.array(indices))]


def join(parts: Sequence[Array]) -> Array:
    """Concatenate along the first axis, broadcasting the others."""
    parts = [part for part in parts if len(part)]
    shape = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *shape)) for part in parts])


def _speeds(layout: Layout, recursion: Recursion, inputs: Inputs, load: Array) -> Speeds:
    assert inputs.speeds is not None
    table, depths = (jnp.asarray(part) for part in inputs.speeds)
    servers = inputs.servers[:, None]
    share = jnp.minimum(jnp.arange(1.0, table.shape[1] + 1)[:, None], servers) / servers
    if layout.open_load_at_pools:
        table, share = effective_speeds(table, share, load, recursion.entries)
        depths = jnp.minimum(depths, recursion.entries)
    return Speeds(table, share if layout.with_speed else None, depths)


def _populations(inputs: Inputs) -> Array:
    """[counted chain, request, lane]: each request at every number of throttled jobs."""
    closed, arrivals = inputs.populations, inputs.arrivals
    if not arrivals.rates:
        return closed
    grid = jnp.indices([len(rates) for rates in arrivals.rates], jnp.int32)
    jobs = jnp.minimum(grid.reshape(len(grid), -1), arrivals.most_jobs)
    both = join([closed[:, None], jobs[:, :, None, None]])
    return both.reshape(len(both), -1, both.shape[-1])


def _closed_network(
    layout: Layout,
    recursion: Recursion,
    inputs: Inputs,
    demands: Array,
    think_times: Array,
    populations: Array,
    speeds: Speeds | None,
) -> Convolved:
    kernel, capacity, launch = recursion.kernel, recursion.capacity, recursion.launch
    copies = pick(inputs.copies, layout.queues)
    if kernel is Kernel.CONVOLUTION:
        twin = None if launch == PORTABLE else functools.partial(constants_pallas, launch)
        return convolution(demands, think_times, populations, copies, speeds, capacity, twin)
    if kernel is Kernel.OPEN:
        empty, alone = jnp.zeros((0, 1, 1)), jnp.ones((len(layout.singles), 1, 1, 1))
        if speeds is None:
            return Convolved(empty, alone, None)
        stretch = 1 / speeds.speed[:, :1, None]
        busy = None if speeds.busy_share is None else speeds.busy_share[:, :1, None] * stretch
        return Convolved(empty, join([alone, stretch]), busy)

    several = copies if layout.has_copies else None
    if kernel is Kernel.SINGLE:
        arguments = demands[:, 0], think_times[0], populations[0, 0], several
        if launch != PORTABLE:
            means = single_class_mva_pallas(*arguments, launch)
        elif 0 < len(demands) <= LONGEST_WRITTEN_SUM:
            means = as_one_routine(single_class_mva, *arguments)
        else:
            means = single_class_mva(*arguments)
    elif kernel in (Kernel.WINDOW, Kernel.LATTICE):
        window = recursion.window or None
        recurrence = None if launch == PORTABLE else functools.partial(queue_lengths_pallas, launch)
        means = multiclass_mva(
            demands, think_times, populations, several, capacity, window, recurrence
        )
    else:
        means = multiserver_mva(
            *(demands[:, 0], think_times[0], populations[0], inputs.servers, copies),
            *(capacity, recursion.terms),
        )
    # A job from outside meets the mean queue. No such job visits a pool here.
    queues = total((means.stretch * demands[:, :, None] * means.throughput).swapaxes(0, 1))
    stretch = join([means.stretch.swapaxes(0, 1), 1 + queues[None]]).swapaxes(0, 1)
    return Convolved(means.throughput, stretch, None)


def _average(layout: Layout, inputs: Inputs, given: Convolved) -> tuple[Convolved, Array, Array]:
    """Means over the number of throttled jobs, the arrivals lost, and the error of the cut."""
    arrivals = inputs.arrivals
    extents = [len(rates) for rates in arrivals.rates]
    requests = inputs.populations.shape[1]

    def unfolded(array: Array, shape: Sequence[int]) -> Array:
        return array.reshape(*array.shape[:-2], *shape, requests, array.shape[-1])

    rates = [jnp.asarray(each) for each in arrivals.rates]
    leaving = unfolded(over_points(given.throughput, *rates), extents)[len(layout.closed) :]
    distribution = population_distribution(rates, leaving)
    error = truncation_error(distribution, leaving, jnp.asarray(arrivals.peak_rates))

    axes = range(len(extents))
    lost = [
        (distribution.sum(axis=[other for other in axes if other != axis]) * refused[:, None]).sum(
            axis=0
        )
        for axis, refused in enumerate(arrivals.refused)
    ]

    # What a job meets is weighted by how often jobs of its chain move; an outside job sees time.
    flat = [int(np.prod(extents))]
    distribution = distribution.reshape(1, *flat, *distribution.shape[-2:])
    weights = join([distribution * unfolded(given.throughput, flat), distribution])
    flows = weights.sum(axis=1)

    def mean(array: Array) -> Array:
        return ratio((unfolded(array, flat) * weights).sum(axis=2), flows, flows > 0)

    busy = None if given.busy is None else mean(given.busy)
    return Convolved(flows[:-1], mean(given.stretch), busy), jnp.stack(lost), error
