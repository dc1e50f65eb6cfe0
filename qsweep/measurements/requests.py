"""An open study from a request log, and the curves that show how well it fits."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from qsweep.dynamics.distributions import fitted_phases
from qsweep.formats.studies import read_study
from qsweep.measurements import traffic
from qsweep.measurements.request_logs import Requests, requests_in
from qsweep.measurements.tables import TableSource, read_measurements
from qsweep.model.errors import unknown
from qsweep.model.resolve import resolve
from qsweep.model.schema import Study
from qsweep.reports.fits import FittedClass, Pair

SHAPES = ("fitted", "lognormal", "gamma", "empirical")
# Of an empirical shape, each the mean of as many of the sorted durations.
_MOST_TIMES = 1000
_FEWEST_WINDOWS = 20


class FittedLog(NamedTuple):
    study: Study
    classes: list[FittedClass]


def from_requests(
    table: TableSource, *, servers: int | None = None, shape: str = "fitted"
) -> Study:
    """Build a study of one station from a request log.

    Args:
        table: A row for each request, with the columns `arrival`, `duration` and optionally
            `class`. A duration is taken as a service time, without any waiting.
        servers: By default, the busy servers and twice their square root.
        shape: Of the service times: "fitted" (phases, which exact methods take), "lognormal",
            "gamma" or "empirical".
    """
    return fit_log(table, servers, shape).study


def fit_log(table: TableSource, servers: int | None, shape: str) -> FittedLog:
    if shape not in SHAPES:
        raise unknown("shape", shape, SHAPES, "shape")
    log = requests_in(read_measurements(table))
    span = max(each.times[-1] for each in log.values())
    classes, means, shapes, fits = {}, {}, dict[str, Any](), []
    for name, (times, durations) in log.items():
        times = traffic.unrounded(times)
        rate, keys = traffic.rounded(len(times) / span), traffic.traffic_keys(times)
        classes[name] = {"arrival_rate": f"{rate} * growth", "visits": {"server": 1}} | keys
        means[name], own = traffic.rounded(durations.mean()), _service_shape(durations, shape)
        shapes |= {name: own} if own else {}
        curves = _curves(Requests(times, durations), rate, keys, own)
        fits.append(FittedClass(name, len(times), rate, keys, means[name], own, *curves))
    busy = sum(each.rate * each.mean for each in fits)
    station: dict[str, Any] = {"servers": "servers", "service_time": means}
    study = read_study(
        {
            "parameters": {
                "growth": 1,
                "servers": math.ceil(busy + 2 * math.sqrt(busy)) if servers is None else servers,
            },
            "stations": {"server": station | ({"distribution": shapes} if shapes else {})},
            "classes": classes,
            "report": {
                "metrics": ["utilization", "response_time", "waiting_time", "wait_probability"]
            },
            "solver": {"approximate": True},
        }
    )
    resolve(study)
    return FittedLog(study, fits)


def _service_shape(durations: np.ndarray, shape: str) -> dict[str, Any] | None:
    if shape == "empirical":
        parts = np.array_split(np.arange(len(durations)), min(len(durations), _MOST_TIMES))
        ordered = np.sort(durations)
        return {"type": shape, "times": [traffic.rounded(ordered[each].mean()) for each in parts]}
    found, scv = traffic.shape_of(durations), durations.var() / durations.mean() ** 2
    is_constant = found is not None and "scv" not in found
    return (
        found if shape == "fitted" or is_constant else {"type": shape, "scv": traffic.rounded(scv)}
    )


def _curves(
    requests: Requests, rate: float, keys: dict[str, Any], shape: dict[str, Any] | None
) -> tuple[Pair, Pair, Pair]:
    times, durations = requests
    counts, edges = np.histogram(times, min(len(times) // 10, 200))
    over_time = Pair(
        (edges[1:] + edges[:-1]) / 2, counts / np.diff(edges), np.full(len(counts), rate)
    )
    bins = np.unique(
        np.geomspace(min(_FEWEST_WINDOWS, len(times) // 2), 3 * len(times), 30).astype(int)
    )
    windows, spreads = np.ptp(times) / bins, [np.histogram(times, each)[0] for each in bins]
    measured = np.array([each.var(ddof=1) / each.mean() for each in spreads])
    levels = np.geomspace(1, 1 / len(durations), 100)
    lengths = np.quantile(durations, 1 - levels)
    return (
        over_time,
        Pair(windows, measured, traffic.dispersion(keys, rate, windows)),
        Pair(lengths, levels, _tail(shape, lengths / durations.mean())),
    )


def _tail(shape: dict[str, Any] | None, times: np.ndarray) -> np.ndarray:
    """Of a shape with a mean of 1."""
    if shape is None:
        return np.exp(-times)
    kind, scv = shape.get("type", "fitted"), shape.get("scv", 0)
    if kind in ("deterministic", "empirical"):
        known = np.array(shape.get("times", [1.0]))
        return (known / known.mean() > times[:, None]).mean(axis=1)
    if kind == "gamma":
        return scipy.special.gammaincc(1 / scv, times / scv)
    if kind == "lognormal":
        return scipy.stats.lognorm.sf(times, math.sqrt(math.log1p(scv)), scale=(1 + scv) ** -0.5)
    position = np.arange(2 if scv > 1 else math.ceil(1 / scv - 1e-12))[:, None]
    start, rate, go_on, *_ = fitted_phases(np.full(1, scv), position)
    orders = 1 + go_on * (len(position) - 1 - position)
    return (
        start * scipy.special.gammaincc(orders, rate * (start * orders / rate).sum() * times)
    ).sum(axis=0)
