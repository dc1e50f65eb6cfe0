"""An *atom* is a factor of a rate or a chance: a function from (values, *arguments) to [lane], with
its arguments. These are those of stations and arrivals.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.distributions import Phases, phases_of
from qsweep.model.arrays import xp
from qsweep.model.network import BATCH_SIZE, Distribution, Station
from qsweep.model.quantities import Quantity
from qsweep.runtime.values import Values, sum_of

Atom = tuple[Any, ...]
# In place of the phase that follows.
FINISHED = -1


class JobCount(int):
    """As an atom's last argument, it lets many be worked out at once: [jobs] to [jobs, lane]."""


class Undefined(NamedTuple):
    """What an atom returns if it may be negative or NaN, which matters only where it is reached."""

    value: np.ndarray
    message: str


class Named:
    """A part of the model as an argument. Hashing the part itself would walk all through it."""

    def __init__(self, part: Any, key: str) -> None:
        self.part, self._key = part, key

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Named) and self._key == other._key


class Shape(NamedTuple):
    """A distribution with its number of phases."""

    named: Named
    phases: int

    @staticmethod
    def of(shape: Distribution | None, count: int) -> "Shape":
        return Shape(Named(shape, shape.key if shape else ""), count)

    def at(self, values: Values) -> Phases:
        return values.once(self, lambda: phases_of(self.named.part, self.phases, values))

    def firsts(self) -> list[tuple[int, tuple[Atom, ...]]]:
        return [(at, ((_first_phase, self, at),) * (self.phases > 1)) for at in range(self.phases)]

    def firsts_after(self, phase: int) -> list[tuple[int, tuple[Atom, ...]]]:
        """Of the time that follows one that ended in this phase."""
        shape = self.named.part
        if shape is None or not shape.restarts:
            return self.firsts()
        return [(to, ((_restart, self, phase, to),)) for to in range(self.phases)]

    def steps(self, phase: int) -> list[tuple[int, tuple[Atom, ...]]]:
        """Where a phase leads, at what rate if the mean time is 1."""
        shape = self.named.part
        if shape is None:
            return [(FINISHED, ())]
        following = [phase + 1] * (phase + 1 < self.phases)
        if shape.jumps:
            following = [
                to for to, each in enumerate(shape.jumps[phase][:-1]) if each.constant != 0
            ]
        return [(to, ((_phase_rate, self, phase, to),)) for to in (FINISHED, *following)]


def _first_phase(values: Values, shape: Shape, phase: int) -> np.ndarray:
    return shape.at(values).start[phase]


def _restart(values: Values, shape: Shape, phase: int, to: int) -> np.ndarray:
    restarts = shape.at(values).restarts
    assert restarts is not None
    total = restarts[phase].sum(axis=0)
    return restarts[phase, to] / xp.where(total > 0, total, 1.0)


def _phase_rate(values: Values, shape: Shape, phase: int, to: int) -> np.ndarray:
    phases = shape.at(values)
    return phases.rate[phase] * (
        1 - phases.go_on[phase] if to == FINISHED else phases.onward(phase, to)
    )


def value_of(values: Values, quantity: Quantity, factor: float = 1.0) -> np.ndarray:
    return values(quantity) * factor


def one_over(values: Values, quantity: Quantity) -> np.ndarray:
    return 1 / values(quantity)


def speed_with(values: Values, speed: Quantity, jobs: np.ndarray) -> Undefined:
    found = values.against_jobs(speed, jobs)
    return Undefined(xp.where(found > 0, found, math.nan), f"{speed.key} is not above 0 for some n")


def service_rate(values: Values, station: Named, job_class: int) -> np.ndarray:
    return values.service_rate(station.part, job_class)


def batch_rate(values: Values, named: Named, job_class: int, sizes: np.ndarray) -> Undefined:
    station: Station = named.part
    given = (station.batch and station.batch.service[job_class]) or station.service[job_class]
    assert given is not None
    found = values.in_states(given, {BATCH_SIZE: sizes[:, None]}, len(sizes))
    found = xp.where(found > 0, found, math.nan)
    message = f"{given.key} is not above 0 for some {BATCH_SIZE}"
    return Undefined(found if station.service_is_rate else 1 / found, message)


def server_speed(values: Values, station: Named, servers: int, jobs: np.ndarray) -> Undefined:
    """Of each busy server."""
    total = values.speed(station.part, jobs)
    return Undefined(
        xp.where(total > 0, total / np.minimum(jobs, servers)[:, None], math.nan),
        f"stations.{station.part.name}.speed is not above 0 for some n",
    )


def is_fastest(values: Values, station: Named, kind: int, free: tuple[int, ...]) -> np.ndarray:
    """Of the `free` kinds of server. The first wins a tie."""
    speeds, found = [values(each) for each, _ in station.part.server_kinds], np.ones(1)
    for other in (each for each in free if each != kind):
        wins = speeds[kind] > speeds[other] if other < kind else speeds[kind] >= speeds[other]
        found = xp.where(wins, found, 0.0)
    return found


def weighted_share(
    values: Values, station: Named, job_class: int, jobs: tuple[tuple[int, int], ...], up: int
) -> np.ndarray:
    """Of a server, under `dps`. `jobs` pairs each class with its number. No share is above 1."""
    weights = {at: values(station.part.weights[at]) for at, _ in jobs}
    level = up / sum_of(weights[at] * n for at, n in jobs)
    for _ in jobs[1:] if up > 1 else ():
        spare = up - sum_of(xp.where(level * weights[at] >= 1, 1.0 * n, 0.0) for at, n in jobs)
        rest = sum_of(xp.where(level * weights[at] >= 1, 0.0, weights[at] * n) for at, n in jobs)
        level = xp.where(rest > 0, spare / xp.where(rest > 0, rest, 1.0), level)
    return xp.where(level * weights[job_class] >= 1, 1.0, level * weights[job_class])
