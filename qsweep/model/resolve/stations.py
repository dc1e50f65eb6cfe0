"""Resolve a station."""

from qsweep.model import schema
from qsweep.model.errors import StudyError, unknown
from qsweep.model.network import JOBS, Admission, Distribution, Failures, Group, Station
from qsweep.model.quantities import Domain, Quantity, derived, require_sum_of_one
from qsweep.model.resolve.scope import Scope

DISCIPLINES = ("fcfs", "ps", "lcfs-pr", "delay", "random", "priority", "priority-preemptive")
# The keys of each type of distribution. `means` may stand for `rates`.
SHAPES = {
    "exponential": (),
    "fitted": ("scv",),
    "erlang": ("phases",),
    "erlang-mixture": ("phases", "probabilities"),
    "hyperexponential": ("probabilities", "rates"),
    "coxian": ("probabilities", "rates"),
    "deterministic": (),
    "lognormal": ("scv",),
}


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
    return Station(
        name=name,
        discipline=discipline,
        service=_service(scope, table, key),
        service_is_rate=table.service_rate is not None,
        servers=scope.quantity(table.servers, f"{key}.servers", Domain.COUNT),
        copies=scope.quantity(table.copies, f"{key}.copies", Domain.COUNT),
        speed=_speed(scope, table, f"{key}.speed"),
        priorities=_priorities(scope, table, discipline, f"{key}.priorities"),
        distribution=_distribution(scope, table.distribution, f"{key}.distribution"),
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
    for field in table.model_dump(exclude_defaults=True).keys() - allowed:
        raise StudyError("the submodel says how jobs are served; remove this key", f"{key}.{field}")
    return table.model_copy(update={"service_rate": 1})


def _service(scope: Scope, table: schema.Station, key: str) -> tuple[Quantity | None, ...]:
    if table.service_rate is not None:
        given, key, domain = table.service_rate, f"{key}.service_rate", Domain.POSITIVE
    elif table.service_time is not None:
        given, key, domain = table.service_time, f"{key}.service_time", Domain.NON_NEGATIVE
    else:
        return (None,) * len(scope.classes)
    if not isinstance(given, dict):
        return (scope.quantity(given, key, domain),) * len(scope.classes)
    for name in given:
        scope.job_class(name, f"{key}.{name}")
    return tuple(scope.optional(given.get(name), f"{key}.{name}", domain) for name in scope.classes)


def _speed(scope: Scope, table: schema.Station, key: str) -> Quantity | tuple[Quantity, ...] | None:
    state = () if isinstance(table.speed, list) else (JOBS,)
    speeds = scope.listed(table.speed, key, Domain.POSITIVE, state)
    if state and speeds and JOBS in speeds[0].expression.names:
        return speeds[0]
    return speeds or None


def _priorities(scope: Scope, table: schema.Station, discipline: str, key: str) -> tuple[int, ...]:
    if not discipline.startswith("priority"):
        if table.priorities is not None and discipline == table.discipline:
            raise StudyError('it needs discipline "priority" or "priority-preemptive"', key)
        return ()
    if not table.priorities or len(set(table.priorities)) < len(table.priorities):
        raise StudyError("list each class once, the highest first", key)
    return tuple(scope.job_class(name, key) for name in table.priorities)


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


def _distribution(scope: Scope, table: schema.Distribution | None, key: str) -> Distribution | None:
    if table is None:
        return None
    shape = scope.text(table.type)
    if shape not in SHAPES:
        raise unknown("distribution", shape, SHAPES, f"{key}.type")
    for field in ("scv", "phases", "probabilities", "rates"):
        given = getattr(table, field) is not None or (field == "rates" and table.means is not None)
        needed = field in SHAPES[shape]
        if (needed and not given) or (given and not needed and shape == table.type):
            keys = " and ".join(SHAPES[shape]).replace("rates", "rates or means") or "no other key"
            raise StudyError(f"the type {shape!r} takes {keys}", key)
    if shape == "exponential":
        return None

    means = scope.listed(table.means, f"{key}.means", Domain.POSITIVE)
    rates = scope.listed(table.rates, f"{key}.rates", Domain.POSITIVE) or tuple(
        derived(("Div", 1.0, mean.expression.tree), [mean], mean.key, mean.domain) for mean in means
    )
    phases = scope.listed(table.phases, f"{key}.phases", Domain.COUNT)
    chances = scope.listed(table.probabilities, f"{key}.probabilities", Domain.PROBABILITY)
    if shape == "erlang" and len(phases) > 1:
        raise StudyError('give one number, or use the type "erlang-mixture"', f"{key}.phases")
    if "probabilities" in SHAPES[shape]:
        wanted = len(phases) if shape == "erlang-mixture" else len(rates) - (shape == "coxian")
        if len(chances) != wanted:
            raise StudyError(f"give {wanted} of them, not {len(chances)}", f"{key}.probabilities")
        if shape != "coxian":
            require_sum_of_one(chances, f"{key}.probabilities")
    scv = scope.optional(table.scv, f"{key}.scv", Domain.POSITIVE)
    return Distribution(shape, key, scv, phases, chances, rates)
