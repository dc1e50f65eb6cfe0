"""Rates that read the length of a queue, and so may treat a long one unlike any short one.

Each is probed far beyond any truncation, and read as a *pressure*: a number in proportion to how
fast the queue grows. Admission and arrivals press directly, and speed inversely.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.long_queues import probes
from qsweep.dynamics.policies import POLICIES, View, chances, options_of, stations_read
from qsweep.model.network import JOBS, Dispatcher, Network, Station
from qsweep.model.quantities import Quantity
from qsweep.runtime.values import Values

_EVERY_COUNT = 64
_ROUNDING = 1e-9
# The jobs at the other queues while a dispatcher is shown one long queue.
_BACKGROUNDS = (0, 2)


class Queue(NamedTuple):
    """The jobs that an expression counts."""

    stations: frozenset[int]
    classes: tuple[int, ...] | None = None  # None is all
    by_copy: bool = True


class Feedback(NamedTuple):
    queue: Queue
    # From values and numbers of jobs to pressures [way, jobs, lane]. The ways are alternatives.
    pressure: Callable[[Values, np.ndarray], np.ndarray]
    # A fall in pressure by less than this is no relief.
    least_relief: float = 0.0


class Pressures:
    """Of the open jobs of a network, at a batch of points."""

    def __init__(self, network: Network, values: Values) -> None:
        listed = [len(each.speed) for each in network.stations if isinstance(each.speed, tuple)]
        first = max([_EVERY_COUNT, *listed]) + 1
        self._jobs = np.concatenate([np.arange(float(first)), probes(first)])
        with np.errstate(all="ignore"):
            self._found = [(each, each.pressure(values, self._jobs)) for each in feedbacks(network)]

    @functools.cached_property
    def rises(self) -> np.ndarray:
        """[lane]: whether a longer queue ever grows faster, so that it can run away."""
        found = np.zeros(1, bool)
        for _, pressure in self._found:
            lowest = np.minimum.accumulate(pressure, axis=1)
            found = found | (pressure > lowest * (1 + _ROUNDING)).any(axis=(0, 1))
        return found

    def surge(self, queue: Queue, low: int, high: int) -> np.ndarray:
        """[lane]: how much faster it can grow beyond `high` jobs than from `low` to `high`."""
        first, last = np.searchsorted(self._jobs, [low, high], "right") - 1
        factor = np.ones(1)
        for pressure in (found for each, found in self._found if each.queue == queue):
            with np.errstate(all="ignore"):
                rise = pressure[:, last:].max(axis=1) / pressure[:, first : last + 1].min(axis=1)
                factor = factor * np.fmax.reduce(rise, initial=1)
        return factor

    def last_relief(self) -> np.ndarray:
        """[lane]: the jobs up to which more speed, or fewer arrivals, may yet stop the growth."""
        jobs = np.zeros(1)
        for each, pressure in self._found:
            before, after = pressure[:, :-1], pressure[:, 1:]
            falls = (after < before * (1 - 1e-4) - each.least_relief).any(axis=0)
            jobs = jobs + (falls * self._jobs[1:, None]).max(axis=0)
        return jobs


def feedbacks(network: Network) -> Iterator[Feedback]:
    chains = [each for each in network.chains if each.is_open]
    visited = frozenset().union(*(each.stations for each in chains))
    for index in sorted(visited):
        yield from _at_station(index, network.stations[index])
    for group in (each for each in network.groups if each.stations & visited):
        yield Feedback(Queue(group.stations, None, False), functools.partial(_slower, group.speed))
    for chain in chains:
        for each in (network.classes[index] for index in chain.classes):
            if each.arrival_rate and JOBS in each.arrival_rate.expression.names:
                pressure = functools.partial(inflow, each.arrival_rate, each.limit)
                yield Feedback(Queue(chain.stations, chain.classes, False), pressure)
    for place, dispatcher in enumerate(network.dispatchers, len(network.stations)):
        policy, read = POLICIES[dispatcher.policy], set(stations_read(network, dispatcher).values())
        seen = network.stations_behind(place) if policy.sees != "nothing" else frozenset()
        for index in sorted((seen | read) & visited) if policy.may_herd else ():
            pressure = functools.partial(_attraction, network, place, dispatcher, index)
            yield Feedback(Queue(frozenset([index])), pressure, least_relief=1e-3)


def inflow(rate: Quantity, limit: Quantity | None, values: Values, jobs: np.ndarray) -> np.ndarray:
    """An arrival rate or a chance of admission. No queue passes a count at which it is 0."""
    found = values.against_jobs(rate, jobs)
    if limit:
        found = np.where(jobs[:, None] < values(limit), found, 0.0)
    found = np.where(np.isnan(found), np.inf, found)
    return np.where(np.logical_and.accumulate(found > 0), found, 0.0)[None]


def _at_station(index: int, station: Station) -> Iterator[Feedback]:
    here = frozenset([index])
    if station.speed is not None:
        yield Feedback(Queue(here), functools.partial(_slower_station, station))
    for job_class, speed in station.class_speeds:
        yield Feedback(Queue(here, (job_class,)), functools.partial(_slower, speed))
    for each in station.admissions:
        if each.accept and JOBS in each.accept.expression.names:
            classes = None if each.job_class is None else (each.job_class,)
            pressure = functools.partial(inflow, each.accept, each.capacity)
            yield Feedback(Queue(here, classes), pressure)


def _slower_station(station: Station, values: Values, jobs: np.ndarray) -> np.ndarray:
    held = np.maximum(jobs, 1)
    pressure = _inverse(values.speed(station, held))
    for each in station.admissions:
        if each.capacity and each.job_class is None:
            pressure = np.where(held[:, None] <= values(each.capacity), pressure, 0.0)
    return pressure


def _slower(speed: Quantity, values: Values, jobs: np.ndarray) -> np.ndarray:
    return _inverse(values.against_jobs(speed, np.maximum(jobs, 1)))


def _inverse(speeds: np.ndarray) -> np.ndarray:
    """A speed that is no speed presses without bound, so that a truncation goes on to meet it."""
    return np.where(speeds > 0, 1 / speeds, np.inf)[None]


def _attraction(
    network: Network,
    place: int,
    dispatcher: Dispatcher,
    station: int,
    values: Values,
    jobs: np.ndarray,
) -> np.ndarray:
    """The chance that a job is sent to a long queue; if that is no target, to each target."""
    copies = [int(min(values(each.copies).max(), 2)) for each in network.stations]
    options = options_of(dispatcher, copies)
    branches = dispatcher.branches or [network.stations_behind(at) for at in dispatcher.targets]
    is_long = np.array([station in branches[each.target] and not each.copy for each in options])
    behind, ways = network.stations_behind(place), []
    for job_class in (at for at, each in enumerate(network.classes) if behind <= each.stations):
        for others in _BACKGROUNDS:
            seen = np.where(is_long, jobs[:, None], others)[..., None]
            elsewhere = {
                name: np.where(index == station, jobs, others)[:, None]
                for name, index in stations_read(network, dispatcher).items()
            }
            view = View(network, dispatcher, options, job_class, values, seen, elsewhere)
            found = np.nan_to_num(chances(view)).swapaxes(0, 1)
            ways += list(found[is_long] if is_long.any() else found)
    return np.stack(np.broadcast_arrays(np.zeros((len(jobs), 1)), *ways))
