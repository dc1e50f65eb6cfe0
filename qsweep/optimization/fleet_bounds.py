"""Lower bounds on a fleet's mean response time, for any policy that does not know the jobs' sizes.

Service is exponential, so n jobs leave at no more than the summed rate of the n fastest servers.
The birth-death chain that always has that rate holds fewer jobs than any fleet, by coupling. One
server of the summed speed holds fewer still.
"""

import numpy as np

from qsweep.model.fleets import is_fleet
from qsweep.runtime.batch import Points
from qsweep.solvers.interface import Problem

BOUNDS = {
    "fastest_servers_bound": "if jobs always moved to the fastest servers",
    "one_server_bound": "at one server of the summed speed",
}
_STATION_KEYS = ("service_time", "service_rate", "servers", "copies")
_DISCIPLINES = ("fcfs", "lcfs", "random", "ps")
_ALLOWED = {
    *(f"stations.{each}" for each in _STATION_KEYS),
    *(f"stations.discipline={each}" for each in _DISCIPLINES),
    "classes.arrival_rate",
    "classes.routing",
}
_MOST_SERVERS = 10**7


def lower_bounds(problem: Problem, points: Points) -> dict[str, np.ndarray]:
    """By point, of each of `BOUNDS`; or none, if the model is no such fleet."""
    network = problem.network
    own = {each for each in problem.keys if each.startswith(("stations.", "classes.", "groups."))}
    if not is_fleet(network) or own - _ALLOWED or network.transfers or network.pools:
        return {}
    values, lanes, stream = problem.values_at(points), np.zeros(points.shape[1]), network.classes[0]
    assert stream.arrival_rate is not None
    arrivals = values(stream.arrival_rate) + lanes
    rates = np.array([values.service_rate(each, 0) + lanes for each in network.stations]).T
    counts = np.array(
        [values(each.servers) * values(each.copies) + lanes for each in network.stations]
    ).T
    spare = (rates * counts).sum(axis=1) - arrivals
    found = np.full((2, len(lanes)), np.nan)
    is_usable = (spare > 0) & (arrivals > 0) & (counts.sum(axis=1) <= _MOST_SERVERS)
    for at in np.flatnonzero(is_usable & ~values.batch.failed[0]):
        speeds = np.sort(rates[at].repeat(counts[at].astype(int)))[::-1].cumsum()
        found[:, at] = _mean_jobs(arrivals[at], speeds) / arrivals[at], 1 / spare[at]
    return dict(zip(BOUNDS, found, strict=True))


def _mean_jobs(arrivals: float, speeds: np.ndarray) -> float:
    logs = np.append(0, np.log(arrivals / speeds).cumsum())
    weights, jobs = np.exp(logs - logs.max()), np.arange(len(logs), dtype=float)
    # The last state stands for the geometric tail that starts there.
    load = arrivals / speeds[-1]
    weights[-1] /= 1 - load
    jobs[-1] += load / (1 - load)
    return float(weights @ jobs / weights.sum())
