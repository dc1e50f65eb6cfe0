"""Resolve a station."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Mapping

from qsweep.model import schema
from qsweep.model.errors import StudyError, unknown
from qsweep.model.network import (
    BATCH_SIZE,
    JOBS,
    SHARED_DISCIPLINES,
    Admission,
    Batching,
    Distribution,
    Failures,
    Group,
    Station,
)
from qsweep.model.quantities import Domain, Quantity, derived, substituted
from qsweep.model.resolve.distributions import resolve_distribution
from qsweep.model.resolve.scope import Scope, Source

DISCIPLINES = (
    *("fcfs", "ps", "lcfs-pr", "delay", "random", "priority", "priority-preemptive"),
    *("lcfs", "dps", "sjf", "srpt"),
)
WHEN_FULL = ("repeat", "drop", "block")


def resolve_station(scope: Scope, name: str, table: schema.Station) -> Station:
    key = f"stations.{name}"
    if table.submodel is not None:
        table = _flow_equivalent(scope, table, key)
    discipline = scope.text(table.discipline)
    if discipline not in DISCIPLINES:
        raise unknown("discipline", discipline, DISCIPLINES, f"{key}.discipline")
    if discipline == "delay":
        for field, default in (("servers", 1), ("speed", None), ("failure_rate", None)):
            if getattr(table, field) != default:
                raise StudyError(
                    'a delay station serves all its jobs at once; remove this key, or use "ps"',
                    f"{key}.{field}",
                )
    failures = None
    if table.failure_rate is not None and table.repair_rate is not None:
        failures = Failures(
            scope.quantity(table.failure_rate, f"{key}.failure_rate", Domain.NON_NEGATIVE),
            scope.quantity(table.repair_rate, f"{key}.repair_rate", Domain.POSITIVE),
            table.fails_idle,
            scope.optional(table.repairers, f"{key}.repairers", Domain.COUNT),
        )
    kinds = _server_kinds(scope, table, discipline, key)
    shapes = _class_distributions(scope, table, f"{key}.distribution")
    shape = None
    if not isinstance(table.distribution, dict):
        shape = resolve_distribution(scope, table.distribution, f"{key}.distribution")
    batch = _batch(scope, table, discipline, key)
    service = _for_full_batch(batch) if batch else _service(scope, table, key)
    if table.service_time is None and table.service_rate is None:
        service = tuple(map(_measured_mean, shapes or [shape] * len(service)))
        batch = batch and dataclasses.replace(batch, service=service)
    servers = sum(count for _, count in kinds) or table.servers
    patience_key = f"{key}.patience_distribution"
    patience_shape = resolve_distribution(scope, table.patience_distribution, patience_key)
    if patience_shape and patience_shape.restarts:
        raise StudyError('each job has its own patience; use "phase-type" for "map"', patience_key)
    levels = _priorities(scope, table, discipline, f"{key}.priorities")
    if table.copies != 1 and any(each and each.restarts for each in (shape, *shapes)):
        raise StudyError(
            'copies cannot share the phase of a "map"; list them as stations', f"{key}.copies"
        )
    return Station(
        name=name,
        discipline=discipline,
        service=service,
        service_is_rate=table.service_rate is not None,
        servers=scope.quantity(servers, f"{key}.servers", Domain.COUNT),
        copies=scope.quantity(table.copies, f"{key}.copies", Domain.COUNT),
        speed=_speed(scope, table, f"{key}.speed"),
        priorities=tuple(levels),
        priority_levels=tuple(levels.values()),
        distribution=shape,
        admissions=_admissions(scope, table, key),
        failures=failures,
        class_speeds=tuple(
            (
                scope.job_class(each, entry := f"{key}.class_speed.{each}"),
                scope.quantity(source, entry, Domain.POSITIVE, [JOBS]),
            )
            for each, source in table.class_speed.items()
        ),
        submodel=table.submodel,
        class_distributions=shapes,
        patience=_patience(scope, table, discipline, f"{key}.patience"),
        weights=_weights(scope, table, discipline, f"{key}.weights"),
        patience_distribution=patience_shape,
        when_full=_when_full(scope, table, f"{key}.when_full"),
        batch=batch,
        server_kinds=kinds,
    )


def resolve_group(scope: Scope, name: str, table: schema.Group) -> Group:
    key = f"groups.{name}"
    stations = frozenset(scope.station(each, f"{key}.stations") for each in table.stations)
    if not stations:
        raise StudyError("list one or more stations", f"{key}.stations")
    return Group(
        name, stations, scope.quantity(table.speed, f"{key}.speed", Domain.POSITIVE, [JOBS])
    )


def _flow_equivalent(scope: Scope, table: schema.Station, key: str) -> schema.Station:
    if table.submodel not in scope.submodels:
        raise unknown("submodel", table.submodel, scope.submodels, f"{key}.submodel")
    allowed = {"submodel", "copies", "capacity", "class_capacity", "accept", "class_accept"}
    for field in table.model_dump(exclude_defaults=True).keys() - allowed - {"when_full"}:
        raise StudyError("the submodel says how jobs are served; remove this key", f"{key}.{field}")
    return table.model_copy(update={"service_rate": 1})


def _service(
    scope: Scope, table: schema.Station, key: str, state: Collection[str] = ()
) -> tuple[Quantity | None, ...]:
    if table.service_rate is not None:
        return _by_class(scope, table.service_rate, f"{key}.service_rate", Domain.POSITIVE, state)
    return _by_class(scope, table.service_time, f"{key}.service_time", Domain.NON_NEGATIVE, state)


def _by_class(
    scope: Scope,
    given: Source | Mapping[str, Source] | None,
    key: str,
    domain: Domain,
    state: Collection[str] = (),
) -> tuple[Quantity | None, ...]:
    if not isinstance(given, Mapping):
        return (scope.optional(given, key, domain, state),) * len(scope.classes)
    for name in given:
        scope.job_class(name, f"{key}.{name}")
    return tuple(
        scope.optional(given.get(name), f"{key}.{name}", domain, state) for name in scope.classes
    )


def _measured_mean(shape: Distribution | None) -> Quantity | None:
    if shape is None or shape.measured is None:
        return None
    return derived(shape.measured.mean, [], f"{shape.key}.times", Domain.POSITIVE)


def _class_distributions(
    scope: Scope, table: schema.Station, key: str
) -> tuple[Distribution | None, ...]:
    if not isinstance(given := table.distribution, dict):
        return ()
    for name in given:
        scope.job_class(name, f"{key}.{name}")
    return tuple(
        resolve_distribution(scope, given.get(name), f"{key}.{name}") for name in scope.classes
    )


def _patience(
    scope: Scope, table: schema.Station, discipline: str, key: str
) -> tuple[Quantity | None, ...]:
    found = _by_class(scope, table.patience, key, Domain.POSITIVE)
    if any(found) and discipline in SHARED_DISCIPLINES and discipline == table.discipline:
        raise StudyError(
            f"no job waits at a {discipline} station; remove it, or give the class a timeout", key
        )
    return found if any(found) and discipline not in SHARED_DISCIPLINES else ()


def _weights(
    scope: Scope, table: schema.Station, discipline: str, key: str
) -> tuple[Quantity | None, ...]:
    if discipline != "dps":
        if table.weights is not None and discipline == table.discipline:
            raise StudyError('only "dps" reads it; set that discipline, or remove it', key)
        return ()
    if not table.weights:
        raise StudyError('"dps" needs a weight for each class; add this key', key)
    return _by_class(scope, table.weights, key, Domain.POSITIVE)


def _when_full(scope: Scope, table: schema.Station, key: str) -> str:
    if (rule := scope.text(table.when_full)) not in WHEN_FULL:
        raise unknown("rule", rule, WHEN_FULL, key)
    by_chance = table.accept is not None or table.class_accept
    if rule != "repeat" and table.capacity is None and not (table.class_capacity or by_chance):
        raise StudyError("the station is never full; add a capacity, or remove this key", key)
    if rule == "block" and by_chance:
        raise StudyError(
            'a job that accept turns away has no room to wait for; use "drop" or "repeat"', key
        )
    return rule


def _server_kinds(
    scope: Scope, table: schema.Station, discipline: str, key: str
) -> tuple[tuple[Quantity, int], ...]:
    speeds = scope.listed(table.server_speeds, f"{key}.server_speeds", Domain.POSITIVE)
    if speeds and discipline in SHARED_DISCIPLINES:
        raise StudyError(
            f'at a {discipline} station no job has a server of its own; remove it, or use "fcfs"',
            f"{key}.server_speeds",
        )
    if speeds and table.servers not in (1, len(speeds)):
        raise StudyError("server_speeds has an entry for each server; remove it", f"{key}.servers")
    alike = defaultdict(list)
    for each in speeds:
        alike[each.expression].append(each)
    return tuple((each[0], len(each)) for each in alike.values())


def _batch(scope: Scope, table: schema.Station, discipline: str, key: str) -> Batching | None:
    if table.batch is None:
        return None
    if discipline not in ("fcfs", "lcfs", "random", "priority"):
        raise StudyError(
            f'{discipline!r} treats each job by itself; use "fcfs", "lcfs", "random" or "priority"',
            f"{key}.batch",
        )
    fewest = scope.quantity(table.batch.min, f"{key}.batch.min", Domain.COUNT)
    most = scope.quantity(table.batch.max, f"{key}.batch.max", Domain.COUNT)
    if (fewest.constant or 0) > (most.constant or math.inf):
        raise StudyError("it is above max; lower it", fewest.key)
    linger = scope.optional(table.batch.linger, f"{key}.batch.linger", Domain.NON_NEGATIVE)
    return Batching(fewest, most, linger, _service(scope, table, key, [BATCH_SIZE]))


def _for_full_batch(batch: Batching) -> tuple[Quantity | None, ...]:
    return tuple(each and substituted(each, BATCH_SIZE, batch.most) for each in batch.service)


def _speed(scope: Scope, table: schema.Station, key: str) -> Quantity | tuple[Quantity, ...] | None:
    state = () if isinstance(table.speed, list) else (JOBS,)
    speeds = scope.listed(table.speed, key, Domain.POSITIVE, state)
    if state and speeds and JOBS in speeds[0].expression.names:
        return speeds[0]
    return speeds or None


def _priorities(scope: Scope, table: schema.Station, discipline: str, key: str) -> dict[int, int]:
    """The level of each class, the highest first."""
    if not discipline.startswith("priority"):
        if table.priorities is not None and discipline == table.discipline:
            raise StudyError('it needs discipline "priority" or "priority-preemptive"', key)
        return {}
    listed = [
        (name, level)
        for level, each in enumerate(table.priorities or ())
        for name in ([each] if isinstance(each, str) else each)
    ]
    if not listed or len(dict(listed)) < len(listed):
        raise StudyError("list each class once, the highest first", key)
    return {scope.job_class(name, key): level for name, level in listed}


def _admissions(scope: Scope, table: schema.Station, key: str) -> tuple[Admission, ...]:
    admissions = [
        Admission(
            None,
            scope.optional(table.capacity, f"{key}.capacity", Domain.WHOLE),
            scope.optional(table.accept, f"{key}.accept", Domain.PROBABILITY, [JOBS]),
        )
    ]
    for name in table.class_capacity | table.class_accept:
        capacity, accept = f"{key}.class_capacity.{name}", f"{key}.class_accept.{name}"
        admissions.append(
            Admission(
                scope.job_class(name, capacity if name in table.class_capacity else accept),
                scope.optional(table.class_capacity.get(name), capacity, Domain.WHOLE),
                scope.optional(table.class_accept.get(name), accept, Domain.PROBABILITY, [JOBS]),
            )
        )
    return tuple(each for each in admissions if each.capacity or each.accept)
