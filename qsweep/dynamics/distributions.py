"""Random times as phases: start at one, and after each go on to another or finish."""

import functools
from typing import NamedTuple

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.network import Distribution, Network, quantities_in
from qsweep.model.resolve.distributions import MOST_SCV
from qsweep.runtime.values import Values, stack, sum_of

_ABOVE_ERLANG = 1e-10
_MOST_VISITS = 1e9


class Phases(NamedTuple):
    """Each is [phase, lane]. The mean time is 1."""

    start: np.ndarray
    rate: np.ndarray
    go_on: np.ndarray
    # [phase, next phase, lane]: the parts of `go_on`, unless it all leads to the following one.
    jumps: np.ndarray | None = None
    # Likewise the parts of `1 - go_on`, by the phase in which the next time begins, if that depends
    # on this one. `start` is then the share of each in the long run.
    restarts: np.ndarray | None = None

    def onward(self, phase: int, to: int) -> np.ndarray:
        return self.go_on[phase] if self.jumps is None else self.jumps[phase, to]


MEMORYLESS = Phases(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)))


def check_shapes(network: Network, values: Values) -> None:
    """Flag the lanes at which the numbers of a distribution, a batch or a fork do not fit."""
    for shape in network.shapes:
        for quantity in quantities_in(shape):
            values(quantity)
        if shape.type in ("hyperexponential", "erlang-mixture", "phase-type"):
            values.require_sum_of_one(shape.probabilities, f"{shape.key}.probabilities")
        if shape.type in MOST_SCV and shape.scv:
            most, text, _ = MOST_SCV[shape.type]
            values.invalid(values(shape.scv) > most + 1e-12, f"{shape.scv.key} is above {text}")
        for phase, row in enumerate(shape.restarts):
            key = f"row {phase} of {shape.key}, as chances,"
            values.require_sum_of_one((*shape.jumps[phase][:-1], *row), key)
        if shape.jumps:
            visits = sum_of(_visits(_general(shape, values)))
            values.invalid(abs(visits) > _MOST_VISITS, f"{shape.key}.generator may never finish")
    for fork, needed in ((each, each.needed) for each in network.forks if each.needed):
        values.invalid(values(needed) > len(fork.paths), f"{needed.key} is more than the branches")
    for batch in (each.batch for each in network.stations if each.batch):
        values.invalid(
            values(batch.fewest) > values(batch.most), f"{batch.fewest.key} is above max"
        )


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


def phases_of(shape: Distribution | None, count: int, values: Values) -> Phases:
    """For lanes that all have `count` phases."""
    if shape is None:
        return MEMORYLESS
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
    elif shape.jumps:
        phases = _general(shape, values)
    else:
        phases = fitted_phases(_scv(shape, values), position)

    return phases._replace(rate=phases.rate * sum_of(time_in_phases(phases)))


def time_in_phases(phases: Phases) -> list[np.ndarray]:
    """The mean time that a service spends in each, [lane]."""
    if phases.jumps is not None:
        return list(_visits(phases) / phases.rate)
    times, reached = [], np.zeros(1)
    for start, rate, go_on in zip(*phases[:3], strict=True):
        times.append((reached + start) / rate)
        reached = (reached + start) * go_on
    return times


def _general(shape: Distribution, values: Values) -> Phases:
    count = len(shape.rates)
    chances = [row[:-1] for row in shape.jumps] + list(shape.restarts)
    both = stack([values(each) for row in chances for each in row])
    both = both.reshape(len(chances) // count, count, count, -1)
    rates = stack(list(map(values, shape.rates)))
    go_on = 1 - stack([values(row[-1]) for row in shape.jumps])
    if not shape.restarts:
        return Phases(stack(list(map(values, shape.probabilities))), rates, go_on, both[0])
    # The long-run visits v solve v (I - P + 1) = 1, where P takes each phase to the next.
    matrices = (1 + 2.0**-48) * np.eye(count) + 1 - (both[0] + both[1]).T
    visits = xp.solve(matrices, 1 + 0 * matrices[..., :1])[..., 0].T
    start = xp.maximum((visits[:, None] * both[1]).sum(axis=0), 0)
    return Phases(start / start.sum(axis=0), rates, go_on, both[0], both[1])


def _visits(phases: Phases) -> np.ndarray:
    """[phase, lane]. A slight leak keeps the equations solvable where a time never ends."""
    assert phases.jumps is not None
    matrices = (1 + 2.0**-48) * np.eye(len(phases.rate)) - (phases.jumps + 0 * phases.start).T
    return xp.solve(matrices, (phases.start + 0 * phases.jumps[0]).T[..., None])[..., 0].T


def _scv(shape: Distribution, values: Values) -> np.ndarray:
    """A pure Erlang has one branch, so its slope is taken toward a larger scv."""
    assert shape.scv is not None
    scv = values(shape.scv)
    phases = xp.maximum(xp.rint(1 / scv), 1)
    return values.nudged(shape.scv, abs(phases * scv - 1) < _ABOVE_ERLANG / 2, _ABOVE_ERLANG * scv)


def fitted_phases(scv: np.ndarray, position: np.ndarray) -> Phases:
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
