"""A station's service time for one class."""

import math
from typing import Any

import numpy as np

from qsweep.dynamics.distributions import Phases, phases_of
from qsweep.model.arrays import xp
from qsweep.model.network import Distribution
from qsweep.model.resolve.distributions import SHAPES
from qsweep.runtime.values import Values
from qsweep.solvers.durations.duration import Duration, Estimate, Shifted, Zero
from qsweep.solvers.durations.inversion import Inverted
from qsweep.solvers.durations.phase_type import PhaseType

# Up to this many phases, a time is kept as a matrix.
_FEW_PHASES = 32
# Standard scores at which a lognormal time is summed, before they are centred.
_SCORE_STEP = 0.2
_SCORES = np.arange(-10.4, 10.5, _SCORE_STEP)
LOGNORMAL_TERMS = len(_SCORES)


class InPhases:
    def __init__(self, phases: Phases, mean: Any) -> None:
        self.mean, self._rates = mean, phases.rate / mean
        self._starts, self._go_on = (
            each + 0 * self._rates for each in (phases.start, phases.go_on)
        )
        self.decay = self._rates.min(axis=0)

    def ends(self, s: Any) -> tuple[Any, Any]:
        """The transform and 1 less it, each to its last digits."""

        def before(state: tuple[Any, ...], start: Any, rate: Any, go_on: Any) -> tuple[Any, ...]:
            pace = 1 / (rate + s)
            own, rest = (
                rate * pace * (1 - go_on + go_on * state[0]),
                pace * (s + rate * go_on * state[1]),
            )
            return own, rest, state[2] + start * own, state[3] + start * rest

        tables = (each[::-1] for each in (self._starts, self._rates, self._go_on))
        return xp.fold(before, (0 * s * self.mean,) * 4, *tables)[2:]

    def moments(self, highest: int) -> Any:
        orders = np.arange(1.0, highest + 1)[:, None]

        def before(state: tuple[Any, Any], start: Any, rate: Any, go_on: Any) -> tuple[Any, Any]:
            own = [1.0]
            for order, later in enumerate(state[0], 1):
                own.append(order * own[-1] / rate + go_on * later)
            return xp.stack(own[1:]), state[1] + start * xp.stack(own[1:])

        tables = (each[::-1] for each in (self._starts, self._rates, self._go_on))
        return xp.fold(before, (0 * orders * self.mean,) * 2, *tables)[1]

    def duration(self) -> Duration:
        if (count := len(self._rates)) > _FEW_PHASES:
            return _by_transform(self)
        rates, go_on = self._rates.T[..., None], self._go_on.T[..., None]
        generator = rates * (go_on * np.eye(count, k=1) - np.eye(count))
        start = self._starts.T[:, None]
        return PhaseType(start, generator, rates * (1 - go_on), 1 + 0 * rates, 0 * self.mean)


class InAnyPhases:
    """Phases that may follow each other in any order."""

    def __init__(self, phases: Phases, mean: Any) -> None:
        assert phases.jumps is not None
        rates = (phases.rate / mean).T[..., None]
        generator = rates * (phases.jumps.transpose(2, 0, 1) - np.eye(len(phases.rate)))
        start, exits = (
            phases.start.T[:, None] + 0 * rates[:, :1],
            rates * (1 - phases.go_on.T[..., None]),
        )
        self._time = PhaseType(start, generator, exits, 1 + 0 * rates, 0 * mean)
        self._tail = PhaseType(start, generator, 1 + 0 * rates, 1 + 0 * rates, 0 * mean)
        self.mean, self.decay = mean, self._time.decay

    def ends(self, s: Any) -> tuple[Any, Any]:
        s = s + 0 * self.mean
        return self._time.transform(s), s * self._tail.transform(s)

    def moments(self, highest: int) -> Any:
        return self._time.moments(highest).values

    def duration(self) -> Duration:
        return self._time


class Gamma:
    def __init__(self, scv: Any, mean: Any) -> None:
        self.mean, self.decay, self._scv = mean, 1 / (scv * mean), scv

    def ends(self, s: Any) -> tuple[Any, Any]:
        exponent = xp.log1p(s / self.decay) / self._scv
        return xp.exp(-exponent), -xp.expm1(-exponent)

    def moments(self, highest: int) -> Any:
        return (self.mean * (1 + np.arange(highest)[:, None] * self._scv)).cumprod(axis=0)

    def duration(self) -> Duration:
        return _by_transform(self)


class Constant:
    def __init__(self, mean: Any) -> None:
        # Any rate will do, and a higher one would only serve tails below 1e-13.
        self.mean, self.decay = mean, 30 / mean

    def ends(self, s: Any) -> tuple[Any, Any]:
        return xp.exp(-s * self.mean), -xp.expm1(-s * self.mean)

    def moments(self, highest: int) -> Any:
        return xp.stack([self.mean**order for order in range(1, highest + 1)])

    def duration(self) -> Duration:
        return Shifted(self.mean, Zero(self.mean))


class Lognormal:
    def __init__(self, scv: Any, mean: Any) -> None:
        self.mean, self.decay, self._variance = mean, 0 * mean, xp.log1p(scv) + 0 * mean

    def ends(self, s: Any) -> tuple[Any, Any]:
        """The trapezoid rule, on a path that is turned so that the integrand does not oscillate."""
        spread = xp.sqrt(self._variance)
        turn = xp.fixed(xp.clip(xp.angle(s) / spread, -2.5, 2.5))
        scaled = s * self.mean * xp.exp(-self._variance / 2 - 1j * spread * turn)

        def add(state: tuple[Any, Any], score: Any) -> tuple[Any, Any]:
            weight = xp.exp(-((score - 1j * turn) ** 2) / 2)
            less_one = xp.expm1(-scaled * xp.exp(spread * score))
            return state[0] + weight * (1 + less_one), state[1] - weight * less_one

        sums = xp.fold(add, (0 * scaled,) * 2, _SCORES[:, None] + xp.fixed(spread) / 2)
        own, rest = (each * _SCORE_STEP / math.sqrt(2 * math.pi) for each in sums)
        return own, rest

    def moments(self, highest: int) -> Any:
        orders = np.arange(1, highest + 1)[:, None]
        return self.mean**orders * xp.exp(orders * (orders - 1) / 2 * self._variance)

    def duration(self) -> Duration:
        return _by_transform(self)


ServiceTime = InPhases | InAnyPhases | Gamma | Constant | Lognormal


def has_transform(shape: Distribution | None) -> bool:
    return not shape or shape.has_phases or shape.type in ("deterministic", "gamma", "lognormal")


def service_time(shape: Distribution | None, phases: int, mean: Any, values: Values) -> ServiceTime:
    """If it `has_transform`, for lanes that all have that many phases. `mean` has every lane."""
    if shape is None or shape.has_phases:
        return (InAnyPhases if shape and shape.jumps else InPhases)(
            phases_of(shape, phases, values), mean
        )
    if shape.type == "deterministic" or shape.scv is None:
        return Constant(mean)
    return (Gamma if shape.type == "gamma" else Lognormal)(values(shape.scv), mean)


def mean_square(shape: Distribution | None, phases: int, values: Values) -> Any:
    """Of a time whose mean is 1. It reads `phases` only if `needs_phases`."""
    if shape and shape.scv and "scv" in SHAPES[shape.type]:
        return 1 + values(shape.scv)
    if shape and shape.type == "erlang":
        return 1 + 1 / values(shape.phases[0])
    if shape and shape.measured:
        return np.mean(shape.measured.scaled**2)
    return service_time(shape, phases, np.ones(values.batch.shape[1]), values).moments(2)[1]


def needs_phases(shape: Distribution | None) -> bool:
    return shape is not None and shape.type not in ("fitted", "erlang")


def _by_transform(time: ServiceTime) -> Inverted:
    return Inverted(
        lambda s: time.ends(s)[0],
        time.mean,
        time.decay,
        exact_moments=lambda highest: Estimate(time.moments(highest), np.zeros((highest, 1))),
    )
