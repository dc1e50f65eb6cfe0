"""How many open jobs to allow for, and how large the error then is."""

import math

import numpy as np

from qsweep.model.network import Network
from qsweep.solvers.batch import Cause, Status
from qsweep.solvers.markov.limits import MOST_LEVEL
from qsweep.solvers.markov.measures import Means
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.phases import phase_count, phases_of
from qsweep.solvers.tails import probes, slowdown
from qsweep.solvers.values import Values, sum_of

# A network that bounds its own jobs is solved whole if they have at most this many placements.
_SMALL = 20_000
_SAFETY = 2
_TRUSTED_LEVEL = 128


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


def decay(means: Means, level: int) -> np.ndarray:
    """[lane]: the ratio of neighbouring levels near the top. The top one is distorted."""
    law, span = means.levels, max(level // 4, 2)
    if not 0 < level < len(law):
        return np.zeros(law.shape[1])
    with np.errstate(all="ignore"):
        ratio = (law[level - 1] / law[level - 1 - span]) ** (1 / span)
    return np.where(np.isfinite(ratio), ratio, 2.0 * (law[level] > 0.5))


def errors(
    network: Network, means: Means, level: int, values: Values
) -> tuple[np.ndarray, np.ndarray]:
    """[lane]: relative errors in mean jobs, from a geometric tail and from the corridor."""
    ratio = np.minimum(decay(means, level), 1 - 0.1 / level)
    surging = ratio * _surge(network, level, values)
    with np.errstate(all="ignore"):
        # The top level may owe its weight to a rare, long event that the lower ones do not show.
        weight = tail_weight(surging, level) + burst(network, values) / level / (1 - surging)
        tail = np.where(surging < 1, _SAFETY * means.top_share * weight, np.inf)
        # Each move that a wall stops disturbs the network for about one busy period.
        walls = _SAFETY * means.astray / means.metrics["throughput"].sum(axis=(0, 1)) / (1 - ratio)
    return np.where(means.cut > 0, tail, 0.0), np.where(means.astray > 0, walls, 0.0)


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


def wanted_level(
    level: np.ndarray | int, ratio: np.ndarray, error: np.ndarray, tolerance: float
) -> np.ndarray:
    """[lane]: where the error should meet the tolerance. A low level is not trusted far."""
    with np.errstate(all="ignore"):
        more = np.log(tolerance / (3 * error)) / np.log(ratio)
    furthest = np.where(
        level < _TRUSTED_LEVEL, 3 * level, np.where(more > 4 * MOST_LEVEL, more, 7 * level)
    )
    return level + np.where(
        (ratio < 1 - 1e-9) & np.isfinite(more), np.clip(more, 1, furthest), level
    )


def not_converged(need: str) -> Cause:
    message = f"solver.tolerance needs a chain with {need}; raise it, or lower the load"
    return Cause(Status.NOT_CONVERGED, message)


def tail_weight(ratio: np.ndarray, level: np.ndarray | int) -> np.ndarray:
    """The jobs in a geometric tail from `level` on, over those at `level`."""
    return (1 + ratio / (level * (1 - ratio))) / (1 - ratio)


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
