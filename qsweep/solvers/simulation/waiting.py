"""The metrics of waits, of giving up and of pools, from the totals of the full engine."""

from collections.abc import Callable

import numpy as np

from qsweep.dynamics.operational_laws import ratio
from qsweep.solvers.interface import Problem
from qsweep.solvers.simulation.durations import quantiles_of
from qsweep.solvers.simulation.tables import Model

Metrics = dict[str, np.ndarray]


def waiting_metrics(
    problem: Problem, model: Model, read: Callable[..., np.ndarray], time: np.ndarray, unseen: float
) -> tuple[Metrics, Metrics]:
    """The values, and the floors of their margins."""
    stations, tables = problem.network.stations, model.tables
    ended, entered = read("wait", "ended"), read("pool", "entered")
    metrics = {
        "waiting_time": ratio(read("wait", "waited"), ended),
        "wait_probability": ratio(read("wait", "delayed"), ended),
        "abandonment_rate": read("wait", "abandoned") / time,
        "drop_rate": read("wait", "dropped") / time,
        "pool_utilization": read("pool", "taken")[:, 0] / time / tables["pools"]["room"][:, None],
        "pool_queue_length": np.maximum(read("pool", "jobs"), 0) / time,
        "pool_waiting_time": ratio(read("pool", "waited"), entered),
        "pool_wait_probability": ratio(read("pool", "delayed"), entered),
    }
    may_wait = np.array([[[not each.is_shared]] for each in stations])
    is_impatient = tables["visits"]["patience"].reshape(*ended.shape[:2], 1) > 0
    may_drop = np.array([[[each.when_full == "drop"]] for each in stations])
    floors = {
        "wait_probability": may_wait * ratio(unseen + 0 * ended, ended),
        "abandonment_rate": is_impatient * unseen / time,
        "drop_rate": may_drop * (ended > 0) * unseen / time,
        "pool_wait_probability": ratio(unseen + 0 * entered, entered),
    }

    waits, levels = (problem.report.get(each, ()) for each in ("wait", "quantile"))
    late = np.zeros((*ended.shape[:2], len(waits), len(time)))
    quantiles, blur = np.zeros((2, *ended.shape[:2], len(levels), len(time)))
    for node, sums in zip(model.histograms, read("start"), strict=True):
        by_wait, bins = np.split(sums, [len(waits) + 1])
        in_time = by_wait.cumsum(axis=0)[np.argsort(np.argsort(waits))]
        late[node] = ratio(ended[node] - in_time, ended[node])
        if not by_wait.any():
            quantiles[node] = np.where(ended[node] > 0, np.nan, 0)
        elif len(bins):
            unit = model.state["time_unit"]
            quantiles[node], blur[node] = quantiles_of(bins, by_wait.sum(axis=0), levels, unit)
    metrics |= {"service_level": 1 - late, "waiting_quantile": quantiles}
    floors |= {"service_level": floors["wait_probability"][:, :, None], "waiting_quantile": blur}
    return metrics, floors
