"""Service times as phases in a row: start at one, and after each go on to the next or finish."""

import functools
from typing import NamedTuple

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.network import Distribution, quantities_in
from qsweep.runtime.values import Values, stack, sum_of

_ABOVE_ERLANG = 1e-10


class Phases(NamedTuple):
    """Each is [phase, lane]. The mean time is 1."""

    start: np.ndarray
    rate: np.ndarray
    go_on: np.ndarray


def check_shape(shape: Distribution | None, values: Values) -> None:
    for quantity in quantities_in(shape):
        values(quantity)
    if shape and shape.type in ("hyperexponential", "erlang-mixture"):
        values.require_sum_of_one(shape.probabilities, f"{shape.key}.probabilities")


def phase_count(shape: Distribution | None, values: Values) -> np.ndarray:
    """[lane]"""
    if shape is None or not shape.has_phases:
        return np.ones(1)
    if shape.type == "fitted":
        scv = _scv(shape, values)
        return xp.where(scv > 1, 2, np.ceil(1 / scv - 1e-12))
    if shape.type == "erlang":
        return values(shape.phases[0])
    if shape.type == "erlang-mixture":
        return functools.reduce(xp.maximum, map(values, shape.phases))
    return np.full(1, len(shape.rates))


def phases_of(shape: Distribution, count: int, values: Values) -> Phases:
    """For lanes that all have `count` phases."""
    position = np.arange(count)[:, None]
    first, not_last = 1.0 * (position == 0), 1.0 * (position < count - 1)
    chances = [values(each) for each in shape.probabilities]
    rates = stack([values(each) for each in shape.rates])
    if shape.type == "erlang":
        phases = Phases(first, np.ones((count, 1)), not_last)
    elif shape.type == "erlang-mixture":
        lengths = map(values, shape.phases)
        start = sum_of(p * (position == count - k) for p, k in zip(chances, lengths, strict=True))
        phases = Phases(start, np.ones((count, 1)), not_last)
    elif shape.type == "hyperexponential":
        phases = Phases(stack(chances), rates, np.zeros((count, 1)))
    elif shape.type == "coxian":
        phases = Phases(first, rates, stack([*chances, np.zeros(1)]))
    else:
        phases = _fitted(_scv(shape, values), position)

    return phases._replace(rate=phases.rate * sum_of(time_in_phases(phases)))


def time_in_phases(phases: Phases) -> list[np.ndarray]:
    """The mean time that a service spends in each, [lane]."""
    times, reached = [], np.zeros(1)
    for start, rate, go_on in zip(*phases, strict=True):
        times.append((reached + start) / rate)
        reached = (reached + start) * go_on
    return times


def _scv(shape: Distribution, values: Values) -> np.ndarray:
    """A pure Erlang has one branch, so its slope is taken toward a larger scv."""
    assert shape.scv is not None
    scv = values(shape.scv)
    phases = xp.maximum(xp.rint(1 / scv), 1)
    return values.nudged(shape.scv, abs(phases * scv - 1) < _ABOVE_ERLANG / 2, _ABOVE_ERLANG * scv)


def _fitted(scv: np.ndarray, position: np.ndarray) -> Phases:
    """Above 1, two phases side by side with balanced means; below, Erlang k - 1 or k (Tijms)."""
    count = len(position)
    root = xp.sqrt(xp.maximum(count * (1 + scv) - count**2 * scv, 0))
    shorter = xp.minimum(xp.maximum((count * scv - root) / (1 + scv), 0), 1)
    # Rounding must not add a branch to a pure Erlang.
    shorter = xp.where(abs(count * scv - 1) < 1e-12, 0.0, shorter)
    erlang = (position == 0) * (1 - shorter) + (position == 1) * shorter

    spread = xp.sqrt(xp.maximum(scv - 1, 0) / (scv + 1))
    rare = 1 / ((scv + 1) * (1 + spread))
    branches = xp.where(position == 0, 1 - rare, rare)
    return Phases(
        xp.where(scv > 1, branches, erlang),
        xp.where(scv > 1, branches, 1.0),
        xp.where(scv > 1, 0.0, position < count - 1),
    )
