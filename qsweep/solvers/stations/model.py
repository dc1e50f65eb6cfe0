"""What the theory of one kind of station is given, and what it gives."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qsweep.dynamics.distributions import phase_count
from qsweep.model.arrays import xp
from qsweep.model.network import Dispatcher, Distribution, JobClass, Station
from qsweep.runtime.batch import overload
from qsweep.runtime.values import FULL_LOAD, Values, sum_of
from qsweep.solvers.durations.duration import Duration, Spread
from qsweep.solvers.durations.service_times import ServiceTime, service_time

# Whole numbers that decide the shapes of arrays. Lanes are solved together if they have the same.
Sizes = tuple[int, ...]


class Feed(NamedTuple):
    """What arrives at one copy of a station. Its classes are independent Poisson streams.

    Or there is one class: behind a round-robin dispatcher, where a gap is the sum of `stages` of
    those, or straight from a `source` that is not Poisson.
    """

    station: Station
    classes: tuple[int, ...]
    rates: Callable[[Values], dict[int, Any]]  # by class, each with every lane
    stages: Callable[[Values], Any] | None
    source: JobClass | None
    # The highest moment of a stay that is needed. It is None if only means are, of stays and waits.
    timed: int | None
    # The dispatcher that picks among its copies by their queues, if any.
    chooser: Dispatcher | None
    tolerance: float
    has_passage: bool
    asks_waits: bool

    @property
    def is_poisson(self) -> bool:
        return not (self.stages or self.source)

    @property
    def shapes(self) -> list[Distribution | None]:
        """By class."""
        return [self.station.shape_for(at) for at in self.classes]

    @property
    def is_exponential(self) -> bool:
        """With one mean for all its classes."""
        means = {each.expression for at in self.classes if (each := self.station.service[at])}
        return not any(self.shapes) and len(means) == 1

    @property
    def is_single(self) -> bool:
        return self.station.servers.constant == 1

    @property
    def is_symmetric(self) -> bool:
        """Whether its queue lengths depend on the mean service times alone (Kelly, 1979)."""
        discipline = self.station.discipline
        return discipline in ("ps", "delay") or (discipline == "lcfs-pr" and self.is_single)

    @property
    def ranks(self) -> list[int]:
        """The classes in order of priority, if that makes a difference."""
        ranked = [each for each in self.station.priorities if each in self.classes]
        return ranked if ranked[1:] else []

    @property
    def is_plain(self) -> bool:
        station = self.station
        return not (
            station.admissions
            or station.failures
            or station.speed
            or station.server_kinds
            or station.patience
        )

    @property
    def is_reversible(self) -> bool:
        """Whether each class leaves as a Poisson stream too (Burke, 1956)."""
        is_alike = self.is_symmetric or (self.is_exponential and not self.ranks)
        return self.is_plain and is_alike and self.is_poisson and not self.chooser


class Waiting(NamedTuple):
    """Of an admitted visit."""

    mean: Any
    chance: Any
    # Of the visits that are served, if the feed is `timed`.
    spread: Callable[[], Spread] | None = None


class Visit(NamedTuple):
    """The means of a visit to a station. Arrays are [lane], or [request, lane]."""

    times: dict[int, Any]  # by class, of one that is admitted
    stay: Callable[[int], Duration] | None = None  # by class, if the feed is `timed`
    slowness: Any = 1.0  # the time that it keeps a server busy, over its mean service time
    admitted: Any = 1.0
    rejected: Any = 0.0
    availability: Any = 1.0
    error: Any = 0.0
    waiting: Callable[[int], Waiting] | None = None  # by class, if the feed `asks_waits`
    # By class, if any abandon: the shares of those admitted that are served, and that are not.
    outcomes: Mapping[int, tuple[Any, Any]] = {}


class Cost(NamedTuple):
    """Of a point. Operations are infinite past a limit."""

    operations: Any
    # For each argument of the transform of a stay, if that has to be inverted.
    transform: Any = 0.0
    entries: Any = 1.0  # of its largest array
    building: Any = 0.0


class StationModel(abc.ABC):
    name: ClassVar[str]
    limit: ClassVar[str] = ""  # what a point has that is too large
    # Whether JAX can trace it to any order, given its whole numbers.
    is_closed_form: ClassVar[bool] = True
    has_slopes: ClassVar[bool] = True

    def __init__(self, feed: Feed) -> None:
        self.feed, self.station = feed, feed.station

    @staticmethod
    @abc.abstractmethod
    def covers(feed: Feed) -> bool: ...

    @property
    def has_plain_stay(self) -> bool:
        """Whether its stay has derivatives, and can be added to another."""
        return True

    def sizes(self, values: Values) -> list[np.ndarray]:
        """[lane], on the host."""
        return []

    @abc.abstractmethod
    def cost(self, values: Values) -> Cost: ...

    @abc.abstractmethod
    def solve(self, values: Values, sizes: Sizes) -> Visit:
        """It flags the lanes that are overloaded."""

    def mean(self, values: Values, job_class: int) -> Any:
        """The mean service time, at every lane."""
        if self.feed.timed is None:
            found: Any = values.service_time(self.station, job_class)
        else:
            found = 1 / values.service_rate(self.station, job_class)
        return found + np.zeros(values.batch.shape[1])

    def phases(self, values: Values) -> list[np.ndarray]:
        """By class."""
        return [phase_count(each, values) for each in self.feed.shapes]

    def service(self, values: Values, job_class: int, phases: Sizes) -> ServiceTime:
        own, mean = phases[self.feed.classes.index(job_class)], self.mean(values, job_class)
        return service_time(self.station.shape_for(job_class), own, mean, values)

    def offered(self, values: Values) -> Any:
        """In busy servers."""
        rates = self.feed.rates(values)
        return sum_of(rate * self.mean(values, at) for at, rate in rates.items())

    def relief(self, values: Values, load: Any) -> Any:
        """Flag the lanes at full load, and give a factor for their arrivals that is harmless."""
        is_full = ~(load < FULL_LOAD)
        values.batch.flag(is_full, overload(self.station.name))
        return xp.where(is_full, 0.5 / load, 1.0)
