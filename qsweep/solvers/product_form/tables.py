"""Speeds and arrival rates, tabulated against the number of jobs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.long_queues import FAR, probes, slowdown
from qsweep.model.arrays import xp
from qsweep.model.network import Network, Station
from qsweep.model.quantities import Quantity
from qsweep.runtime.padding import bucket
from qsweep.runtime.values import Values, leading, stack, sum_of
from qsweep.solvers.product_form.layout import Layout, chains_by_kind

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
    network: Network, layout: Layout, lengths: Sequence[int], values: Values
) -> tuple[Arrivals, list[np.ndarray]]:
    """The tables, and the most jobs [lane] that each chain can have, which may be infinite."""
    tables, refused, peaks, fars, bounds, counts = [], [], [], [], [], []
    chains, limits = chains_by_kind(network).throttled, values.from_host["limits"]
    for chain, length, limit in zip(chains, lengths, limits, strict=True):
        job_class = network.classes[chain.leader]
        assert job_class.arrival_rate is not None
        jobs = np.concatenate([np.arange(length), probes(length)])
        rates = values.against_jobs(job_class.arrival_rate, jobs)
        at_limit = (jobs[:length, None] == limit) & (job_class.limit is not None)
        refused.append(
            xp.where(at_limit & (rates[:length] > 0), xp.minimum(rates[:length], _FASTEST), 0.0)
        )
        if job_class.limit:
            rates = xp.where(jobs[:, None] < limit, rates, 0.0)
        count = leading(rates > 0)
        position = np.arange(len(jobs))[:, None]
        # Between two probes the rate may have met 0 before it turned negative.
        bad = ((position <= count) & ~((rates >= 0) & (rates < np.inf)))[:length]
        key = job_class.arrival_rate.key
        values.invalid(bad.any(axis=0), f"{key} is negative or undefined for some n")
        rates = xp.where(position < count, xp.minimum(rates, _FASTEST), 0.0)

        beyond = xp.fixed(rates[length - 1 :])
        if chain.stations.issubset(layout.delays):
            # Without queues, departures keep pace with the number of jobs.
            beyond = beyond * (length - 1) / jobs[length - 1 :, None]
        tables.append(rates[:length])
        peaks.append(beyond.max(axis=0) * slowdown(network, chain.stations, length - 1, values))
        fars.append(rates[-1])
        bounds.append(xp.where(count == len(jobs), np.inf, xp.minimum(count, length)))
        counts.append(count.max(keepdims=True))
    most_jobs = xp.minimum(stack(counts), values.from_host["most_jobs"]).astype(np.int32)
    return Arrivals(tuple(tables), tuple(refused), most_jobs, stack(peaks), stack(fars)), bounds


def speed_tables(
    network: Network,
    layout: Layout,
    depths: Sequence[int],
    bounds: list[np.ndarray],
    values: Values,
) -> tuple[Speeds, Speeds | None]:
    """The tables; and if some are cut short, the same with the fastest speed in the last entry."""
    chains = chains_by_kind(network)
    closed = values.from_host["populations"]
    closed = closed[:, : values.batch.shape[0]] if xp.is_known(closed) else closed
    jobs_of = [*closed, *bounds, *[np.full(1, np.inf)] * len(chains.open)]
    visitors = list(zip(chains.closed + chains.throttled + chains.open, jobs_of, strict=True))
    slow, fast, is_cut = [], [], False
    for depth, index in zip(depths, layout.pools, strict=True):
        station = network.stations[index]
        if not isinstance(station.speed, Quantity):
            slow.append(_speed(station, np.arange(1.0, depth + 1), values))
            fast.append(slow[-1])
            continue
        is_open = any(index in chain.stations for chain in chains.open)
        jobs = np.concatenate([np.arange(1.0, depth + 1), probes(depth + 1) if is_open else []])
        speeds = _speed(station, jobs, values)
        good = (speeds > 0) & ((speeds < _FASTEST) | (jobs[:, None] > depth))
        first_bad = xp.where(good.all(axis=0), np.nan, xp.where(good, np.inf, jobs[:, None]).min(0))
        reach = sum_of(count for chain, count in visitors if index in chain.stations)
        values.invalid(reach >= first_bad, f"{station.speed.key} is not above 0 for some n")
        speeds = xp.where(good, speeds, 1.0)
        table, tail = speeds[: depth - 1], speeds[depth - 1 :]
        slow.append(xp.concatenate([table, xp.min(tail, axis=0, keepdims=True)]))
        fast.append(xp.concatenate([table, xp.max(tail, axis=0, keepdims=True)]))
        is_cut |= is_open and xp.somewhere(slow[-1][-1] != fast[-1][-1])
    return _joined(network, layout, slow, values), _joined(
        network, layout, fast, values
    ) if is_cut else None


def far_speeds(network: Network, layout: Layout, values: Values) -> np.ndarray:
    """[pool, lane]: the speed that a long queue gets, which decides stability."""
    far = np.full(1, FAR)
    return stack([_speed(network.stations[index], far, values)[0] for index in layout.pools])


def _speed(station: Station, jobs: np.ndarray, values: Values) -> np.ndarray:
    return xp.minimum(values.speed(station, jobs), _FASTEST)


def _joined(network: Network, layout: Layout, tables: list[np.ndarray], values: Values) -> Speeds:
    lengths, depths = [], []
    for index, table, most in zip(layout.pools, tables, values.from_host["depths"], strict=True):
        length, station = len(table), network.stations[index]
        if xp.is_known(table, servers := values(station.servers)):
            changes = np.flatnonzero((table != table[-1]).any(axis=1))
            constant_from = changes[-1] + 2 if changes.size else 1
            length = int(max(constant_from, min(servers.max(), length)))
        lengths.append(length)
        # No closed job gets past the host's own depth.
        depth = np.full(1, length)
        depths.append(depth if layout.open_load_at_pools else xp.minimum(most, depth))
    entries = np.arange(max(bucket(max(lengths)), 4))
    joined = stack([table[np.minimum(entries, len(table) - 1)] for table in tables])
    return Speeds(joined, stack(depths).astype(np.int32))
