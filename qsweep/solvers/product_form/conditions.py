"""Whether a network has a product form (Baskett, Chandy, Muntz and Palacios, 1975)."""

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.network import Network, Station
from qsweep.solvers.batch import Batch, Points
from qsweep.solvers.interface import Problem
from qsweep.solvers.values import Values, stack

_SAME_MEAN = 1e-12


def require_product_form(problem: Problem) -> None:
    """Refuse a network that has no product form at any point of the sweep."""
    network = problem.network
    for chain in network.chains:
        sources = [network.classes[i] for i in chain.classes if network.classes[i].may_have_jobs]
        if len(sources) > 1 and any(source.arrivals_depend_on_jobs for source in sources):
            raise StudyError(
                f"jobs of {sources[0].name!r} and {sources[1].name!r} switch class and arrive at "
                "rates that depend on their number, which has no product form; let one class "
                "bring in all jobs and switch them in its source row",
                f"classes.{sources[0].name}",
            )
    values = Values(problem.parameters, Points({}, (1, 1)), Batch((1, 1)))
    for index, station in enumerate(network.stations):
        read = [station.servers] if station.discipline == "lcfs-pr" else []
        for job_class, service in zip(network.classes, station.service, strict=True):
            read += filter(None, [service or job_class.usage.get(index)])
        names = {name for quantity in read for name in quantity.expression.names}
        if problem.parameters.sources(names, problem.swept):
            continue
        if _means_differ(network, index, values).any() and not values.batch.failed.any():
            advice = 'make them equal, or use discipline = "ps"'
            if None in station.service:
                advice = 'give it one service_time if only visits differ, or use discipline = "ps"'
            raise StudyError(f"{_problem(station)}; {advice}", f"stations.{station.name}")


def flag_unequal_means(network: Network, values: Values) -> None:
    for index, station in enumerate(network.stations):
        differ = _means_differ(network, index, values)
        values.invalid(differ, f"stations.{station.name}: {_problem(station)}")


def _problem(station: Station) -> str:
    several = " with several servers" if station.discipline == "lcfs-pr" else ""
    return (
        f"classes have different mean service times at this {station.discipline} station"
        f"{several}, so the network has no product form"
    )


def _means_differ(network: Network, index: int, values: Values) -> np.ndarray:
    station = network.stations[index]
    visitors = [i for i, job_class in enumerate(network.classes) if index in job_class.stations]
    if station.discipline in ("ps", "delay") or len(visitors) < 2:
        return np.zeros(1, bool)
    means = []
    for visitor in visitors:
        mean = values.service_time(station, visitor)
        if mean is None:
            # The demand stands for one visit, or for none if it is 0.
            demand = values(network.classes[visitor].usage[index])
            mean = np.where(demand > 0, demand, np.nan)
        means.append(mean)
    by_class = stack(means)
    differ = np.fmin.reduce(by_class) < np.fmax.reduce(by_class) * (1 - _SAME_MEAN)
    return differ & (values(station.servers) > 1) if station.discipline == "lcfs-pr" else differ
