"""Times whose density is `start @ exp(generator * t) @ exit`. Only the diagonal is negative."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.solvers.durations.duration import (
    ROUNDING,
    Curve,
    Duration,
    Estimate,
    Spread,
    mean_of_decay,
)

_TAYLOR_TERMS, _MOST_DOUBLINGS = 16, 80


@dataclass
class PhaseType(Duration):
    """Its arrays have the lane first, as matrix routines want it."""

    start: Any  # [lane, 1, phase]
    generator: Any  # [lane, phase, phase]
    exit: Any  # [lane, phase, 1]
    closing: Any  # [lane, phase, 1]: the integral of the density from each phase
    atom: Any  # [lane]
    neglected: Any = 0.0

    def __post_init__(self) -> None:
        self._identity = np.eye(self.generator.shape[-1])
        stays = xp.solve(-self.generator, self.closing)
        self.mean = (self.start @ stays)[:, 0, 0]
        # Collatz and Wielandt's bound.
        self.decay = (self.closing / stays).min(axis=(1, 2))

    def then(self, other: "PhaseType") -> "PhaseType":
        """This time and then an independent one."""
        joining, own = self.exit @ other.start, self.atom[:, None, None]
        rows = [self.generator, joining], [0 * joining.swapaxes(1, 2), other.generator]
        return PhaseType(
            xp.concatenate([self.start, own * other.start], axis=2),
            xp.concatenate([xp.concatenate(each, axis=2) for each in rows], axis=1),
            xp.concatenate([self.exit * other.atom[:, None, None], other.exit], axis=1),
            xp.concatenate([self.closing, other.closing], axis=1),
            self.atom * other.atom,
            self.neglected + other.neglected,
        )

    def transform(self, s: Any) -> Any:
        shifted = s[..., None, None] * self._identity - self.generator
        exits = xp.broadcast_to(self.exit + 0j, (*shifted.shape[:-1], 1))
        return self.atom + (self.start @ xp.solve(shifted, exits))[..., 0, 0]

    def curve(self, times: Any, terms: int) -> Curve:
        """By squaring the exponential of a short time, in which nothing is subtracted."""
        pace = xp.fixed(abs(self.generator).sum(axis=2).max(axis=1))[:, None, None]
        moves = (self.generator / pace + self._identity) / 4
        ticks = 4 * pace * (times + 0 * self.mean).T[..., None]
        whole = xp.floor(xp.fixed(ticks))

        def advanced(rows: Any, share: Any) -> Any:
            def horner(rest: Any, order: Any) -> Any:
                return rows + rest @ moves * (share / order)

            return xp.fold(horner, rows, np.arange(_TAYLOR_TERMS, 0.0, -1)) * xp.exp(-share / 4)

        def doubled(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
            rows, power, left = state
            half = xp.floor(left / 2)
            return (xp.where(left > 2 * half, rows @ power, rows), power @ power, half), half > 0

        first = advanced(self.start + 0 * ticks, ticks - whole)
        power = advanced(self._identity + 0 * moves, 1.0)
        rows = xp.until(doubled, (first, power, whole), _MOST_DOUBLINGS)[0]
        tail, density = ((rows @ each)[..., 0].T for each in (self.closing, self.exit))
        return Curve(tail, density, ROUNDING * (4 + whole[..., 0].T) * tail + self.neglected)

    def moments(self, highest: int) -> Estimate:
        found, column = [], self.closing
        for order in range(1, highest + 1):
            column = order * xp.solve(-self.generator, column)
            found.append((self.start @ column)[:, 0, 0])
        return Estimate(xp.stack(found), np.zeros((highest, 1)))


def exponential(rate: Any, chance: Any = 1.0, otherwise: Any = 0.0) -> PhaseType:
    """With that `chance`, and `otherwise` no time."""
    rates, ones = rate[:, None, None], np.ones((len(rate), 1, 1))
    return PhaseType((chance + 0 * rate)[:, None, None], -rates, rates, ones, otherwise + 0 * rate)


class PoolStay(PhaseType):
    """An exponential wait with some chance, and an exponential service: in closed form."""

    def __init__(self, waits: Any, drain: Any, rate: Any) -> None:
        whole = exponential(drain, waits, 1 - waits).then(exponential(rate))
        super().__init__(whole.start, whole.generator, whole.exit, whole.closing, whole.atom)
        self._waits, self._drain, self._rate = waits, drain, rate

    def transform(self, s: Any) -> Any:
        return (1 - self._waits * s / (self._drain + s)) * self._rate / (self._rate + s)

    def curve(self, times: Any, terms: int) -> Curve:
        waits, drain, rate = self._waits, self._drain, self._rate
        slower, faster = xp.where(drain < rate, drain, rate), xp.where(drain < rate, rate, drain)
        both = waits * times * xp.exp(-slower * times) * mean_of_decay((faster - slower) * times)
        served = xp.exp(-rate * times)
        tail = served + rate * both
        return Curve(tail, rate * ((1 - waits) * served + drain * both), 2 * ROUNDING * tail)


class PoolWait(Spread):
    """Exponential with some chance, and otherwise no time."""

    def __init__(self, waits: Any, drain: Any) -> None:
        self._waits, self._drain, self.mean, self.atom = waits, drain, waits / drain, 1 - waits

    def curve(self, times: Any, terms: int) -> Curve:
        tail = self._waits * xp.exp(-self._drain * times)
        return Curve(tail, self._drain * tail, 2 * ROUNDING * tail)

    def quantiles(self, levels: np.ndarray, terms: int) -> Estimate:
        found = xp.log(xp.maximum(self._waits / (1 - levels), 1.0)) / self._drain
        return Estimate(found, 0 * found)
