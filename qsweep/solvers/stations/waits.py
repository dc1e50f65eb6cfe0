"""The distribution of the wait at one server, with or without priorities."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.arrays import xp
from qsweep.runtime.values import sum_of
from qsweep.solvers.durations.duration import ROUNDING, Curve, Estimate, moments_of_sum
from qsweep.solvers.durations.inversion import Inverted
from qsweep.solvers.durations.service_times import ServiceTime

# The shares of the service times' own decay rate at which that of the wait is looked for.
_SHARES = np.append(1 - 2.0 ** -np.arange(1, 12), 2.0 ** -np.arange(1.25, 44, 0.25))[:, None]
_MOST_STEPS, _DIFFERENCE = 60, 1e-6
# For this many constant service times, a wait has kinks that a Fourier series cannot follow.
_KINKS = 7


class Stream(NamedTuple):
    rate: Any
    service: ServiceTime


class Wait:
    """Until service first begins, for a job that is served in order with its `own` streams.

    It waits out a service of a `lower` stream, and `higher` ones go before it.
    """

    def __init__(
        self,
        higher: Sequence[Stream],
        own: Sequence[Stream],
        lower: Sequence[Stream],
        is_ever_idle: bool = True,
    ) -> None:
        self._higher, self._own, self._lower = higher, own, lower
        self.idle = is_ever_idle * (1 - _load([*higher, *own, *lower]))
        self.noise = 4 / (1 - _load([*higher, *own]))

    def transform(self, s: Any) -> tuple[Any, Any]:
        """And the argument for any time that the busy periods of higher streams prolong."""
        prolonged = self._prolonged(s)
        if not self._own:
            return 1.0, prolonged
        found = self.idle * prolonged + _work(self._lower, prolonged)
        return found / (s - _work(self._own, prolonged)), prolonged

    def decay(self, *services: ServiceTime) -> Any:
        """Up to the busy period's branch point and the first pole, and what `services` allow."""
        streams = [*self._higher, *self._own]
        every = [*services, *(each.service for each in (*streams, *self._lower))]
        tried = -_SHARES * functools.reduce(xp.minimum, (each.decay for each in every))
        is_before_pole = (tried - _work(streams, tried + 0j).real) < 0
        rates = _work(self._higher, tried + 0j).real - tried
        return xp.fixed(xp.where(is_before_pole, rates, 0.0).max(axis=0))

    def and_service(self, service: ServiceTime, is_preempted: bool, mean: Any) -> Inverted:
        def transform(s: Any) -> Any:
            wait, prolonged = self.transform(s)
            return wait * service.ends(prolonged if is_preempted else s)[0]

        def moments(highest: int) -> Estimate:
            own = Estimate(service.moments(highest), np.zeros((highest, 1)))
            return moments_of_sum([self.moments(highest), own])

        exact = None if self._higher or self._lower else moments
        return Inverted(transform, mean, self.decay(service), noise=self.noise, exact_moments=exact)

    def moments(self, highest: int) -> Estimate:
        """Without priorities (Takács, 1962)."""
        work: Any = sum(rate * service.moments(highest + 1) for rate, service in self._own)
        found = [1.0]
        for order in range(1, highest + 1):
            terms = (
                math.comb(order, k) * work[k] / (k + 1) * found[order - k]
                for k in range(1, order + 1)
            )
            found.append(sum(terms) / self.idle)
        return Estimate(xp.stack(found[1:]), np.zeros((highest, 1)))

    def _prolonged(self, s: Any) -> Any:
        """The root of x = s + work(x), which is Kendall's equation, by Newton's method."""
        if not (higher := self._higher):
            return s
        load, arrivals = _load(higher), sum_of(each.rate for each in higher)
        added = s * load / (1 - load)

        def step(state: tuple[Any, Any]) -> tuple[tuple[Any, Any], Any]:
            root = state[0]
            work, near = _work(higher, root), xp.fixed(_DIFFERENCE * root)
            slope = xp.fixed((_work(higher, root + near) - work) / near)
            change = (s + work - root) / (1 - slope)
            return (root + change, slope), abs(change) > 1e-12 * self.noise * abs(root)

        first = s + added * arrivals / xp.where(arrivals > 0, arrivals + added, 1.0)
        root, slope = xp.until(step, (first, 0 * first), _MOST_STEPS)
        # Any other root repels.
        return xp.where(abs(slope) < 1, root, np.nan)


class ConstantServiceWait(Inverted):
    """Of M/D/1. Erlang's own series gives the first few service times, where it is stable."""

    def __init__(self, wait: Wait, rate: Any, service: Any) -> None:
        mean = wait.moments(1).values[0]
        parts = mean, wait.decay(), wait.idle, wait.noise, 0.0, wait.moments
        super().__init__(lambda s: wait.transform(s)[0], *parts)
        self._rate, self._service = rate, service

    def curve(self, times: Any, terms: int) -> Curve:
        rate, service, is_early = self._rate, self._service, times < _KINKS * self._service
        late = super().curve(xp.where(is_early, _KINKS * service, times), terms)

        def parts(times: Any) -> Any:
            spans = rate * (np.arange(_KINKS)[:, None, None] * service - times)
            powers = xp.stack([spans[k] ** k / math.factorial(k) for k in range(_KINKS)])
            return xp.where(spans <= 0, self.atom * powers * xp.exp(-xp.minimum(spans, 0.0)), 0.0)

        times = xp.where(is_early, times, 0.0)
        now, before = parts(times), parts(times - service)
        chance, error = now.sum(axis=0), 2 * ROUNDING * abs(now).sum(axis=0)
        early = 1 - chance, rate * (chance - before.sum(axis=0)), error
        return Curve(*(xp.where(is_early, *pair) for pair in zip(early, late, strict=True)))


def _load(streams: Sequence[Stream]) -> Any:
    return sum_of(rate * service.mean for rate, service in streams)


def _work(streams: Sequence[Stream], s: Any) -> Any:
    return sum((rate * service.ends(s)[1] for rate, service in streams), 0 * s)
