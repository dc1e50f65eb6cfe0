"""How many open jobs to allow for, how large the error is, and whether there is a limit at all."""

import math
from collections import defaultdict

import numpy as np

from qsweep.model.network import JOBS, SOURCE, Network, quantities_in
from qsweep.solvers.markov.measures import Means
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.phases import phases_of
from qsweep.solvers.tails import probes, slowdown
from qsweep.solvers.values import FULL_LOAD, Values, sum_of

MOST_LEVEL = 2**14
# A network that bounds its own jobs is solved whole if they have at most this many placements.
_SMALL = 20_000
_SAFETY = 2


def first_level(network: Network, structure: Structure) -> int:
    """0 for a closed network."""
    bound = 0.0
    stations: set[int] = set()
    for chain in (chain for chain in network.chains if chain.is_open):
        limits = [
            network.classes[i].limit for i in chain.classes if network.classes[i].may_have_jobs
        ]
        room = 0.0
        for station in (network.stations[index] for index in chain.stations):
            caps = [structure.of(each.capacity) for each in station.admissions if each.capacity]
            room += max(caps, default=math.inf) * structure.of(station.copies)
        bound += min(
            room, max((structure.of(each) if each else math.inf for each in limits), default=0)
        )
        stations |= chain.stations
    if not stations:
        return 0
    if bound < MOST_LEVEL and math.comb(int(bound) + len(stations), len(stations)) <= _SMALL:
        return max(int(bound) + 1, 4)
    return 8 if len(stations) <= 6 else 4


def overloads(network: Network, values: Values) -> dict[str, np.ndarray]:
    """By place, the lanes at which outside arrivals alone exceed all the servers behind it."""
    streams = defaultdict(list)
    for move in network.moves:
        job_class = network.classes[move.origin.job_class]
        if (
            move.origin.place == SOURCE
            and move.target.place >= 0
            and not job_class.arrivals_depend_on_jobs
        ):
            assert job_class.arrival_rate is not None
            rate = values(job_class.arrival_rate) * values(move.probability)
            streams[move.target.place].append((move.target.job_class, rate))
    found = {}
    for place, arriving in streams.items():
        behind = network.stations_behind(place)
        stations = [network.stations[index] for index in behind]
        leaks = any(
            behind.intersection(each.between) and not behind.issuperset(each.between)
            for each in network.transfers
        )
        if leaks or any(each.is_delay or each.speed or each.admissions for each in stations):
            continue
        load = np.zeros(1)
        for index, rate in arriving:
            capacity = sum_of(
                values(each.copies) * values(each.servers) * values.service_rate(each, index)
                for each in stations
            )
            # Classes add up at one station; across several, each could have its own fastest.
            alike = len(stations) == 1 or all(len(set(each.service)) == 1 for each in stations)
            load = load + rate / capacity if alike else np.maximum(load, rate / capacity)
        found[network.place(place).name] = load >= FULL_LOAD
    return found


def decay(means: Means, level: int) -> np.ndarray:
    """[lane]: the ratio of neighbouring levels near the top. The top one is distorted."""
    law, span = means.levels, max(level // 4, 2)
    if not 0 < level < len(law):
        return np.zeros(law.shape[1])
    with np.errstate(all="ignore"):
        return np.nan_to_num((law[level - 1] / law[level - 1 - span]) ** (1 / span), posinf=2.0)


def truncation_error(network: Network, means: Means, level: int, values: Values) -> np.ndarray:
    """[lane]: what a geometric tail past the level would add to the mean jobs, relatively."""
    ratio = np.minimum(decay(means, level), 1 - 0.1 / level) * _surge(network, level, values)
    with np.errstate(all="ignore"):
        error = _SAFETY * means.top_share * tail_weight(ratio, level)
    return np.where(means.cut > 0, np.where(ratio < 1, error, np.inf), 0.0)


def tail_weight(ratio: np.ndarray, level: np.ndarray | int) -> np.ndarray:
    """The jobs in a geometric tail from `level` on, over those at `level`."""
    return (1 + ratio / (level * (1 - ratio))) / (1 - ratio)


def wanted_level(
    level: np.ndarray | int, ratio: np.ndarray, error: np.ndarray, tolerance: float
) -> np.ndarray:
    """[lane]: where the error should meet the tolerance, but no more than four times as far."""
    with np.errstate(all="ignore"):
        more = np.log(tolerance / (3 * error)) / np.log(ratio)
    return level + np.where((ratio < 1) & np.isfinite(more), np.clip(more, 1, 3 * level), level)


def patience(network: Network, structure: Structure, values: Values) -> np.ndarray:
    """[lane]: how many jobs a stable network may gather before it does all that it can."""
    streams = [each.arrival_rate for each in network.classes if each.arrival_rate]
    arrivals = sum_of(values.against_jobs(each, np.zeros(1))[0] for each in streams)
    longest, jobs = np.zeros(1), np.full(1, 8.0 + sum(count for _, count in structure.counts))
    for index, station in enumerate(network.stations):
        slowest = np.ones(1)
        if station.distribution:
            slowest = phases_of(station.distribution, structure.phases[index], values).rate.min(
                axis=0
            )
        for job_class in (i for i, each in enumerate(network.classes) if index in each.stations):
            longest = np.maximum(longest, 1 / (slowest * values.service_rate(station, job_class)))
        if station.failures:
            longest = np.maximum(longest, 1 / values(station.failures.repair_rate))
        jobs = jobs + (len(station.speed) if isinstance(station.speed, tuple) else 0)
    for dispatcher in network.dispatchers:
        jobs = jobs + sum_of(map(values, dispatcher.settings.get("thresholds", ())))
        jobs = jobs + max(map(sum, dispatcher.table), default=0)
    later = probes(1)
    for quantity in quantities_in((network.stations, network.classes)):
        if JOBS in quantity.expression.names and not values.knows(quantity):
            found = values.against_jobs(quantity, later)
            # More speed, or fewer jobs let in, may yet make it stable.
            change = np.diff(found, axis=0) * (1 if quantity.key.endswith(".speed") else -1)
            helps = change > 1e-4 * np.abs(found[:-1])
            jobs = jobs + (helps * later[1:, None]).max(axis=0)
    return jobs + arrivals * longest


def diverges(
    levels: np.ndarray, tops: np.ndarray, ratio: np.ndarray, patient: np.ndarray
) -> np.ndarray:
    """[lane], from the last three levels and the chances of their tops, each [3, lane].

    As the level grows, one over that chance grows ever faster in a stable network, evenly in a
    critical one, and levels off in an unstable one.
    """
    with np.errstate(all="ignore"):
        early, late = np.diff(1 / tops, axis=0) / np.diff(levels, axis=0)
        flat = (late <= 0.5 * early + 1e-9) | (np.abs(late - early) <= 1e-9 * early)
    return flat & (ratio >= 1 - 1e-9) & (levels[0] >= patient)


def _surge(network: Network, level: int, values: Values) -> np.ndarray:
    """[lane]: how much faster jobs gather beyond the level than at it."""
    stations = {index for chain in network.chains if chain.is_open for index in chain.stations}
    factor = slowdown(network, stations, level, values)
    for job_class in network.classes:
        if job_class.arrival_rate and job_class.arrivals_depend_on_jobs:
            jobs = probes(level)
            rates = values.against_jobs(job_class.arrival_rate, jobs)
            if job_class.limit:
                rates = np.where(jobs[:, None] < values(job_class.limit), rates, 0)
            with np.errstate(all="ignore"):
                factor = factor * np.fmax(np.fmax.reduce(rates) / rates[0], 1)
    return factor
