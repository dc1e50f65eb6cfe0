"""The convolution algorithm: any number of closed classes, at stations of any speed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.arrays import (
    Count,
    Counts,
    is_traced,
    largest,
    over_points,
    row,
    rows,
    with_row,
)
from qsweep.kernels.lattice import Lattice, lattice_for, read
from qsweep.kernels.scaled import Scaled, add


class Speeds(NamedTuple):
    """The load-dependent stations. Entry k of a table holds for k + 1 jobs."""

    speed: Array  # [station, jobs, point]
    busy_share: Array | None  # [station, jobs, point]: the share of the servers at work
    depths: Counts  # [station, 1]: how many entries it takes until the tables are constant


class Convolved(NamedTuple):
    """What an arriving job meets. One more class at the end is a job from outside the network."""

    throughput: Array  # [class, request, point]
    stretch: Array  # [station, class + 1, request, point]: residence time over demand
    busy: Array | None  # [load-dependent station, class + 1, ...]: utilization over load


class Constants(NamedTuple):
    """Sums over the states of each cell, as tables [row, ..., point]."""

    whole: Scaled
    # [row, station, point]: over G, the stretch of each, and the busy share of the load-dependent.
    stretch: Scaled
    busy: Scaled | None


def convolution(
    demands: Array,  # [station, class, point], at one copy; load-dependent stations come last
    think_times: Array,  # [class, point]
    populations: Counts,  # [class, request, point]
    copies: Counts,  # [station, point]
    speeds: Speeds | None = None,
    capacity: int | None = None,
    twin: Callable[..., Constants] | None = None,
) -> Convolved:
    """Normalising constants G by adding one station at a time (Buzen, 1973).

    Let (L g)(n) be the sum over classes r of demand[r] * g(n less one job of r). A station turns
    g into the sum over j of L**j g / (speed(1) ... speed(j)), by Horner's rule; once the speed is
    constant the rest of the series is the recurrence h = g + L h / speed. The same series over
    the network without the station, weighted by (j + 1) / speed(j + 1), gives its stretch.

    Those networks are built by halving rather than by deconvolving, so nothing is subtracted,
    and all sums are in `Scaled` numbers, so nothing overflows. A station costs
    O(classes * cells * depth); B load-dependent ones are each added about log2(B) + 2 times.
    """
    varying = 0 if speeds is None else len(speeds.speed)
    fixed = len(demands) - varying
    demands = over_points(demands, think_times, copies, *([speeds.speed] if speeds else []))
    lattice = lattice_for(populations, capacity)
    asked = jnp.concatenate([lattice.before_requested, lattice.requested[None]])
    # An empty class has no cell before it; any cell will do, since its throughput is 0.
    absent = asked == lattice.nowhere
    asked = jnp.where(absent, 0, asked)

    def at_asked(table: Scaled) -> Scaled:
        return table.map(lambda part: read(part, asked))

    def throughput_of(constants: Scaled) -> Array:
        return jnp.where(absent[:-1], 0.0, constants[:-1] / constants[-1])

    if twin:
        found = twin(demands, think_times, copies, speeds, lattice)
        constants = at_asked(found.whole[:, None])[0]
        shares = at_asked(found.busy) / constants if found.busy else None
        return Convolved(throughput_of(constants), at_asked(found.stretch) / constants, shares)

    networks = _partial_networks(demands, think_times, copies, speeds, lattice)
    whole = networks[varying]
    throughput = throughput_of(constants := at_asked(whole[:, None])[0])
    stretch = jnp.zeros((0, *constants.mantissa.shape))
    if fixed:
        # The stretch of a single server is G with that station twice, over G.
        each = whole.map(lambda part: jnp.repeat(part[:, None], fixed, axis=1))
        stretch = at_asked(_recur(each, demands[:fixed].swapaxes(0, 1), lattice)) / constants
    if speeds is None:
        return Convolved(throughput, stretch, None)

    def read_out(station: Array) -> tuple[Array, Array | None]:
        others = networks.map(lambda part: row(part, station))
        demand, speed = row(demands, fixed + station), row(speeds.speed, station)
        depth = _depth(speeds.depths, station)
        last = row(speed, depth - 1)
        once = _recur(others, demand / last, lattice)

        def mean(tail: Scaled, weight: Callable[[Count], Array]) -> Array:
            series = _horner(others, tail, weight, demand, speed, depth, lattice)
            return at_asked(series[:, None])[0] / constants

        twice = _recur(once, demand / last, lattice)
        tail = waiting_tail(once, twice, depth, last)
        waiting = mean(tail, lambda jobs: (jobs + 1) / row(speed, jobs))
        if speeds.busy_share is None:
            return waiting, None
        share = row(speeds.busy_share, station) / speed
        tail = add([once * Scaled.of(row(share, depth - 1))])
        return waiting, mean(tail, lambda jobs: row(share, jobs))

    waiting, busy = lax.map(read_out, jnp.arange(varying))
    return Convolved(throughput, jnp.concatenate([stretch, waiting]), busy)


def gathered(own: Scaled, earlier: Sequence[Scaled], factors: Sequence[Scaled]) -> Scaled:
    """Both recurrences' step: own + L h, where h is `earlier` with one job less of each class."""
    return add([own, *(each * factor for each, factor in zip(earlier, factors, strict=True))])


def waiting_tail(once: Scaled, twice: Scaled, depth: Count, last: Array) -> Scaled:
    """The series of the stretch from `depth` - 1 jobs on, where the speed is `last`."""
    return add([once * Scaled.of((depth - 1) / last), twice * Scaled.of(1 / last)])


def _partial_networks(
    demands: Array, think_times: Array, copies: Counts, speeds: Speeds | None, lattice: Lattice
) -> Scaled:
    """G without one copy of each load-dependent station in turn, then G: [network, row, point]."""
    stations, _, points = demands.shape
    varying = 0 if speeds is None else len(speeds.speed)
    fixed = stations - varying
    origin = Scaled.zeros((len(lattice.jobs), points)).map(
        lambda part, one: part.at[0].set(one), Scaled.of(jnp.ones(points))
    )
    base = _recur(origin, think_times, lattice, jnp.maximum(lattice.jobs.sum(axis=1), 1))
    networks = base.map(lambda part: jnp.broadcast_to(part, (varying + 1, *part.shape)))
    if not stations:
        return networks
    beforehand = copies - (np.arange(stations) >= fixed)[:, None]

    def add_station(networks: Scaled, step: Array) -> tuple[Scaled, None]:
        source, target, station, once = step
        repeats = jnp.where(once, 1, row(jnp.asarray(beforehand), station))

        def add_copy(copy: Array, network: Scaled) -> Scaled:
            demand = jnp.where(copy < repeats, row(demands, station), 0.0)
            if speeds is None:
                return _recur(network, demand, lattice)
            index = jnp.maximum(station - fixed, 0)
            speed = jnp.where(station < fixed, 1.0, row(speeds.speed, index))
            depth = _depth(speeds.depths, index)
            if is_traced(depth):
                depth = jnp.where(station < fixed, 1, depth)
            tail = _recur(network, demand / row(speed, depth - 1), lattice)
            return _horner(network, tail, lambda _: jnp.ones(1), demand, speed, depth, lattice)

        most = largest(repeats if is_traced(copies) else copies)
        network = lax.fori_loop(0, most, add_copy, networks.map(lambda part: row(part, source)))
        return networks.map(lambda part, new: with_row(part, target, new), network), None

    return lax.scan(add_station, networks, jnp.asarray(schedule(fixed, varying)))[0]


def schedule(fixed: int, varying: int) -> np.ndarray:
    """Steps (source network, target network, station, whether to add one copy or the rest)."""
    steps = [(0, 0, station, 0) for station in range(fixed + varying)]

    def leave_out(first: int, end: int) -> None:
        # Network `first` lacks the stations first..end; each half gets the other half.
        if end - first < 2:
            return
        middle = (first + end) // 2
        for station in range(first, middle):
            steps.append((first if station == first else middle, middle, fixed + station, 1))
        steps.extend((first, first, fixed + station, 1) for station in range(middle, end))
        leave_out(first, middle)
        leave_out(middle, end)

    leave_out(0, varying)
    if varying:
        steps.append((0, varying, fixed, 1))
    return np.array(steps, np.int32)


def _depth(depths: Counts, station: Array) -> Count:
    """A fixed loop takes the longest table, which is right for all: they end constant."""
    return largest(row(jnp.asarray(depths), station) if is_traced(depths) else depths)


def _recur(source: Scaled, demands: Array, lattice: Lattice, speed: Array | None = None) -> Scaled:
    """h = source + L h / speed, for `source` [row, ...] and `demands` [class, ...]."""
    factors = Scaled.of(demands)

    def store(table: Scaled, cell: Count, value: Scaled) -> Scaled:
        return table.map(lambda part, new: with_row(part, cell, new), value)

    def step(cell: Array, state: tuple[Scaled, Scaled]) -> tuple[Scaled, Scaled]:
        # A row is stored one step late. Stored at once, the mantissas and the exponents would
        # each wait for the other to be read, and XLA would copy a whole table at every step.
        table = store(state[0], cell - 1, state[1])
        earlier = table.map(lambda part: rows(part, row(lattice.previous, cell)))
        own = (
            factors
            if speed is None
            else Scaled(factors.mantissa / row(speed, cell), factors.exponent)
        )
        by_class = ([each[index] for index in range(len(demands))] for each in (earlier, own))
        return table, gathered(source.map(lambda part: row(part, cell)), *by_class)

    table, last = lax.fori_loop(1, lattice.cells, step, (source, source[0]))
    return store(table, lattice.cells - 1, last)


def _horner(
    source: Scaled,
    tail: Scaled,
    weight: Callable[[Count], Array],
    demands: Array,
    speed: Array,
    depth: Count,
    lattice: Lattice,
) -> Scaled:
    """From `tail` at depth - 1 jobs down to none: h = weight(j) * source + L h / speed[j]."""

    def step(index: Array, series: Scaled) -> Scaled:
        jobs = depth - 2 - index
        factors = Scaled.of(demands / row(speed, jobs))
        earlier = [series.map(lambda part, at=at: rows(part, at)) for at in lattice.previous.T]
        return gathered(
            source * Scaled.of(weight(jobs)), earlier, [factors[at] for at in range(len(demands))]
        )

    return lax.fori_loop(0, depth - 1, step, tail)
