"""Whether an open network has a stationary distribution at all."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from qsweep.dynamics.distributions import phase_count, phases_of
from qsweep.dynamics.feedback import Pressures, inflow
from qsweep.dynamics.long_queues import FAR, probes
from qsweep.model.network import SOURCE, Distribution, Network, Station, quantities_in
from qsweep.model.quantities import Domain, Quantity
from qsweep.runtime.batch import overload
from qsweep.runtime.values import FULL_LOAD, Values, sum_of

_MOST_PHASES = 10_000


def flag_overloads(network: Network, values: Values) -> None:
    """Flag the lanes at which outside arrivals to a place exceed all the servers behind it.

    Whatever reads the number of jobs counts as it is for a very long queue.
    """
    streams = defaultdict(list)
    for move in network.moves:
        job_class = network.classes[move.origin.job_class]
        if move.origin.place == SOURCE and move.target.place >= 0 and job_class.arrival_rate:
            rate = _far_inflow(job_class.arrival_rate, job_class.limit, values)
            streams[move.target.place].append(
                (move.target.job_class, rate * values(move.probability))
            )
    for place, arriving in streams.items():
        behind = network.stations_behind(place)
        stations = [network.stations[index] for index in behind]
        leaks = any(
            behind.intersection(each.between) and not behind.issuperset(each.between)
            for each in network.transfers
        )
        if (
            leaks
            or any(behind & group.stations for group in network.groups)
            or any(each.is_delay or each.speed_depends_on_classes for each in stations)
            or (len(stations) > 1 and any(each.admissions for each in stations))
            or any(each.drops and each.stations & behind for each in network.pools)
        ):
            continue
        load = np.zeros(1)
        for index, rate in arriving:
            if may_give_up(network, index, stations):
                continue
            capacity = sum_of(
                values(each.copies) * _far_speed(each, values) * values.service_rate(each, index)
                for each in stations
            )
            for each in stations[0].admissions:
                if each.job_class in (None, index):
                    rate = rate * (0.0 if each.capacity else _far_inflow(each.accept, None, values))
            # Classes add up at one station; across several, each could have its own fastest.
            alike = len(stations) == 1 or all(len(set(each.service)) == 1 for each in stations)
            with np.errstate(all="ignore"):
                load = load + rate / capacity if alike else np.maximum(load, rate / capacity)
        values.batch.flag(load >= FULL_LOAD, overload(network.place(place).name))


def _far_inflow(rate: Quantity | None, limit: Quantity | None, values: Values) -> np.ndarray:
    assert rate is not None
    if values.knows(rate):
        return values(rate) * (limit is None)
    found = inflow(rate, limit, values, np.append(np.arange(64.0), probes(64)))[0, -1]
    return np.where(np.isfinite(found), found, 0.0)


def _far_speed(station: Station, values: Values) -> np.ndarray:
    speed = values.speed(station, np.full(1, FAR))[0]
    return np.where(speed > 0, speed, np.inf) * jobs_per_server(station, values)


def jobs_per_server(station: Station, values: Values) -> np.ndarray:
    """[lane]: how many a server does in one mean service time while the line is long."""
    found = values(station.batch.most) if station.batch else np.ones(1)
    if kinds := station.server_kinds:
        return found * sum_of(values(speed) * n for speed, n in kinds) / values(station.servers)
    return found


def may_give_up(network: Network, job_class: int, stations: Iterable[Station]) -> bool:
    """Whether a long line of such jobs at some of these stations shortens by itself."""
    chain = next(each for each in network.chains if job_class in each.classes)
    clients = (network.classes[at].client for at in chain.classes)
    return any(each and each.cancels for each in clients) or any(
        each.patience and each.patience[job_class] for each in stations
    )


def leeway(network: Network, values: Values) -> np.ndarray:
    """[lane]: how many jobs a stable network may gather before it does all that it can."""
    counts = (
        each for each in quantities_in(network) if each.domain in (Domain.WHOLE, Domain.COUNT)
    )
    jobs = 8 + sum_of(map(values, counts)) + burst(network, values)
    for dispatcher in network.dispatchers:
        jobs = jobs + sum_of(map(values, dispatcher.settings.get("thresholds", ())))
        jobs = jobs + max(map(sum, dispatcher.table), default=0)
    rates = sum_of(
        values.against_jobs(e.arrival_rate, np.zeros(1))[0]
        for e in network.classes
        if e.arrival_rate
    )
    for station in network.stations:
        shape = station.patience_distribution
        slowest = slowest_phase(shape, values) if shape else 1.0
        jobs = (
            jobs + 2 * rates * sum_of(values(each) for each in station.patience if each) / slowest
        )
    for client in (each.client for each in network.classes if each.client):
        if client.cancels and client.timeout:
            jobs = jobs + 2 * rates * values(client.timeout) * (1 + values(client.retries))
    return jobs + Pressures(network, values).last_relief()


def burst(network: Network, values: Values) -> np.ndarray:
    """[lane]: the mean arrivals during the longest repair, phase of service or burst."""
    longest = np.zeros(1)
    for index, station in enumerate(network.stations):
        slowest = np.ones(1)
        for shape in station.shapes:
            slowest = np.minimum(slowest, slowest_phase(shape, values))
        for job_class in (i for i, each in enumerate(network.classes) if index in each.stations):
            longest = np.maximum(longest, 1 / (slowest * values.service_rate(station, job_class)))
        if station.failures:
            longest = np.maximum(longest, 1 / values(station.failures.repair_rate))
    rates, clumps = np.zeros(1), np.zeros(1)
    for each in network.classes:
        if each.arrival_rate:
            rate = values.against_jobs(each.arrival_rate, np.zeros(1))[0]
            rates, size = rates + rate, values(each.arrival_batch) if each.arrival_batch else 0
            clumps = clumps + size
            if (gaps := each.arrival_distribution) and len(gaps.restarts) > 1:
                # The arrivals during one stay in a phase.
                stays = (1 - values(row[at]) for at, row in enumerate(gaps.restarts))
                clumps = clumps + sum_of(1 / np.maximum(leaves, 1e-9) for leaves in stays)
            if each.bursts:
                clumps = clumps + rate * values(each.bursts.factors[1]) / values(
                    each.bursts.ending_rates[1]
                )
    return longest * rates + clumps


def slowest_phase(shape: Distribution, values: Values) -> np.ndarray:
    """[lane]: its rate, where the mean time is 1."""
    if not shape.has_phases:
        return np.ones(1)
    count = int(min(phase_count(shape, values).max(), _MOST_PHASES))
    return phases_of(shape, count, values).rate.min(axis=0)
