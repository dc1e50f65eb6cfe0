"""From a study to its network, refusing whatever does not fit together."""

from collections.abc import Mapping

from qsweep.model import schema
from qsweep.model.chains import ROW_SUM_SLACK, find_chains
from qsweep.model.errors import StudyError, unknown
from qsweep.model.fields import not_supported
from qsweep.model.network import JOBS, SINK, SOURCE, JobClass, Move, Network, Node, Station
from qsweep.model.parameters import Parameters, text
from qsweep.model.quantities import Domain, Quantity, quantity

_DISCIPLINES = ("fcfs", "ps", "lcfs-pr", "delay", "random")
_RESERVED_DISCIPLINES = ("priority", "priority-preemptive")


def resolve(study: schema.Study, texts: Mapping[str, str] | None = None) -> Network:
    """The network, with `texts` in place of the study's own text parameters."""
    resolver = _Resolver(study, texts or {})
    stations = tuple(resolver.station(name, table) for name, table in study.stations.items())
    classes = tuple(resolver.job_class(name, table) for name, table in study.classes.items())
    for index, job_class in enumerate(classes):
        for station in (stations[each] for each in sorted(job_class.stations)):
            # A demand alone will do, unless the station has times for other classes only.
            if station.service[index] is None and not job_class.usage_is_demand:
                raise StudyError(
                    f"class {job_class.name!r} visits it but has no service time there; "
                    "add service_time or service_rate",
                    f"stations.{station.name}",
                )
    return Network(stations, classes, find_chains(stations, classes))


class _Resolver:
    def __init__(self, study: schema.Study, texts: Mapping[str, str]) -> None:
        parameters = Parameters(study)
        self.numbers = parameters.numbers
        self.texts = {**parameters.texts, **texts}
        self.stations = {name: index for index, name in enumerate(study.stations)}
        self.classes = {name: index for index, name in enumerate(study.classes)}
        for table, names in (("stations", self.stations), ("classes", self.classes)):
            for name in names:
                if not name.strip() or ":" in name or name.startswith("$"):
                    raise StudyError(
                        "a name cannot be empty, hold a colon or start with $; rename it",
                        f"{table}.{name}",
                    )
        for name in self.stations.keys() & {"source", "sink"}:
            raise StudyError(
                "routing uses this name for the outside; rename it", f"stations.{name}"
            )

    def quantity(self, source: float | str, key: str, domain: Domain) -> Quantity:
        return quantity(source, key, domain, self.numbers)

    def optional(self, source: float | str | None, key: str, domain: Domain) -> Quantity | None:
        return None if source is None else self.quantity(source, key, domain)

    def in_jobs(self, source: float | str, key: str, domain: Domain) -> Quantity:
        found = quantity(source, key, domain, self.numbers | {JOBS})
        if JOBS in self.numbers and JOBS in found.expression.names:
            raise StudyError(f"here {JOBS} is the number of jobs; rename parameter {JOBS!r}", key)
        return found

    def station_index(self, name: str, key: str) -> int:
        if name not in self.stations:
            raise unknown("station", name, self.stations, key)
        return self.stations[name]

    def class_index(self, name: str, key: str) -> int:
        if name not in self.classes:
            raise unknown("class", name, self.classes, key)
        return self.classes[name]

    def station(self, name: str, table: schema.Station) -> Station:
        key = f"stations.{name}"
        discipline = text(table.discipline, self.texts)
        if discipline in _RESERVED_DISCIPLINES:
            raise not_supported(f"the discipline {discipline!r}", f"{key}.discipline")
        if discipline not in _DISCIPLINES:
            raise unknown("discipline", discipline, _DISCIPLINES, f"{key}.discipline")
        if discipline == "delay" and (table.servers != 1 or table.speed is not None):
            raise StudyError(
                'a delay station serves all its jobs at once; remove this key, or use "ps"',
                f"{key}.{'servers' if table.servers != 1 else 'speed'}",
            )
        speed: Quantity | tuple[Quantity, ...] | None = None
        if isinstance(table.speed, list):
            speed = tuple(
                self.quantity(entry, f"{key}.speed.{index}", Domain.POSITIVE)
                for index, entry in enumerate(table.speed)
            )
        elif table.speed is not None:
            speed = self.in_jobs(table.speed, f"{key}.speed", Domain.POSITIVE)
            if JOBS not in speed.expression.names:
                speed = (speed,)
        return Station(
            name=name,
            discipline=discipline,
            service=self.service(table, key),
            service_is_rate=table.service_rate is not None,
            servers=self.quantity(table.servers, f"{key}.servers", Domain.COUNT),
            copies=self.quantity(table.copies, f"{key}.copies", Domain.COUNT),
            speed=speed,
        )

    def service(self, table: schema.Station, key: str) -> tuple[Quantity | None, ...]:
        if table.service_rate is not None:
            given, key, domain = table.service_rate, f"{key}.service_rate", Domain.POSITIVE
        elif table.service_time is not None:
            given, key, domain = table.service_time, f"{key}.service_time", Domain.NON_NEGATIVE
        else:
            return (None,) * len(self.classes)
        if not isinstance(given, dict):
            return (self.quantity(given, key, domain),) * len(self.classes)
        for name in given:
            self.class_index(name, f"{key}.{name}")
        return tuple(
            self.optional(given.get(name), f"{key}.{name}", domain) for name in self.classes
        )

    def job_class(self, name: str, table: schema.JobClass) -> JobClass:
        key = f"classes.{name}"
        arrival_rate = None
        if table.arrival_rate is not None:
            arrival_rate = self.in_jobs(
                table.arrival_rate, f"{key}.arrival_rate", Domain.NON_NEGATIVE
            )
        usage = {}
        for station, source in (table.visits or table.demands or {}).items():
            entry = f"{key}.{'visits' if table.visits else 'demands'}.{station}"
            index = self.station_index(station, entry)
            if (found := self.quantity(source, entry, Domain.NON_NEGATIVE)).constant != 0:
                usage[index] = found
        moves = tuple(
            move
            for origin, row in (table.routing or {}).items()
            for move in self.row(name, origin, row, is_open=arrival_rate is not None)
        )
        reference, reference_moves = self.reference(name, table, moves)
        return JobClass(
            name=name,
            population=self.optional(table.population, f"{key}.population", Domain.WHOLE),
            arrival_rate=arrival_rate,
            limit=self.optional(table.limit, f"{key}.limit", Domain.WHOLE),
            moves=moves,
            usage=usage,
            usage_is_demand=table.demands is not None,
            reference=reference,
            reference_moves=reference_moves,
        )

    def row(
        self, job_class: str, origin: str, row: Mapping[str, float | str], is_open: bool
    ) -> list[Move]:
        key = f"classes.{job_class}.routing.{origin}"
        own = self.classes[job_class]
        start = Node(SOURCE if origin == "source" else self.station_index(origin, key), own)
        moves = [
            Move(
                start,
                self.target(target, own, f"{key}.{target}"),
                self.quantity(source, f"{key}.{target}", Domain.PROBABILITY),
                key,
            )
            for target, source in row.items()
        ]
        if not is_open and (origin == "source" or any(m.target.station == SINK for m in moves)):
            raise StudyError(
                "a closed class has no source or sink; route its jobs back to a station, "
                "or give the class an arrival_rate in place of its population",
                key,
            )
        constants = [move.probability.constant for move in moves]
        if None not in constants and abs(sum(filter(None, constants)) - 1) > ROW_SUM_SLACK:
            raise StudyError(
                f"the probabilities sum to {sum(filter(None, constants)):.10g}; make them sum to 1",
                key,
            )
        return [move for move in moves if move.probability.constant != 0]

    def target(self, target: str, own_class: int, key: str) -> Node:
        if target == "sink":
            return Node(SINK, own_class)
        station, switches, job_class = target.partition(":")
        return Node(
            self.station_index(station, key),
            self.class_index(job_class, key) if switches else own_class,
        )

    def reference(
        self, name: str, table: schema.JobClass, moves: tuple[Move, ...]
    ) -> tuple[int | None, tuple[Move, ...]]:
        key = f"classes.{name}.reference"
        if table.reference is None:
            routed_and_closed = moves and table.population is not None
            return (moves[0].origin.station if routed_and_closed else None), ()
        if isinstance(table.reference, str):
            station = text(table.reference, self.texts)
            index = self.station_index(station, key)
            if station not in (table.routing or table.visits or table.demands or {}):
                raise StudyError(f"the class never visits {station!r}; name one that it does", key)
            return index, ()
        origin, target = (text(end, self.texts) for end in table.reference)
        start = SOURCE if origin == "source" else self.station_index(origin, key)
        end = self.target(target, self.classes[name], key)
        matching = tuple(
            move
            for move in moves
            if move.origin.station == start
            and (move.target == end if ":" in target else move.target.station == end.station)
        )
        if not matching:
            raise StudyError(
                f"the class's routing has no move from {origin!r} to {target!r}; name one it has",
                key,
            )
        return start, matching
