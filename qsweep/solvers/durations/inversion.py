"""Times that are known by their Laplace transform (Abate and Whitt, 1995).

The tail is a Fourier series in the transform along a vertical line, summed by Euler's averaging.
The line lies where Chernoff's bound on the tail is least, so the error shrinks with the tail.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.solvers.durations.duration import ROUNDING, Curve, Duration, Estimate

# Aliasing is exp(-damping) of the bound. Rounding grows by exp(damping / 2 / fineness).
_DAMPING, _FINENESS, _AVERAGED = 33.0, 3, 14
FIRST_TERMS = 18
# The shares of the decay rate among which the line is chosen.
_TILTS = np.append(1 - 2.0 ** -np.arange(1, 7), 2.0 ** -np.arange(1.5, 20, 0.5))[:, None]
_CIRCLE = 48


def nodes_for(terms: int) -> int:
    """The arguments at which the transform is evaluated, for one time."""
    return _FINENESS * (terms + _AVERAGED)


@dataclass
class Inverted(Duration):
    function: Callable[[Any], Any]
    mean: Any
    decay: Any
    atom: Any = 0.0
    noise: Any = 1.0
    neglected: Any = 0.0
    exact_moments: Callable[[int], Estimate] | None = None

    def __post_init__(self) -> None:
        self._tilts = tilts = xp.fixed(_TILTS * self.decay)
        found = xp.fixed(self.function(0j - tilts).real)
        self._log_bounds = xp.where((found >= 1) & (tilts > 0), xp.log(found), np.inf)

    def transform(self, s: Any) -> Any:
        return self.function(s)

    def curve(self, times: Any, terms: int) -> Curve:
        mean = xp.fixed(self.mean)
        times = xp.where(times > 1e-30 * mean, times, 1e-30 * mean)
        bounds = self._log_bounds[:, None] - self._tilts[:, None] * xp.fixed(times)
        tilt = xp.take_along_axis(self._tilts, bounds.argmin(axis=0), 0)
        # Early on it is the distribution function that is small, and needs the digits.
        is_early = times < mean
        tilt = xp.where(is_early | ~(bounds.min(axis=0) < 0), 0.0, tilt)

        angles, weights, fewer = _series(terms)
        line = _DAMPING / 2 / _FINENESS - tilt * times
        s = (line + 1j * angles[:, None, None]) / times
        found, scale = self.function(s), xp.exp(line) / (_FINENESS * times)
        parts = xp.where(is_early, found, 1 - found) / s, found - self.atom

        def summed(weights: np.ndarray, part: Any) -> Any:
            return scale * xp.tensordot(weights, part, 1).real

        chance, density = (summed(weights, each) for each in parts)
        unsettled = abs(summed(weights - fewer, parts[0]))
        unsettled += abs(summed(weights - fewer, parts[1])) * xp.minimum(times, mean) / 100
        sizes = (self.noise * abs(found) + ~is_early) / abs(s)
        error = unsettled + ROUNDING * (scale * xp.sqrt((sizes**2).sum(axis=0)) + is_early)
        density = density + xp.fixed(xp.where(density < 0, -density, 0.0))
        return Curve(xp.where(is_early, 1 - chance, chance), density, error + self.neglected)

    def moments(self, highest: int) -> Estimate:
        """By Cauchy's integral on a circle around 0."""
        if self.exact_moments:
            return self.exact_moments(highest)
        mean = self.mean[None]
        if highest == 1:
            return Estimate(mean, 0 * mean)
        radius = xp.fixed(xp.minimum(self.decay, 1 / self.mean) / 2)
        turns = np.exp(2j * np.pi * (np.arange(_CIRCLE // 2) + 0.5) / _CIRCLE)
        found, orders = self.function(-radius * turns[:, None]), np.arange(2, highest + 1)
        # The last coefficient shows how much the later ones have spoilt the first.
        powers = turns ** -np.append(orders, _CIRCLE - 1)[:, None]
        coefficients = (powers @ found).real / len(turns)
        factorials = np.array([[float(math.factorial(each))] for each in orders])
        values = factorials * coefficients[:-1] / radius ** orders[:, None]
        error = abs(coefficients[-1]) + ROUNDING * self.noise * abs(found).mean(axis=0) / 4
        return Estimate(
            xp.concatenate([mean, values]),
            xp.concatenate([0 * mean, error / abs(coefficients[:-1])]),
        )


@functools.cache
def _series(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, their weights, and those of a shorter sum. No node lies on the real axis."""
    angles = (np.arange(nodes_for(terms)) + 0.5) * np.pi / _FINENESS
    chances = np.array([math.comb(_AVERAGED, k) for k in range(_AVERAGED, 0, -1)]) / 2**_AVERAGED

    def weights(whole: int) -> np.ndarray:
        groups = np.concatenate([np.ones(whole), chances.cumsum()[::-1], np.zeros(terms - whole)])
        return groups.repeat(_FINENESS) * np.exp(1j * angles)

    return angles, weights(terms), weights(terms * 5 // 6)
