"""The numbers of a study as JMVA has them, if it can."""

from typing import NamedTuple

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.network import Network, Node, quantities_in
from qsweep.model.schema import Study
from qsweep.solvers.interface import Problem
from qsweep.solvers.product_form.conditions import flag_exceptions, product_form_obstacle
from qsweep.solvers.product_form.flows import flows_at
from qsweep.solvers.product_form.inputs import rates_and_shares, time_and_visits
from qsweep.solvers.values import Values, stack

MOST_LISTED = 100_000


class Numbers(NamedTuple):
    """Each ends in [point]: the study's own parameters, and then the values of its axis."""

    sizes: np.ndarray  # [class]: jobs, or arrivals per unit time
    times: np.ndarray  # [station, class]
    visits: np.ndarray  # [station, class]
    servers: np.ndarray  # [station]
    speeds: np.ndarray  # [station, jobs - 1]


def lacks(what: str, key: str, advice: str = "remove it") -> StudyError:
    return StudyError(f"JMVA cannot hold {what}; {advice}", key)


def fitting(study: Study, problem: Problem) -> Network:
    network = problem.network
    if obstacle := product_form_obstacle(problem):
        raise StudyError(f"{obstacle.reason}, which JMVA needs; keep it as TOML", obstacle.key)
    for key in (
        each
        for each in ("passages", "optimize", "submodels", "relative_times")
        if getattr(study, each)
    ):
        raise lacks("this", key)
    has_open = any(chain.is_open for chain in network.chains)
    for station in network.stations:
        if station.copies.constant != 1:
            raise lacks("copies", f"stations.{station.name}.copies", "list each as a station")
        if has_open and any(quantities_in(station.speed)):
            raise lacks("speeds beside open classes", f"stations.{station.name}.speed")
    for chain in network.chains:
        leader = network.classes[chain.leader]
        if len(chain.classes) > 1 or leader.arrivals_depend_on_jobs:
            raise lacks(
                "class switching, or arrivals that depend on the jobs", f"classes.{leader.name}"
            )
    return network


def numbers_of(network: Network, values: Values) -> Numbers:
    values.check(network)
    flag_exceptions(network, values)
    sizes = stack(
        [values(size) for each in network.classes if (size := each.population or each.arrival_rate)]
    )
    flows, shares = flows_at(network, values), rates_and_shares(network, values)[1]
    times, visits = np.zeros((2, len(network.stations), len(sizes), values.batch.shape[1]))
    for at, index in np.ndindex(times.shape[:2]):
        times[at, index], visits[at, index] = time_and_visits(network, at, index, values)
        if (job_class := network.classes[index]).moves:
            # A closed class's flows are per visit to its reference, and an open one's per unit
            # time.
            unit = shares[index] if job_class.population else sizes[index]
            visits[at, index] = flows.get(Node(at, index), 0) / np.where(unit > 0, unit, np.nan)
    for cause in values.batch.failures():
        raise StudyError(f"at some point {cause.message}; JMVA needs valid numbers throughout")
    if np.isnan(visits).any():
        raise lacks("a routed class without arrivals", "classes", "give it a rate above 0")
    has_speeds = any(each.speed for each in network.stations)
    if has_speeds and sizes.sum(axis=0).max() > MOST_LISTED:
        raise lacks(f"speeds for over {MOST_LISTED:,} jobs", "classes", "use fewer")
    jobs = np.arange(1.0, max(has_speeds * sizes.sum(axis=0).max(), 1) + 1)
    speeds = stack(
        [
            values.speed(each, jobs) if each.speed else np.ones((len(jobs), 1))
            for each in network.stations
        ]
    )
    servers = stack([values(each.servers) for each in network.stations])
    return Numbers(
        *(each + np.zeros(times.shape[-1]) for each in (sizes, times, visits, servers, speeds))
    )


def joined(values: np.ndarray) -> str:
    return ";".join(map(repr, values.tolist()))
