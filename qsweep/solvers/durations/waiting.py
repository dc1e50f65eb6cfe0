"""From the waits at each visit to the metrics of their distributions."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.model.network import Node
from qsweep.runtime.programs import Arrays
from qsweep.runtime.values import stack
from qsweep.solvers.durations.answers import SMALLEST_TAIL, STEPS_A_QUANTILE
from qsweep.solvers.durations.duration import Spread
from qsweep.solvers.interface import Problem


class ServedWait(NamedTuple):
    wait: Spread  # of the visits that are served
    share: Any = 1.0  # of the admitted ones


def _places(problem: Problem) -> dict[str, np.ndarray]:
    pairs = ("service_level", "wait"), ("waiting_quantile", "quantile")
    return {
        name: np.array(problem.report[axis], float)[:, None]
        for name, axis in pairs
        if name in problem.metrics
    }


def curves_of_waits(problem: Problem) -> int:
    """About how many times each curve is evaluated at."""
    return sum(
        len(each) * (1 if name == "service_level" else STEPS_A_QUANTILE)
        for name, each in _places(problem).items()
    )


def wait_distributions(problem: Problem, waits: Mapping[Node, ServedWait], terms: int) -> Arrays:
    """[station, class, value, 1, lane], and their error. Nobody waits at the other visits."""
    network, found, errors = problem.network, {}, [np.zeros(1)]
    nodes = [Node(*each) for each in np.ndindex(len(network.stations), len(network.classes))]
    for name, places in _places(problem).items():
        rows = dict.fromkeys(nodes, np.full(places.shape, float(name == "service_level")))
        for node, (wait, share) in waits.items():
            if name == "service_level":
                tail, _, error = wait.curve(places + 0 * xp.fixed(wait.mean), terms)
                rows[node] = share * (1 - tail - xp.fixed(xp.clip(tail, 0, 1) - tail))
                error = error / xp.maximum(1 - tail, SMALLEST_TAIL)
            else:
                quantiles, error = wait.quantiles(places, terms)
                rows[node] = xp.where(share > 0, quantiles, np.nan)
            errors.append(error.max(axis=0))
        table = stack(list(rows.values()))
        found[name] = table.reshape(len(network.stations), len(network.classes), len(places), 1, -1)
    return found | {ERROR_ESTIMATE: xp.fixed(functools.reduce(xp.maximum, errors))[None]}
