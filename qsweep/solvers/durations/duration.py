"""A random time at many points, and the ways to combine several. The last axis is the lane."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.arrays import xp

ROUNDING = 2.0**-52
_MOST_STEPS, _CLOSE = 120, 1e-11


class Curve(NamedTuple):
    """Each is [time, lane]."""

    tail: Any
    density: Any
    error: Any  # of the tail, absolute


class Estimate(NamedTuple):
    values: Any  # [value, lane]
    error: Any  # relative, shaped likewise


class Spread(abc.ABC):
    """Known by its distribution function alone."""

    mean: Any
    # The chance of no time at all.
    atom: Any = 0.0

    @abc.abstractmethod
    def curve(self, times: Any, terms: int) -> Curve:
        """One that has to invert its transform sums that many `terms`."""

    def quantiles(self, levels: np.ndarray, terms: int) -> Estimate:
        """By Newton's method on the tail's logarithm, within a bracket. `levels` is [level, 1]."""
        target, mean = 1 - levels, xp.fixed(self.mean)
        is_zero = levels <= xp.fixed(self.atom) * (1 + _CLOSE) + 0 * mean

        def step(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
            times, low, high = state
            tail, density, error = xp.fixed(self.curve(times, terms))
            low, high = xp.where(tail > target, times, low), xp.where(tail > target, high, times)
            aimed = times + xp.log(tail / target) * tail / density
            is_there = (abs(tail - target) <= error) | is_zero
            halved = xp.where(low > 0, xp.sqrt(low) * xp.sqrt(high), high / 16)
            after = xp.where((aimed >= low) & (aimed <= high), aimed, halved)
            after = xp.where(is_there, times, after)
            return (after, low, high), abs(after - times) > _CLOSE * times

        # The upper end is Markov's inequality.
        start = -np.log(target) * mean, 0 * levels * mean, 1.01 * mean / target
        times, low, high = xp.until(step, start, _MOST_STEPS)
        tail, density, error = self.curve(times, terms)
        slope = xp.fixed(xp.where(density > 0, density, np.inf))
        missed = xp.where(density > 0, (abs(tail - target) + error) / slope, np.inf)
        # Where the tail jumps past the level, the bracket has closed on the jump.
        missed = xp.where(abs(tail - target) > 2 * error, xp.minimum(missed, high - low), missed)
        times = times + (tail - xp.fixed(tail)) / slope
        # Just past an atom at 0, a quantile is a small difference, and is held to the mean instead.
        scale = xp.where(self.atom > 0, xp.maximum(times, mean), times)
        return Estimate(xp.where(is_zero, 0.0, times), xp.where(is_zero, 0.0, missed / scale))


class Duration(Spread):
    # The transform converges for arguments above minus this. A lower bound will do.
    decay: Any
    # The error of the transform, in roundings.
    noise: Any = 1.0
    # What a truncation may add to the tail at any time.
    neglected: Any = 0.0

    @abc.abstractmethod
    def transform(self, s: Any) -> Any:
        """The mean of exp(-s * time), at complex arguments [..., lane] other than 0."""

    @abc.abstractmethod
    def moments(self, highest: int) -> Estimate:
        """The raw ones, from the first."""


class Zero(Duration):
    atom = 1.0

    def __init__(self, lanes: Any) -> None:
        self.mean, self.decay = 0 * lanes, 0 * lanes + np.inf

    def transform(self, s: Any) -> Any:
        return 1 + 0 * s

    def curve(self, times: Any, terms: int) -> Curve:
        return Curve(*[0 * times * self.mean] * 3)

    def moments(self, highest: int) -> Estimate:
        return Estimate(*[np.zeros((highest, 1)) * self.mean] * 2)


class Shifted(Duration):
    """A constant and then a random time."""

    def __init__(self, shift: Any, rest: Duration) -> None:
        self.shift, self.rest = shift, rest
        self.mean, self.decay = shift + rest.mean, rest.decay

    def transform(self, s: Any) -> Any:
        return xp.exp(-s * self.shift) * self.rest.transform(s)

    def curve(self, times: Any, terms: int) -> Curve:
        is_early = times < self.shift
        found = self.rest.curve(xp.where(is_early, self.mean, times - self.shift), terms)
        return Curve(*(xp.where(is_early, *pair) for pair in zip((1, 0, 0), found, strict=True)))

    def moments(self, highest: int) -> Estimate:
        powers = xp.stack([self.shift**order for order in range(1, highest + 1)])
        return moments_of_sum([Estimate(powers, 0 * powers), self.rest.moments(highest)])

    def quantiles(self, levels: np.ndarray, terms: int) -> Estimate:
        rest, error = self.rest.quantiles(levels, terms)
        return Estimate(self.shift + rest, error * rest / (self.shift + rest))


class Mixture(Duration):
    def __init__(self, weights: Sequence[Any], parts: Sequence[Duration]) -> None:
        """The weights sum to 1."""
        self._weights, self._parts = weights, parts
        self.mean = self._mixed([each.mean for each in parts])

    def transform(self, s: Any) -> Any:
        return self._mixed([each.transform(s) for each in self._parts])

    def curve(self, times: Any, terms: int) -> Curve:
        curves = (each.curve(times, terms) for each in self._parts)
        return Curve(*map(self._mixed, zip(*curves, strict=True)))

    def moments(self, highest: int) -> Estimate:
        parts = [each.moments(highest) for each in self._parts]
        values = self._mixed([each.values for each in parts])
        return Estimate(values, self._mixed([own * error for own, error in parts]) / values)

    def _mixed(self, values: Sequence[Any]) -> Any:
        pairs = zip(self._weights, values, strict=True)
        return sum(xp.where(weight > 0, weight * each, 0) for weight, each in pairs)


def moments_of_sum(parts: Sequence[Estimate]) -> Estimate:
    """Of independent times."""

    def added(first: Any, second: Any) -> Any:
        first, second = [1, *first], [1, *second]
        return xp.stack(
            [
                sum(math.comb(order, k) * first[k] * second[order - k] for k in range(order + 1))
                for order in range(1, len(first))
            ]
        )

    values, errors = zip(*parts, strict=True)
    return Estimate(functools.reduce(added, values), sum(errors))


def mean_of_decay(x: Any) -> Any:
    """(1 - exp(-x)) / x, real or complex, with its derivatives at 0 too."""
    is_small = abs(x) < 1e-2
    small, large = xp.where(is_small, x, 0), xp.where(is_small, 1, x)
    series = functools.reduce(lambda rest, k: 1 - small * rest / k, range(8, 1, -1), 1.0)
    return xp.where(is_small, series, -xp.expm1(-large) / large)
