"""The variables of a result."""

import math
from typing import NamedTuple

from qsweep.model.errors import StudyError, unknown
from qsweep.model.schema import Study

RESULT_FORMAT = 1


class Metric(NamedTuple):
    dimensions: tuple[str, ...]
    description: str
    # Its value in a network that lacks what it measures.
    neutral: float = 0.0
    # If it is a text, the values that its numbers stand for.
    choices: tuple[str, ...] = ()


_BY_STATION = ("station", "job_class")
OPTIMALITY_GAP = "optimality_gap"
METRICS = {
    "throughput": Metric(_BY_STATION, "departures per unit time"),
    "queue_length": Metric(_BY_STATION, "mean jobs, waiting or in service"),
    "utilization": Metric(_BY_STATION, "mean busy share of the servers"),
    "residence_time": Metric(_BY_STATION, "time at the station per completed job"),
    "system_throughput": Metric(("job_class",), "completed jobs per unit time"),
    "response_time": Metric(("job_class",), "mean response time"),
    "loss_rate": Metric(("job_class",), "arrivals turned away per unit time"),
    "availability": Metric(("station",), "mean share of the servers that are up", 1.0),
    "rejection_probability": Metric(_BY_STATION, "share of the jobs sent there that are rejected"),
    "useful_utilization": Metric(_BY_STATION, "utilization by services that end in a departure"),
    "repeated_utilization": Metric(_BY_STATION, "utilization by services that have to be repeated"),
    OPTIMALITY_GAP: Metric((), "bound on the relative excess over the least cost", math.nan),
}
WAITING_METRICS = {
    "waiting_time": Metric(_BY_STATION, "mean time until service starts or the job abandons"),
    "wait_probability": Metric(_BY_STATION, "share of the visits that cannot start at once"),
    "service_level": Metric((*_BY_STATION, "wait"), "share of the visits that start in time", 1.0),
    "waiting_quantile": Metric(
        (*_BY_STATION, "quantile"), "quantile of the waits of served visits"
    ),
}
OUTCOMES = {
    "abandonment_rate": Metric(_BY_STATION, "jobs per unit time that give up waiting"),
    "drop_rate": Metric(_BY_STATION, "jobs per unit time that are dropped on reaching it"),
    "goodput": Metric(("job_class",), "jobs per unit time that finish in time"),
}
_BY_POOL = ("resource", "job_class")
POOL_METRICS = {
    "pool_utilization": Metric(("resource",), "mean share of the pool that is held"),
    "pool_queue_length": Metric(_BY_POOL, "mean jobs that wait at the entrance"),
    "pool_waiting_time": Metric(_BY_POOL, "mean wait at the entrance"),
    "pool_wait_probability": Metric(_BY_POOL, "share of the jobs let in that wait at the entrance"),
}
DISTRIBUTIONS = {
    "queue_distribution": Metric(("station", "jobs"), "chance of this many jobs"),
    "queue_at_least": Metric(("station", "jobs"), "chance of this many jobs or more"),
    "joint_busy": Metric(("station", "other_station"), "chance that both stations hold a job"),
}
PASSAGE_METRICS = {
    "passage_cdf": Metric(("passage", "time"), "chance that the passage takes at most this time"),
    "passage_tail": Metric(("passage", "time"), "chance that the passage takes longer"),
    "passage_density": Metric(("passage", "time"), "density of the passage time"),
    "passage_quantile": Metric(("passage", "quantile"), "quantile of the passage time"),
    "passage_mean": Metric(("passage",), "mean passage time"),
    "passage_variance": Metric(("passage",), "variance of the passage time"),
    "passage_moment": Metric(("passage", "moment"), "mean power of the passage time"),
    "passage_laplace": Metric(("passage", "laplace"), "Laplace transform of the passage time"),
}
# The dimensions that are numbers, each with the key of `report` that lists them.
REPORT_KEYS = {
    "time": "times",
    "quantile": "quantiles",
    "moment": "moments",
    "laplace": "laplace",
    "wait": "waits",
}
# Not asked for: a solver adds it when it truncates or samples.
ERROR_ESTIMATE = "error_estimate"
_ON_REQUEST = WAITING_METRICS | OUTCOMES | POOL_METRICS
OFFERED = METRICS | _ON_REQUEST | DISTRIBUTIONS | PASSAGE_METRICS
DERIVATIVES = {
    f"{name}_{kind}": Metric((*each.dimensions, "parameter"), f"{meaning} {name}")
    for name, each in OFFERED.items()
    for kind, meaning in (("sensitivity", "derivative of"), ("elasticity", "elasticity of"))
}
ENDS = ("lower", "upper")
INTERVALS = {
    f"{name}_{end}": each._replace(description=f"{end} end of the interval of {name}")
    for name, each in OFFERED.items()
    for end in ENDS
    if name != OPTIMALITY_GAP
}
IS_APPROXIMATE = "is_approximate"
VARIABLES = {
    **OFFERED,
    **DERIVATIVES,
    **INTERVALS,
    ERROR_ESTIMATE: Metric((), "estimated relative error"),
    IS_APPROXIMATE: Metric((), "1 where an approximate method answered, else 0"),
}
# A parameter may have any other name, unless the study reports a variable of that name.
RESERVED = frozenset(name for name in VARIABLES if not name.startswith(tuple(_ON_REQUEST)))
_REJECTIONS = ("rejection_probability", "useful_utilization", "repeated_utilization")
_WITHOUT_TIME = {"queue_length", "utilization", "availability", *_REJECTIONS, *DISTRIBUTIONS}
NEEDS_TIME_SCALE = "throughputs and times need the number of jobs completed while measuring"


CLOCK = "clock"
# What has a value at one moment.
MOMENTARY = (
    *(
        "throughput",
        "queue_length",
        "utilization",
        "system_throughput",
        "loss_rate",
        "availability",
    ),
    *(
        "rejection_probability",
        *WAITING_METRICS,
        *OUTCOMES,
        "pool_utilization",
        "pool_queue_length",
    ),
    *DISTRIBUTIONS,
)


def variable_in(name: str, has_clock: bool) -> Metric:
    found = VARIABLES[name]
    return found._replace(
        dimensions=(CLOCK,) * (has_clock and bool(found.dimensions)) + found.dimensions
    )


def reported_metrics(study: Study) -> tuple[str, ...]:
    asked = study.report.metrics
    if asked is None:
        return tuple(name for name in OFFERED if _applies(name, study))
    if not asked:
        raise StudyError("the list is empty; name a metric, or remove the key", "report.metrics")
    always = ("status", ERROR_ESTIMATE)
    for name in asked:
        if study.relative_times and name in OFFERED.keys() - _WITHOUT_TIME:
            raise StudyError(
                f"{NEEDS_TIME_SCALE}; give demands per job and remove relative_times, "
                f"or remove {name}",
                "report.metrics",
            )
        if name not in OFFERED and name not in always:
            raise unknown("metric", name, OFFERED, "report.metrics")
        if name in PASSAGE_METRICS and not _applies(name, study):
            needed = (
                f"report.{REPORT_KEYS[OFFERED[name].dimensions[-1]]}"
                if study.passages
                else "a table in passages"
            )
            raise StudyError(f"{name} needs {needed}; add it", "report.metrics")
        if name == "service_level" and study.report.waits is None:
            raise StudyError(f"{name} needs report.waits; add it", "report.metrics")
        if study.timeline and name not in MOMENTARY:
            raise StudyError(
                f"{name} has no value at one moment; ask for waiting_time or "
                "queue_length, or remove the timeline",
                "report.metrics",
            )
        if name in POOL_METRICS and not study.pools:
            raise StudyError(f"{name} needs a table in pools; add it", "report.metrics")
    return tuple(name for name in OFFERED if name in asked)


def _applies(metric: str, study: Study) -> bool:
    if study.timeline and metric not in MOMENTARY:
        return False
    stations, classes = study.stations.values(), study.classes.values()
    rejects = any(
        each.capacity is not None
        or each.accept is not None
        or each.class_capacity
        or each.class_accept
        for each in stations
    )
    if study.relative_times and metric not in _WITHOUT_TIME:
        return False
    if metric == OPTIMALITY_GAP:
        axes = [
            *study.sweep.grid.values(),
            *(study.optimize.over.values() if study.optimize else ()),
        ]
        listed = [
            value
            for axis in axes
            if isinstance(axis, list) and isinstance(axis[0], str)
            for value in axis
        ]
        policies = [each.policy for each in study.dispatchers.values()]
        return "optimal" in (*policies, *study.parameters.values(), *listed)
    if metric in _ON_REQUEST:
        return _is_called_for(metric, study)
    if metric in DISTRIBUTIONS:
        return study.relative_times
    if metric in _REJECTIONS:
        return rejects
    if metric in PASSAGE_METRICS:
        needed = {"passage_moment": study.report.moments, "passage_laplace": study.report.laplace}
        return bool(study.passages and needed.get(metric, True))
    if metric == "availability":
        return any(station.failure_rate is not None for station in stations)
    if metric == "loss_rate":
        open_classes = [each for each in classes if each.population is None]
        rejects = rejects or any(each.when_full != "wait" for each in study.pools.values())
        return any(rejects or each.limit is not None for each in open_classes)
    return True


def _is_called_for(metric: str, study: Study) -> bool:
    stations, pools = study.stations.values(), study.pools.values()
    abandons = any(each.patience is not None for each in stations)
    drops = any(each.when_full not in ("repeat", "block") for each in stations)
    drops = drops or any(each.when_full != "wait" for each in pools)
    inside = [study.stations.get(name) for each in pools for name in each.stations]
    drops = drops or any(e and e.when_full != "block" and e.capacity is not None for e in inside)
    fails = any(each.timeout is not None or each.retries != 0 for each in study.classes.values())
    called = {
        "abandonment_rate": abandons,
        "drop_rate": drops,
        "goodput": abandons or drops or fails,
    }
    return called.get(metric, bool(pools) if metric in POOL_METRICS else bool(study.report.waits))
