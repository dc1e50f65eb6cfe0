"""Whether an open network has a stationary distribution at all."""

from collections import defaultdict

import numpy as np

from qsweep.dynamics.distributions import phase_count, phases_of
from qsweep.dynamics.feedback import Pressures, inflow
from qsweep.dynamics.long_queues import FAR, probes
from qsweep.model.network import SOURCE, Network, Station, quantities_in
from qsweep.model.quantities import Domain, Quantity
from qsweep.runtime.batch import overload
from qsweep.runtime.values import FULL_LOAD, Values, sum_of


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
        ):
            continue
        load = np.zeros(1)
        for index, rate in arriving:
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
    return np.where(speed > 0, speed, np.inf)


def patience(network: Network, values: Values) -> np.ndarray:
    """[lane]: how many jobs a stable network may gather before it does all that it can."""
    counts = (
        each for each in quantities_in(network) if each.domain in (Domain.WHOLE, Domain.COUNT)
    )
    jobs = 8 + sum_of(map(values, counts)) + burst(network, values)
    for dispatcher in network.dispatchers:
        jobs = jobs + sum_of(map(values, dispatcher.settings.get("thresholds", ())))
        jobs = jobs + max(map(sum, dispatcher.table), default=0)
    return jobs + Pressures(network, values).last_relief()


def burst(network: Network, values: Values) -> np.ndarray:
    """[lane]: the mean arrivals during the longest repair or phase of service."""
    longest = np.zeros(1)
    for index, station in enumerate(network.stations):
        slowest = np.ones(1)
        if (shape := station.distribution) and shape.has_phases:
            slowest = phases_of(shape, int(phase_count(shape, values).max()), values).rate.min(
                axis=0
            )
        for job_class in (i for i, each in enumerate(network.classes) if index in each.stations):
            longest = np.maximum(longest, 1 / (slowest * values.service_rate(station, job_class)))
        if station.failures:
            longest = np.maximum(longest, 1 / values(station.failures.repair_rate))
    streams = [each.arrival_rate for each in network.classes if each.arrival_rate]
    return longest * sum_of(values.against_jobs(each, np.zeros(1))[0] for each in streams)
