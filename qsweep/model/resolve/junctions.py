"""Resolve what joins stations: dispatchers, forks and transfers."""

import graphlib
from collections.abc import Mapping

from qsweep.model import schema
from qsweep.model.errors import StudyError, unknown
from qsweep.model.expressions import jobs_at
from qsweep.model.network import JOBS, SERVICE_RATE, Dispatcher, Fork, Places, Transfer
from qsweep.model.quantities import Domain, Quantity
from qsweep.model.resolve.policy_tables import resolve_policy_table
from qsweep.model.resolve.scope import Scope

# The keys that each policy reads, with their defaults; `...` marks one that has to be given.
POLICY_KEYS: dict[str, dict[str, object]] = {
    "random": {"weights": 1},
    "proportional": {},
    "round-robin": {},
    "shortest-queue": {"random_ties": None},
    "power-of-d": {"d": 2, "by_speed": 0, "speed_bias": None, "random_ties": None},
    "join-idle-queue": {},
    "least-work": {},
    "max-ratio": {},
    "min-system-time": {},
    "max-throughput": {"arrival_rate": None},
    "overflow": {"thresholds": ...},
    "score": {"score": ..., "random_ties": None},
    "linear": {"slope": ..., "offsets": ..., "branches": None},
    "table": {"table": ...},
    "optimal": {"costs": None},
}
_DOMAINS = {
    "weights": Domain.NON_NEGATIVE,
    "d": Domain.COUNT,
    "by_speed": Domain.WHOLE,
    "speed_bias": Domain.FINITE,
    "arrival_rate": Domain.NON_NEGATIVE,
    "thresholds": Domain.NON_NEGATIVE,
    "score": Domain.FINITE,
    "slope": Domain.FINITE,
    "offsets": Domain.NON_NEGATIVE,
}


_SINGLE = ("d", "by_speed", "speed_bias", "slope", "arrival_rate")


def resolve_dispatchers(
    scope: Scope, tables: Mapping[str, schema.Dispatcher]
) -> tuple[Dispatcher, ...]:
    try:
        graphlib.TopologicalSorter({name: each.targets for name, each in tables.items()}).prepare()
    except graphlib.CycleError as error:
        raise StudyError(
            "a job could pass between dispatchers for ever; end the cycle at a station",
            f"dispatchers.{error.args[1][0]}.targets",
        ) from None
    reachable = len(scope.stations) + len(tables)
    return tuple(_dispatcher(scope, reachable, *each) for each in tables.items())


def resolve_fork(scope: Scope, places: Places, name: str, table: schema.Fork) -> Fork:
    key = f"forks.{name}.branches"
    reachable = len(places.stations) + len(places.dispatchers)
    listed = [[each] if isinstance(each, str) else each for each in table.branches or [[]]]
    paths = tuple(_targets(scope, each, reachable, key) for each in listed)
    needed = scope.optional(table.needed, f"forks.{name}.needed", Domain.COUNT)
    if needed and (needed.constant or 0) > len(paths):
        raise StudyError(f"there are only {len(paths)} branches; lower it", needed.key)
    for index in sorted(
        {at for path in paths for each in path for at in places.stations_behind(each)}
    ):
        if places.stations[index].admissions:
            raise StudyError(
                f"{places.stations[index].name!r} could reject one task of a job, which is not "
                "supported; remove its capacities and accept keys",
                key,
            )
    return Fork(name, paths, needed)


def resolve_transfer(scope: Scope, places: Places, name: str, table: schema.Transfer) -> Transfer:
    key = f"transfers.{name}"
    if len(table.between) != 2 or len(set(table.between)) != 2:
        raise StudyError("name two different stations", f"{key}.between")
    first, second = (scope.station(each, f"{key}.between") for each in table.between)
    for station in (places.stations[first], places.stations[second]):
        if station.copies.constant != 1 or station.is_delay:
            raise StudyError(
                f"{station.name!r} is not one queue; name stations without copies, and no delay",
                f"{key}.between",
            )
    return Transfer(
        name,
        (first, second),
        scope.quantity(table.rate, f"{key}.rate", Domain.NON_NEGATIVE),
        scope.quantity(table.gap, f"{key}.gap", Domain.COUNT),
    )


def _targets(scope: Scope, names: list[str], reachable: int, key: str) -> tuple[int, ...]:
    targets = tuple(scope.place(name, key) for name in names)
    if not targets or max(targets) >= reachable:
        raise StudyError("list one or more stations or dispatchers", key)
    return targets


def _dispatcher(scope: Scope, reachable: int, name: str, table: schema.Dispatcher) -> Dispatcher:
    key = f"dispatchers.{name}"
    policy = scope.text(table.policy)
    if policy not in POLICY_KEYS:
        raise unknown("policy", policy, POLICY_KEYS, f"{key}.policy")
    targets = _targets(scope, table.targets, reachable, f"{key}.targets")
    if len(set(targets)) < len(targets):
        raise StudyError("a target is listed twice; keep one", f"{key}.targets")

    given = {field: value for field, value in table if value is not None}
    # Where the policy is a parameter, the keys of every policy stand side by side.
    if policy == table.policy:
        for field in given.keys() - {"targets", "policy", "refresh", *POLICY_KEYS[policy]}:
            raise StudyError(f"the policy {policy!r} does not read it; remove it", f"{key}.{field}")
    read = {field: given.get(field, default) for field, default in POLICY_KEYS[policy].items()}
    for field in (field for field, value in read.items() if value is ...):
        raise StudyError(f"the policy {policy!r} needs this key; add it", f"{key}.{field}")

    branches = None
    if read.get("branches") is not None and table.branches is not None:
        if len(table.branches) != len(targets):
            raise StudyError("give a list of stations for each target", f"{key}.branches")
        branches = tuple(
            frozenset(scope.station(each, f"{key}.branches") for each in branch)
            for branch in table.branches
        )
    costs = {"costs": _costs(scope, table, f"{key}.costs")} if read.get("costs") else {}
    rows: dict[tuple[int, ...], int] = {}
    is_partial = False
    if "table" in read:
        rows, is_partial = resolve_policy_table(read["table"], table.targets, f"{key}.table")
    return Dispatcher(
        name,
        targets,
        policy,
        settings={
            field: _setting(scope, field, value, len(targets), f"{key}.{field}")
            for field, value in read.items()
            if field in _DOMAINS and value is not None
        }
        | costs,
        branches=branches,
        table=rows,
        table_is_partial=is_partial,
        refresh=scope.optional(table.refresh, f"{key}.refresh", Domain.NON_NEGATIVE),
        has_random_ties=bool(read.get("random_ties")),
    )


def _costs(scope: Scope, table: schema.Dispatcher, key: str) -> tuple[Quantity, ...]:
    """By station, and within that by class."""
    given = table.costs or {}
    for station, cost in given.items():
        scope.station(station, key)
        for name in cost if isinstance(cost, dict) else ():
            scope.job_class(name, f"{key}.{station}")
    return tuple(
        scope.quantity(
            cost.get(name, 0) if isinstance(cost := given.get(station, 0), dict) else cost,
            f"{key}.{station}",
            Domain.NON_NEGATIVE,
        )
        for station in scope.stations
        for name in scope.classes
    )


def _setting(
    scope: Scope, field: str, value: object, targets: int, key: str
) -> tuple[Quantity, ...]:
    state = [jobs_at(name) for name in scope.stations] if field in ("weights", "score") else []
    state += [JOBS, SERVICE_RATE] if field == "score" else []
    found = scope.listed(value, key, _DOMAINS[field], state)
    if not isinstance(value, list):
        return found if field in _SINGLE else found * targets
    if field == "thresholds" and len(found) == targets - 1:
        # The last target takes what is left, so it needs none.
        return (*found, found[-1])
    if len(found) != targets:
        raise StudyError(f"give one for each of the {targets} targets, not {len(found)}", key)
    return found
