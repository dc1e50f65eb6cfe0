"""What expressions in the number of jobs do beyond a truncation."""

from collections.abc import Iterable

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.network import Network
from qsweep.runtime.values import Values

# An expression is probed at steps of about 20%, up to this many jobs.
FAR = 2.0**50
_PROBES = 160
_LARGEST_FACTOR = 1e150


def probes(first: int) -> np.ndarray:
    return np.ceil(np.geomspace(first, FAR, _PROBES))


def slowdown(network: Network, stations: Iterable[int], jobs: int, values: Values) -> np.ndarray:
    """[lane]: by how much the speed of any of `stations` falls beyond `jobs`."""
    worst = np.ones(1)
    for station in (network.stations[index] for index in stations):
        if station.speed is not None:
            later = probes(jobs)
            if isinstance(station.speed, tuple):
                later = np.append(np.arange(jobs, len(station.speed)), later)
            speeds = values.speed(station, later)
            with np.errstate(all="ignore"):
                worst = xp.fmax(worst, speeds[0] / speeds.min(axis=0))
    factors = [each.speed for each in network.groups]
    for factor in factors + [speed for each in network.stations for _, speed in each.class_speeds]:
        speeds = values.against_jobs(factor, probes(jobs))
        with np.errstate(all="ignore"):
            worst = worst * xp.fmax(speeds[0] / speeds.min(axis=0), 1)
    return xp.minimum(worst, _LARGEST_FACTOR)
