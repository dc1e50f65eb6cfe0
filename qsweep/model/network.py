"""A study's network with every name resolved and every expression parsed."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qsweep.model.quantities import Quantity

# The name of the number of jobs, in `speed` and `arrival_rate`.
JOBS = "n"
# The station numbers of the two ends of an open class's routing.
SOURCE, SINK = -1, -2


class Node(NamedTuple):
    station: int
    job_class: int


class Move(NamedTuple):
    origin: Node
    target: Node
    probability: Quantity
    row_key: str


@dataclass(frozen=True)
class Station:
    name: str
    discipline: str
    service: tuple[Quantity | None, ...]  # by class
    service_is_rate: bool
    servers: Quantity
    copies: Quantity
    speed: Quantity | tuple[Quantity, ...] | None

    @property
    def is_delay(self) -> bool:
        return self.discipline == "delay"

    @property
    def is_load_dependent(self) -> bool:
        return self.speed is not None or self.servers.constant != 1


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
    # The station whose departures count as completions, and which of its moves if not all.
    reference: int | None
    reference_moves: tuple[Move, ...]

    @functools.cached_property
    def stations(self) -> frozenset[int]:
        routed = {move.origin.station for move in self.moves} - {SOURCE}
        return frozenset(routed | self.usage.keys())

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


@dataclass(frozen=True)
class Network:
    stations: tuple[Station, ...]
    classes: tuple[JobClass, ...]
    chains: tuple[Chain, ...]

    @property
    def moves(self) -> list[Move]:
        return [move for job_class in self.classes for move in job_class.moves]

    def quantities(self) -> Iterator[Quantity]:
        for station in self.stations:
            speeds = station.speed if isinstance(station.speed, tuple) else (station.speed,)
            yield from filter(None, (*station.service, station.servers, station.copies, *speeds))
        for job_class in self.classes:
            yield from filter(None, (job_class.population, job_class.arrival_rate, job_class.limit))
            yield from job_class.usage.values()
            yield from (move.probability for move in job_class.moves)
