"""Speeds and arrival rates, tabulated against the number of jobs."""

from typing import NamedTuple

import numpy as np

from qsweep.dynamics.long_queues import FAR, probes, slowdown
from qsweep.model.network import Network, Station
from qsweep.model.quantities import Quantity
from qsweep.runtime.padding import bucket
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.product_form.layout import Layout, chains_by_kind
from qsweep.solvers.product_form.sizes import Sizes

_FASTEST = 1e150


class Arrivals(NamedTuple):
    """Of the throttled chains. Past a limit, or a rate of 0, all rates are 0."""

    rates: tuple[np.ndarray, ...]  # for each chain [jobs, lane]
    refused: tuple[np.ndarray, ...]  # the same, of arrivals at the limit
    most_jobs: np.ndarray  # [chain, 1]
    peak_rates: np.ndarray  # [chain, lane], past the table
    far_rates: np.ndarray  # [chain, lane]


class Speeds(NamedTuple):
    """Of the pools. Where open jobs go past the table, its last entry is the slowest there."""

    table: np.ndarray  # [pool, jobs, lane]
    depths: np.ndarray  # [pool, 1]


def arrival_tables(
    network: Network, layout: Layout, sizes: Sizes, values: Values
) -> tuple[Arrivals, list[np.ndarray]]:
    """The tables, and the most jobs [lane] that each chain can have, which may be infinite."""
    tables, refused, peaks, fars, bounds, most = [], [], [], [], [], []
    for chain, (limit,) in zip(chains_by_kind(network).throttled, sizes.limits, strict=True):
        job_class = network.classes[chain.leader]
        assert job_class.arrival_rate is not None
        length = max(bucket(int(limit.max()) + 1), 8)
        jobs = np.concatenate([np.arange(length), probes(length)])
        rates = values.against_jobs(job_class.arrival_rate, jobs)
        at_limit = (jobs[:length, None] == limit) & (job_class.limit is not None)
        refused.append(
            np.where(at_limit & (rates[:length] > 0), np.minimum(rates[:length], _FASTEST), 0.0)
        )
        if job_class.limit:
            rates = np.where(jobs[:, None] < limit, rates, 0.0)
        arriving = np.logical_and.accumulate(rates > 0, axis=0)
        reached = np.concatenate([np.ones_like(arriving[:1]), arriving[:-1]])
        # Between two probes the rate may have met 0 before it turned negative.
        bad = (reached & ~((rates >= 0) & (rates < np.inf)))[:length]
        key = job_class.arrival_rate.key
        values.invalid(bad.any(axis=0), f"{key} is negative or undefined for some n")
        rates = np.where(arriving, np.minimum(rates, _FASTEST), 0.0)

        beyond = rates[length - 1 :]
        if chain.stations.issubset(layout.delays):
            # Without queues, departures keep pace with the number of jobs.
            beyond = beyond * (length - 1) / jobs[length - 1 :, None]
        tables.append(rates[:length])
        peaks.append(beyond.max(axis=0) * slowdown(network, chain.stations, length - 1, values))
        fars.append(rates[-1])
        count = arriving[:length].sum(axis=0)
        bounds.append(np.where(count < length, count, np.where(arriving[-1], np.inf, count)))
        most.append([min(count.max(), length - 1)])
    most_jobs = np.array(most, np.int32).reshape(-1, 1)
    return Arrivals(tuple(tables), tuple(refused), most_jobs, stack(peaks), stack(fars)), bounds


def speed_tables(
    network: Network, layout: Layout, sizes: Sizes, bounds: list[np.ndarray], values: Values
) -> tuple[Speeds, Speeds | None]:
    """The tables; and if some are cut short, the same with the fastest speed in the last entry."""
    chains = chains_by_kind(network)
    jobs_of = [*sizes.populations, *bounds, *[np.full(1, np.inf)] * len(chains.open)]
    visitors = list(zip(chains.closed + chains.throttled + chains.open, jobs_of, strict=True))
    slow, fast = [], []
    for position, index in enumerate(layout.pools):
        station = network.stations[index]
        depth = int(sizes.depths[position].max())
        if not isinstance(station.speed, Quantity):
            slow.append(_speed(station, np.arange(1.0, depth + 1), values))
            fast.append(slow[-1])
            continue
        jobs = np.concatenate([np.arange(1.0, depth + 1), probes(depth + 1)])
        speeds = _speed(station, jobs, values)
        good = (speeds > 0) & ((speeds < _FASTEST) | (jobs[:, None] > depth))
        first_bad = np.where(good.all(axis=0), np.nan, jobs[good.argmin(axis=0)])
        reach = sum_of(count for chain, count in visitors if index in chain.stations)
        values.invalid(reach >= first_bad, f"{station.speed.key} is not above 0 for some n")
        speeds = np.where(good, speeds, 1.0)
        table, tail = speeds[: depth - 1], speeds[depth - 1 :]
        if not any(index in chain.stations for chain in chains.open):
            tail = tail[:1]
        slow.append(np.concatenate([table, tail.min(axis=0, keepdims=True)]))
        fast.append(np.concatenate([table, tail.max(axis=0, keepdims=True)]))
    is_cut = any(not np.array_equal(a[-1], b[-1]) for a, b in zip(slow, fast, strict=True))
    return _joined(slow, sizes), _joined(fast, sizes) if is_cut else None


def far_speeds(network: Network, layout: Layout, values: Values) -> np.ndarray:
    """[pool, lane]: the speed that a long queue gets, which decides stability."""
    far = np.full(1, FAR)
    return stack([_speed(network.stations[index], far, values)[0] for index in layout.pools])


def _speed(station: Station, jobs: np.ndarray, values: Values) -> np.ndarray:
    return np.minimum(values.speed(station, jobs), _FASTEST)


def _joined(tables: list[np.ndarray], sizes: Sizes) -> Speeds:
    depths = []
    for table, servers in zip(tables, sizes.servers, strict=True):
        changes = np.flatnonzero((table != table[-1]).any(axis=1))
        constant_from = changes[-1] + 2 if changes.size else 1
        depths.append(max(constant_from, min(int(servers.max()), len(table))))
    entries = np.arange(max(bucket(int(max(depths))), 4))
    joined = stack([table[np.minimum(entries, len(table) - 1)] for table in tables])
    return Speeds(joined, np.array(depths, np.int32)[:, None])
