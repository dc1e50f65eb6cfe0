"""Whether a network has a product form (Baskett, Chandy, Muntz and Palacios, 1975)."""

import functools
from collections.abc import Iterator

import numpy as np

from qsweep.dynamics.distributions import check_shapes
from qsweep.dynamics.fixed_routing import is_fixed
from qsweep.model import keys
from qsweep.model.arrays import xp
from qsweep.model.errors import Obstacle
from qsweep.model.network import Network, Station
from qsweep.runtime.batch import Points
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Problem, unknown_key

_SAME_MEAN = 1e-12
KEYS = keys.BASIC | keys.LOAD_DEPENDENCE | keys.OTHER_SHAPES | keys.MEANS | keys.DERIVATIVES
ADAPTIVE_KEYS = KEYS | keys.REJECTION | keys.SHARED_SPEEDS | keys.LINEAR_ROUTING


def product_form_obstacle(
    problem: Problem, everywhere: bool = True, adaptive: bool = False
) -> Obstacle | None:
    """Why there is no product form: at every point of the sweep, or else possibly at some.

    With `adaptive`, the features whose product forms `tree_convolution` knows are let through.
    """
    network, asked = problem.network, problem._replace(metrics=())
    reason = "with {} there is no product form"
    if obstacle := unknown_key(asked, ADAPTIVE_KEYS, reason):
        return obstacle
    for key, feature in _features(network):
        return Obstacle(key, reason.format(feature), "")
    if not adaptive:
        reason = "with {} the stations are not independent"
        if obstacle := unknown_key(asked, KEYS, reason):
            return obstacle
        for station in (each for each in network.stations if each.rates):
            return Obstacle(f"stations.{station.name}", reason.format("speeds by class"), "")
    for chain in network.chains:
        sources = [network.classes[i] for i in chain.classes if network.classes[i].may_have_jobs]
        if len(sources) > 1 and any(source.arrivals_depend_on_jobs for source in sources):
            return Obstacle(
                f"classes.{sources[0].name}",
                f"jobs of {sources[0].name!r} and {sources[1].name!r} switch class and arrive at "
                "rates that depend on their number, which has no product form",
                "let one class bring in all jobs and switch them in its source row",
            )
    values = problem.values_at(Points({}, (1, 1)))
    for index, station in enumerate(network.stations):
        means = [
            service or job_class.usage[index]
            for job_class, service in zip(network.classes, station.service, strict=True)
            if index in job_class.stations
        ]
        read = [*means, *([station.servers] if station.discipline == "lcfs-pr" else [])]
        if problem.sweeps(read):
            unlike = len({mean.expression for mean in means}) > 1
            differ = not everywhere and unlike and not _is_symmetric(station)
        else:
            differ = bool(
                _means_differ(network, index, values).any() and not values.batch.failed.any()
            )
        if differ:
            advice = 'make them equal, or use discipline = "ps"'
            if None in station.service:
                advice = 'give it one service_time if only visits differ, or use discipline = "ps"'
            return Obstacle(f"stations.{station.name}", _problem(station), advice)
    return None


def flag_exceptions(network: Network, values: Values) -> None:
    """Flag the points that have no product form, or a bad shape that it would overlook."""
    for index, station in enumerate(network.stations):
        differ = _means_differ(network, index, values)
        values.invalid(differ, f"stations.{station.name}: {_problem(station)}")
    check_shapes(network, values)


def _features(network: Network) -> Iterator[tuple[str, str]]:
    for index, station in enumerate(network.stations):
        key = f"stations.{station.name}"
        if len(station.priorities) > 1:
            yield f"{key}.discipline", "priorities"
        if station.shapes and not _is_symmetric(station):
            yield f"{key}.distribution", f"such service times at a {station.discipline} station"
        visitors = sum(index in each.stations for each in network.classes)
        if station.class_speeds and visitors > 1 and not _is_symmetric(station):
            yield f"{key}.class_speed", f"speeds by class at a {station.discipline} station"
        if station.rates and not station.rates.is_balanced:
            yield key, "the rates of this submodel"
    for dispatcher in network.dispatchers:
        if not is_fixed(network, dispatcher) and dispatcher.policy != "linear":
            yield f"dispatchers.{dispatcher.name}", f"the policy {dispatcher.policy!r}"


def _is_symmetric(station: Station) -> bool:
    """Whether only the mean service times matter there, class by class."""
    single = station.discipline == "lcfs-pr" and station.servers.constant == 1
    return single or station.discipline in ("ps", "delay")


def _problem(station: Station) -> str:
    several = " with several servers" if station.discipline == "lcfs-pr" else ""
    return (
        f"classes have different mean service times at this {station.discipline} station"
        f"{several}, so the network has no product form"
    )


def _means_differ(network: Network, index: int, values: Values) -> np.ndarray:
    station = network.stations[index]
    visitors = [i for i, job_class in enumerate(network.classes) if index in job_class.stations]
    if _is_symmetric(station) or len(visitors) < 2:
        return np.zeros(1, bool)
    means = []
    for visitor in visitors:
        mean = values.service_time(station, visitor)
        if mean is None:
            # The demand stands for one visit, or for none if it is 0.
            demand = values(network.classes[visitor].usage[index])
            mean = xp.where(demand > 0, demand, np.nan)
        means.append(mean)
    lowest, highest = (functools.reduce(each, means) for each in (xp.fmin, xp.fmax))
    differ = lowest < highest * (1 - _SAME_MEAN)
    return differ & (values(station.servers) > 1) if station.discipline == "lcfs-pr" else differ
