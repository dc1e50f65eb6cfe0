"""A study's network with every name resolved and every expression parsed.

Stations, dispatchers and forks are *places*, numbered in that order.
"""

import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qsweep.model.quantities import Quantity

# The names of the number of jobs, and in a dispatcher's `score` of the target's rate.
JOBS, SERVICE_RATE = "n", "service_rate"
# The numbers of the two ends of an open class's routing.
SOURCE, SINK = -1, -2
# The places that one move touches: its origin, any dispatchers, and where the job lands.
Route = tuple[int, ...]


class Node(NamedTuple):
    place: int
    job_class: int


class Move(NamedTuple):
    origin: Node
    target: Node
    probability: Quantity
    row_key: str


@dataclass(frozen=True)
class Distribution:
    type: str
    key: str
    scv: Quantity | None
    phases: tuple[Quantity, ...]
    probabilities: tuple[Quantity, ...]
    rates: tuple[Quantity, ...]

    @property
    def has_phases(self) -> bool:
        return self.type not in ("deterministic", "lognormal")


@dataclass(frozen=True)
class Admission:
    """A job gets in with probability `accept`, if there are fewer than `capacity`."""

    job_class: int | None  # whose jobs it counts and applies to; None is all
    capacity: Quantity | None
    accept: Quantity | None


@dataclass(frozen=True)
class Failures:
    rate: Quantity
    repair_rate: Quantity
    when_idle: bool
    repairers: Quantity | None


@dataclass(frozen=True)
class ClassRates:
    """The rate at which each class leaves, for each combination of the jobs of `classes`."""

    classes: tuple[int, ...]
    extents: tuple[int, ...]
    entries: tuple[tuple[Quantity, ...], ...]  # [class][combination], the last class fastest
    # Whether they come from a product form, and so keep one.
    is_balanced: bool


@dataclass(frozen=True)
class Station:
    name: str
    discipline: str
    service: tuple[Quantity | None, ...]  # by class
    service_is_rate: bool
    servers: Quantity
    copies: Quantity
    speed: Quantity | tuple[Quantity, ...] | None
    priorities: tuple[int, ...]
    distribution: Distribution | None
    admissions: tuple[Admission, ...]
    failures: Failures | None
    class_speeds: tuple[tuple[int, Quantity], ...] = ()  # (class, speed in its own jobs)
    submodel: str | None = None
    # What a submodel of several classes becomes, once it is solved.
    rates: ClassRates | None = None

    @property
    def speed_depends_on_classes(self) -> bool:
        return bool(self.class_speeds or self.rates)

    @property
    def is_delay(self) -> bool:
        return self.discipline == "delay"

    @property
    def is_load_dependent(self) -> bool:
        return self.speed is not None or self.speed_depends_on_classes or self.servers.constant != 1


@dataclass(frozen=True)
class Dispatcher:
    name: str
    targets: tuple[int, ...]
    policy: str
    # The keys that its policy reads. Each has one entry, or one for each target.
    settings: dict[str, tuple[Quantity, ...]] = field(default_factory=dict)
    branches: tuple[frozenset[int], ...] | None = None
    # From the jobs at each target to the position of the chosen one.
    table: dict[tuple[int, ...], int] = field(default_factory=dict)
    # Whether `max-ratio` decides in the states that the table lacks.
    table_is_partial: bool = False


@dataclass(frozen=True)
class Fork:
    name: str
    targets: tuple[int, ...]


@dataclass(frozen=True)
class Group:
    name: str
    stations: frozenset[int]
    speed: Quantity


@dataclass(frozen=True)
class Transfer:
    name: str
    between: tuple[int, int]
    rate: Quantity
    gap: Quantity


@dataclass(frozen=True)
class JobClass:
    name: str
    population: Quantity | None
    arrival_rate: Quantity | None
    limit: Quantity | None
    moves: tuple[Move, ...]
    # Without routing: visits, or demands, by station.
    usage: dict[int, Quantity]
    usage_is_demand: bool
    # The place whose departures count as completions, and which of its moves if not all.
    reference: int | None
    reference_moves: tuple[Move, ...]
    stations: frozenset[int]

    @property
    def may_have_jobs(self) -> bool:
        """Whether it has jobs of its own, apart from those that switch into it."""
        own = self.population or self.arrival_rate
        return own is not None and own.constant != 0

    @property
    def arrivals_depend_on_jobs(self) -> bool:
        return self.limit is not None or (
            self.arrival_rate is not None and JOBS in self.arrival_rate.expression.names
        )


@dataclass(frozen=True)
class Chain:
    """Classes between which jobs switch. It is the chain that keeps its number of jobs."""

    classes: tuple[int, ...]
    is_open: bool
    # The class whose reference every job comes back to, or which brings the jobs in.
    leader: int
    stations: frozenset[int]


class MovePattern(NamedTuple):
    """None matches anything."""

    origin: int | None
    target: int | None
    job_class: int | None  # after the move

    def matches(self, route: Route, job_class: int) -> bool:
        return self.job_class in (None, job_class) and any(
            self.origin in (None, origin) and self.target in (None, target)
            for origin, target in itertools.combinations(route, 2)
        )


@dataclass(frozen=True)
class Passage:
    """A job's *stage* is how many entries of `via` it has visited. Only the last stage can end."""

    name: str
    start: MovePattern
    end: MovePattern
    via: tuple[frozenset[int], ...]

    def stage_after(self, stage: int, route: Route) -> int:
        for place in route[1:]:
            stage += stage < len(self.via) and place in self.via[stage]
        return stage


@dataclass(frozen=True)
class Places:
    stations: tuple[Station, ...]
    dispatchers: tuple[Dispatcher, ...]
    forks: tuple[Fork, ...]
    transfers: tuple[Transfer, ...]

    def place(self, number: int) -> Station | Dispatcher | Fork:
        if number < len(self.stations):
            return self.stations[number]
        junctions: tuple[Dispatcher | Fork, ...] = (*self.dispatchers, *self.forks)
        return junctions[number - len(self.stations)]

    def routes(self, *route: int) -> list[Route]:
        """The ways to go on from a route through the dispatchers at its end."""
        if route[-1] == SINK or not isinstance(place := self.place(route[-1]), Dispatcher):
            return [route]
        return [whole for target in place.targets for whole in self.routes(*route, target)]

    def stations_behind(self, number: int) -> frozenset[int]:
        """Where a job, or its tasks, can end up when it is sent to this place."""
        place = self.place(number)
        if isinstance(place, Station):
            return frozenset([number])
        return frozenset().union(*map(self.stations_behind, place.targets))


@dataclass(frozen=True)
class Network(Places):
    classes: tuple[JobClass, ...]
    chains: tuple[Chain, ...]
    passages: tuple[Passage, ...] = ()
    groups: tuple[Group, ...] = ()
    # As `keys.keys_in` gives them.
    keys: Mapping[str, str] = field(default_factory=dict)

    @functools.cached_property
    def quantities(self) -> tuple[Quantity, ...]:
        return tuple(quantities_in([getattr(self, each.name) for each in dataclasses.fields(self)]))

    @functools.cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()

    def without_keys(self, dropped: Collection[str]) -> "Network":
        kept = {key: place for key, place in self.keys.items() if key not in dropped}
        return dataclasses.replace(self, keys=kept)

    @property
    def moves(self) -> list[Move]:
        return [move for job_class in self.classes for move in job_class.moves]

    def thinks_at(self, job_class: JobClass) -> int | None:
        """The class's reference if that is a delay station, whose time is not response time."""
        place = job_class.reference
        if place is None or job_class.reference_moves or place >= len(self.stations):
            return None
        return place if self.stations[place].is_delay else None


def quantities_in(part: Any) -> Iterator[Quantity]:
    """Every quantity in a network, or in any part of one."""
    if isinstance(part, Quantity):
        yield part
    elif isinstance(part, Network):
        yield from part.quantities
    elif dataclasses.is_dataclass(part):
        yield from quantities_in(vars(part))
    elif isinstance(part, dict | tuple | list):
        for each in part.values() if isinstance(part, dict) else part:
            yield from quantities_in(each)
