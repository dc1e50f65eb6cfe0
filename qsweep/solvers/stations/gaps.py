"""The gap between two arrivals of a renewal stream, by its transform at real arguments."""

from typing import Any

from qsweep.model.arrays import xp
from qsweep.solvers.durations.duration import mean_of_decay
from qsweep.solvers.durations.service_times import ServiceTime

# Arguments nearer than this, relatively, are moved apart to take a slope between them.
_NEAR = 1e-5


class ErlangGap:
    def __init__(self, stages: Any, rate: Any) -> None:
        self._stages, self._pace = stages, stages * rate

    def exponent(self, s: Any) -> Any:
        """The transform is exp(-exponent)."""
        return self._stages * xp.log1p(s / self._pace)

    def secant(self, first: Any, second: Any) -> Any:
        """How steeply the transform falls between two arguments, which may coincide."""
        own, apart = self.exponent(first), (second - first) / (self._pace + first)
        is_near = abs(apart) < _NEAR
        near, far = (
            xp.where(is_near, apart, 0.0),
            xp.where(is_near, 1.0, xp.maximum(apart, -1 + 1e-15)),
        )
        log_ratio = self._stages * xp.where(
            is_near, 1 - near / 2 + near**2 / 3, xp.log1p(far) / far
        )
        gap = log_ratio * apart
        height = xp.exp(-xp.where(gap > 0, own, own + gap)) * mean_of_decay(
            xp.where(gap > 0, gap, -gap)
        )
        return height * log_ratio / (self._pace + first)


class AnyGap:
    def __init__(self, time: ServiceTime) -> None:
        self._time = time

    def exponent(self, s: Any) -> Any:
        own, rest = (each.real for each in self._time.ends(s + 0j))
        return xp.where(
            rest < 0.5, -xp.log1p(-xp.minimum(rest, 0.5)), -xp.log(xp.maximum(own, 1e-300))
        )

    def secant(self, first: Any, second: Any) -> Any:
        middle, half = (first + second) / 2, (second - first) / 2
        half = xp.where(abs(half) < _NEAR * middle, _NEAR * middle, half)
        low, high = self.exponent(middle - abs(half)), self.exponent(middle + abs(half))
        return xp.exp(-low) * -xp.expm1(low - high) / (2 * abs(half))
