"""A study's network with every name resolved and every expression parsed.

Stations, dispatchers and forks are *places*, numbered in that order.
"""

import bisect
import dataclasses
import functools
import hashlib
import itertools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.quantities import Quantity

# The names of the number of jobs, and in a dispatcher's `score` of the target's rate.
JOBS, SERVICE_RATE = "n", "service_rate"
# What a batch's service time and a client's backoff may read.
BATCH_SIZE, ATTEMPT = "batch_size", "attempt"
# The numbers of the two ends of an open class's routing.
SOURCE, SINK = -1, -2
# The places that one move touches: its origin, any dispatchers, and where the job lands.
Route = tuple[int, ...]


WITHOUT_PHASES = (
    "deterministic",
    "lognormal",
    "gamma",
    "uniform",
    "weibull",
    "pareto",
    "empirical",
    "normal",
)
# At these a job is served from the moment that it comes.
SHARED_DISCIPLINES = ("ps", "dps", "delay")
PREEMPTIVE_DISCIPLINES = ("lcfs-pr", "priority-preemptive", "srpt")


class Node(NamedTuple):
    place: int
    job_class: int


class Move(NamedTuple):
    origin: Node
    target: Node
    probability: Quantity
    row_key: str


class MeasuredTimes:
    """Scaled to a mean of 1. It prints and compares by a digest, since there may be millions."""

    def __init__(self, times: np.ndarray) -> None:
        self.mean = float(times.mean())
        self.scaled = np.sort(times) / self.mean
        self._digest = hashlib.sha256(self.scaled.tobytes()).hexdigest()

    def __repr__(self) -> str:
        return self._digest

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self._digest)


@dataclass(frozen=True)
class Distribution:
    type: str
    key: str
    scv: Quantity | None
    phases: tuple[Quantity, ...]
    probabilities: tuple[Quantity, ...]
    rates: tuple[Quantity, ...]
    # Of "phase-type": after each phase, the chance of going to each phase, and last of finishing.
    jumps: tuple[tuple[Quantity, ...], ...] = ()
    measured: MeasuredTimes | None = None
    # Of "map": after each phase, the chance of finishing with the next time to begin in each phase.
    restarts: tuple[tuple[Quantity, ...], ...] = ()

    @property
    def has_phases(self) -> bool:
        return self.type not in WITHOUT_PHASES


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
class Batching:
    """A batch takes the service time of its first job's class."""

    fewest: Quantity
    most: Quantity
    linger: Quantity | None
    service: tuple[Quantity | None, ...]  # by class; the station's own is that of a full batch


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
    # Each of these three is by class, or empty.
    class_distributions: tuple[Distribution | None, ...] = ()
    patience: tuple[Quantity | None, ...] = ()
    weights: tuple[Quantity | None, ...] = ()
    patience_distribution: Distribution | None = None
    when_full: str = "repeat"
    batch: Batching | None = None
    # Each kind of server: its speed, and how many there are.
    server_kinds: tuple[tuple[Quantity, int], ...] = ()
    # The level of each of `priorities`, from 0. Classes may share one.
    priority_levels: tuple[int, ...] = ()

    def shape_for(self, job_class: int) -> Distribution | None:
        return (
            self.class_distributions[job_class] if self.class_distributions else self.distribution
        )

    @property
    def shapes(self) -> list[Distribution]:
        """Those of its service times that are not exponential."""
        return [each for each in (self.distribution, *self.class_distributions) if each]

    @property
    def is_shared(self) -> bool:
        return self.discipline in SHARED_DISCIPLINES

    @property
    def preempts(self) -> bool:
        return self.discipline in PREEMPTIVE_DISCIPLINES

    @property
    def has_waits(self) -> bool:
        """Whether a job may be admitted and not start at once."""
        rooms = [
            e.capacity.expression for e in self.admissions if e.capacity and e.job_class is None
        ]
        is_prompt = self.discipline == "lcfs-pr" or self.servers.expression in rooms
        return not self.is_shared and bool(self.failures or self.batch or not is_prompt)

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
    refresh: Quantity | None = None
    has_random_ties: bool = False


@dataclass(frozen=True)
class Fork:
    name: str
    paths: tuple[tuple[int, ...], ...]  # for each branch, the places that its task visits in turn
    needed: Quantity | None = None

    @property
    def targets(self) -> tuple[int, ...]:
        return tuple(each[0] for each in self.paths)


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
class Pool:
    name: str
    stations: frozenset[int]
    size: Quantity
    drops: bool
    classes: frozenset[int] | None = None  # None is all

    def limits(self, job_class: int) -> bool:
        return self.classes is None or job_class in self.classes


class Bursts(NamedTuple):
    """Each pair is between bursts, and during one."""

    factors: tuple[Quantity, Quantity]  # of the arrival rate
    ending_rates: tuple[Quantity, Quantity]


@dataclass(frozen=True)
class Client:
    timeout: Quantity | None
    retries: Quantity
    backoff: Quantity  # it may read `attempt`, the number of the one that has failed
    cancels: bool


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
    arrival_distribution: Distribution | None = None
    arrival_batch: Quantity | None = None
    bursts: Bursts | None = None
    client: Client | None = None

    @property
    def is_poisson(self) -> bool:
        return not (self.arrival_distribution or self.arrival_batch or self.bursts)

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

    def is_new_on(self, route: Route, done: int, job_class: int) -> bool:
        """Of a job that had passed `done` places of its route before it waited for a pool."""
        return self.matches(route, job_class) and not self.matches(route[:done], job_class)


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
class Timeline:
    """An *epoch* lasts from one change to the next."""

    clock: tuple[float, ...]  # in rising order
    starts: tuple[float, ...]  # of the epochs; the first is 0
    changes: Mapping[str, tuple[Quantity | None, ...]]  # by parameter and epoch; None is its own
    initial: tuple[tuple[Node, Quantity], ...]  # of closed classes too
    period: float | None

    def epoch_at(self, time: float) -> int:
        return bisect.bisect_right(self.starts, time % self.period if self.period else time) - 1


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
        behind = itertools.chain(*place.paths) if isinstance(place, Fork) else place.targets
        return frozenset().union(*map(self.stations_behind, behind))


@dataclass(frozen=True)
class Network(Places):
    classes: tuple[JobClass, ...]
    chains: tuple[Chain, ...]
    passages: tuple[Passage, ...] = ()
    groups: tuple[Group, ...] = ()
    pools: tuple[Pool, ...] = ()
    # By class: where a closed job goes when it gives up, if it can.
    homes: tuple[Node | None, ...] = ()
    timeline: Timeline | None = None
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

    @property
    def shapes(self) -> list[Distribution]:
        """Of all its random times that are not exponential."""
        others = [each.patience_distribution for each in self.stations]
        others += [each.arrival_distribution for each in self.classes]
        return [shape for each in self.stations for shape in each.shapes] + list(
            filter(None, others)
        )

    @property
    def holds_up_moves(self) -> bool:
        """Whether one event may move several jobs, or leave one between two stations."""
        return (
            bool(self.pools)
            or any(each.batch or each.when_full == "block" for each in self.stations)
            or any(each.arrival_batch for each in self.classes)
        )

    @property
    def is_plain(self) -> bool:
        """Whether arrivals are Poisson, and every job that is let in goes straight on its way."""
        stations = (each.patience or each.when_full != "repeat" for each in self.stations)
        return all(each.is_poisson for each in self.classes) and not (
            self.holds_up_moves or any(stations)
        )

    def pools_needed(self, place: int) -> list[int]:
        """Those that a job has to hold to be sent there, the outer ones first."""
        behind = self.stations_behind(place) if place >= 0 else {place}
        found = [at for at, each in enumerate(self.pools) if each.stations >= behind]
        return sorted(
            found, key=lambda at: (-len(self.pools[at].stations), not self.pools[at].classes)
        )

    def pools_kept(self, place: int) -> list[int]:
        """Those that a job does not give back, since it may need them somewhere behind there."""
        behind = self.stations_behind(place) if place >= 0 else {place}
        return [at for at, each in enumerate(self.pools) if each.stations & behind]

    def counted_at(self, index: int) -> int | None:
        """The place from which each departure completes a job of a closed class, if any."""
        job_class, home = self.classes[index], self.homes[index]
        if not job_class.population or job_class.reference_moves:
            return None
        return home.place if home and job_class.reference is None else job_class.reference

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
