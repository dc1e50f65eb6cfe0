"""Resolve a class: its jobs, its routing and its reference."""

from collections.abc import Mapping

from qsweep.model import schema
from qsweep.model.errors import StudyError
from qsweep.model.network import (
    ATTEMPT,
    JOBS,
    SINK,
    SOURCE,
    Bursts,
    Client,
    Dispatcher,
    JobClass,
    Move,
    Node,
    Places,
)
from qsweep.model.quantities import Domain, checked, derived, require_sum_of_one
from qsweep.model.resolve.distributions import resolve_distribution
from qsweep.model.resolve.scope import ANY, Scope, Source

MOST_RETRIES = 10_000


def resolve_class(scope: Scope, places: Places, name: str, table: schema.JobClass) -> JobClass:
    key, own = f"classes.{name}", scope.classes[name]
    usage = {}
    for station, source in (table.visits or table.demands or {}).items():
        entry = f"{key}.{'visits' if table.visits else 'demands'}.{station}"
        index = scope.station(station, entry)
        if (found := scope.quantity(source, entry, Domain.NON_NEGATIVE)).constant != 0:
            usage[index] = found
    moves = tuple(
        move
        for origin, row in (table.routing or {}).items()
        for move in _row(scope, places, own, origin, row, table, f"{key}.routing.{origin}")
    )
    reference, reference_moves = _reference(scope, places, own, table, moves, f"{key}.reference")
    job_class = JobClass(
        name=name,
        population=scope.optional(table.population, f"{key}.population", Domain.WHOLE),
        arrival_rate=scope.optional(
            table.arrival_rate, f"{key}.arrival_rate", Domain.NON_NEGATIVE, [JOBS]
        ),
        limit=scope.optional(table.limit, f"{key}.limit", Domain.WHOLE),
        moves=moves,
        usage=usage,
        usage_is_demand=table.demands is not None,
        reference=reference,
        reference_moves=reference_moves,
        stations=frozenset(usage).union(
            *(places.stations_behind(m.origin.place) for m in moves if m.origin.place != SOURCE)
        ),
        arrival_distribution=resolve_distribution(
            scope, table.arrival_distribution, f"{key}.arrival_distribution"
        ),
        arrival_batch=None
        if table.arrival_batch == 1
        else scope.quantity(table.arrival_batch, f"{key}.arrival_batch", Domain.COUNT),
        bursts=_bursts(scope, table.bursts, f"{key}.bursts") if table.bursts else None,
        client=_client(scope, table, key),
    )
    _check_visits(places, job_class, own)
    return job_class


def _bursts(scope: Scope, table: schema.Bursts, key: str) -> Bursts:
    parts = (
        scope.quantity(table.peak, f"{key}.peak", Domain.NON_NEGATIVE),
        scope.quantity(table.share, f"{key}.share", Domain.PROBABILITY),
        scope.quantity(table.duration, f"{key}.duration", Domain.POSITIVE),
    )
    peak, share, duration = (each.expression.tree for each in parts)
    rest, left = ("Sub", 1.0, share), ("Sub", 1.0, ("Mult", peak, share))
    # Where the bursts bring all jobs, rounding must not make the rate between them negative.
    jobs_between = ("where", ("Lt", ("abs", left), 1e-12), 0.0, left)
    between = derived(
        ("Div", jobs_between, rest), parts[:2], f"the rate between {key}", Domain.NON_NEGATIVE
    )
    checked(between, "no rate between the bursts keeps the mean; make peak * share at most 1", key)
    starting = ("Div", share, ("Mult", duration, rest))
    return Bursts(
        (between, parts[0]),
        (
            derived(starting, parts[1:], f"the rate of {key}", Domain.NON_NEGATIVE),
            derived(("Div", 1.0, duration), parts[2:], parts[2].key, Domain.POSITIVE),
        ),
    )


def _client(scope: Scope, table: schema.JobClass, key: str) -> Client | None:
    if table.timeout is None and table.retries == 0:
        return None
    retries = scope.quantity(table.retries, f"{key}.retries", Domain.WHOLE)
    if (retries.constant or 0) > MOST_RETRIES:
        raise StudyError(f"the limit is {MOST_RETRIES:,}; use fewer", retries.key)
    return Client(
        scope.optional(table.timeout, f"{key}.timeout", Domain.POSITIVE),
        retries,
        scope.quantity(table.backoff, f"{key}.backoff", Domain.NON_NEGATIVE, [ATTEMPT]),
        table.cancel,
    )


def _check_visits(places: Places, job_class: JobClass, own: int) -> None:
    for station in (places.stations[index] for index in sorted(job_class.stations)):
        if station.service[own] is None and not job_class.usage_is_demand:
            raise StudyError(
                f"class {job_class.name!r} visits it but has no service time there; "
                "add service_time or service_rate",
                f"stations.{station.name}",
            )
        if station.weights and station.weights[own] is None:
            raise StudyError(
                f"class {job_class.name!r} visits the station; add its weight",
                f"stations.{station.name}.weights",
            )
        if station.priorities and own not in station.priorities:
            raise StudyError(
                f"class {job_class.name!r} visits the station; add it to the list",
                f"stations.{station.name}.priorities",
            )


def _row(
    scope: Scope,
    places: Places,
    own: int,
    origin: str,
    row: Mapping[str, Source],
    table: schema.JobClass,
    key: str,
) -> list[Move]:
    start = SOURCE if origin == "source" else scope.place(origin, key)
    if start != SOURCE and isinstance(places.place(start), Dispatcher):
        raise StudyError("a dispatcher sends jobs to its targets; remove this row", key)
    moves = [
        Move(
            Node(start, own),
            _target(scope, target, own, f"{key}.{target}"),
            scope.quantity(source, f"{key}.{target}", Domain.PROBABILITY),
            key,
        )
        for target, source in row.items()
    ]
    if table.population is not None and (start == SOURCE or "sink" in row):
        raise StudyError(
            "a closed class has no source or sink; route its jobs back to a station, "
            "or give the class an arrival_rate in place of its population",
            key,
        )
    require_sum_of_one([move.probability for move in moves], key)
    return [move for move in moves if move.probability.constant != 0]


def _target(scope: Scope, target: str, own: int, key: str) -> Node:
    if target == "sink":
        return Node(SINK, own)
    place, switches, job_class = target.partition(":")
    return Node(scope.place(place, key), scope.job_class(job_class, key) if switches else own)


def _reference(
    scope: Scope,
    places: Places,
    own: int,
    table: schema.JobClass,
    moves: tuple[Move, ...],
    key: str,
) -> tuple[int | None, tuple[Move, ...]]:
    if table.reference is None:
        routed_and_closed = moves and table.population is not None
        return (moves[0].origin.place if routed_and_closed else None), ()
    if isinstance(table.reference, str):
        return _visited(scope, places, table, moves, scope.text(table.reference), key), ()
    origin, target = map(scope.text, table.reference)
    if (name := _passed(scope, places, moves, origin, target, key)) is not None:
        if name in ("source", "sink") and table.population is None:
            return _reference(
                scope, places, own, table.model_copy(update={"reference": None}), moves, key
            )
        place = _visited(scope, places, table, moves, name, key)
        return place, tuple(move for move in moves if move.origin.place == place)
    end = _target(scope, target, own, key)
    if origin == ANY:
        origins = {move.origin.place for move in moves if move.target == end}
        if len(origins) != 1:
            raise StudyError(f"name the one station from which jobs go to {target!r}", key)
        (start,) = origins
    else:
        start = SOURCE if origin == "source" else scope.place(origin, key)
    matching = tuple(
        move
        for move in moves
        if move.origin.place == start
        and (move.target == end if ":" in target else move.target.place == end.place)
    )
    if not matching:
        raise StudyError(
            f"the class's routing has no move from {origin!r} to {target!r}; name one it has", key
        )
    return start, matching


def _visited(
    scope: Scope,
    places: Places,
    table: schema.JobClass,
    moves: tuple[Move, ...],
    name: str,
    key: str,
) -> int:
    place = scope.place(name, key)
    branch = any(
        place in places.stations_behind(move.origin.place)
        for move in moves
        if move.origin.place != SOURCE
    )
    passed = any(move.target.place == place for move in moves)
    if not (branch or passed or name in (table.routing or table.visits or table.demands or {})):
        raise StudyError(f"the class has no entry for {name!r}; name a station that it has", key)
    return place


def _passed(
    scope: Scope, places: Places, moves: tuple[Move, ...], origin: str, target: str, key: str
) -> str | None:
    """The place that jobs pass exactly as often as they make this move, if the move says so."""
    any_origin, any_target = (each == ANY and ANY not in scope.places for each in (origin, target))
    if any_origin and any_target:
        raise StudyError('name one end of the move, as in ["*", "cpu"]', key)
    if any_target:
        return origin
    if ":" in target or any(scope.places.get(target) in each.between for each in places.transfers):
        return None
    routes = [
        each for move in moves for each in places.routes(move.origin.place, move.target.place)
    ]
    before = {
        each[at - 1]
        for each in routes
        for at in range(1, len(each))
        if each[at] == scope.places.get(target)
    }
    is_dispatched = before == {scope.places.get(origin)} and isinstance(
        places.place(min(before)), Dispatcher
    )
    return target if any_origin or is_dispatched else None
