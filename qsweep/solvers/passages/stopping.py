"""When to stop stepping: once the bounds on all later steps are within the tolerance."""

from typing import NamedTuple

import numpy as np
import scipy

from qsweep.kernels.jump_chain import BLOCK
from qsweep.runtime.dual import Dual, envelope, plain
from qsweep.solvers.passages.request import Request

# Tails down to this keep their relative accuracy.
_SMALLEST_TAIL = 1e-12
# What rounding does to the chance of staying.
_ROUNDING = 4e-16


class Progress(NamedTuple):
    """All but `survival`, which is [step, lane], are [lane]."""

    survival: np.ndarray
    last: np.ndarray
    # The factor of each further step: its estimate, and its bounds.
    decay: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def plain(self) -> "Progress":
        """For error control. A slope may have a longer tail than the survival itself."""
        found = Progress(*map(plain, self))
        if not isinstance(self.last, Dual):
            return found
        both = envelope(np.concatenate([self.survival, self.last[None]]))
        return found._replace(survival=both[:-1], last=both[-1])


def progress_of(survival: np.ndarray, ending: np.ndarray) -> Progress:
    last, earlier = ending[0], survival[-BLOCK]
    factors = np.stack([last / np.where(earlier > 0, earlier, 1), ending[1], ending[2]])
    decay, low, high = np.minimum(factors, 1 - _ROUNDING * BLOCK) ** (1 / BLOCK)
    return Progress(survival, last, decay, low, high)


def horizon(progress: Progress, request: Request, pace: np.ndarray) -> np.ndarray:
    """[lane]: the longest time that the answers look at, in mean steps."""
    survival, last, _, _, high = progress
    ticks = request.places.times.max(initial=0) * pace
    if not len(request.places.quantiles):
        return ticks
    rare = (1 - request.places.quantiles.max()) / 2
    more = np.log(np.maximum(last, rare) / rare) / (1 - high)
    steps = (survival > rare).sum(axis=0) + more + 1
    return np.maximum(ticks, steps + 5 * np.sqrt(steps) + 20)


def errors(progress: Progress, request: Request, pace: np.ndarray) -> np.ndarray:
    """[lane]: a bound on the relative error of taking the later steps as geometric."""
    survival, last, _, low, high = progress
    steps, leaving = len(survival), 1 - high
    spread = np.minimum((high - low + _ROUNDING) / leaving, 1e300)
    ticks = horizon(progress, request, pace)
    tail = last * low ** np.maximum(ticks - steps, 0) / 2
    beyond = scipy.special.gammainc(steps - 1, ticks)
    found = last * np.minimum(spread, 1) * beyond / np.maximum(tail, _SMALLEST_TAIL)
    if order := max(request.moments, len(request.places.laplace) > 0):
        mean = survival.sum(axis=0) + last / (1 - low)
        longer = (steps + order / leaving) / mean
        # The margin is for the variance, which is a difference.
        with np.errstate(over="ignore"):
            moment = 100 * last * spread / (leaving * mean) * order * longer ** (order - 1)
        found = np.maximum(found, moment)
    return found


def steps_to_go(
    progress: Progress, request: Request, pace: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """[lane]: a guess, from how fast the survival falls now."""
    needed = np.log(np.clip(error / request.tolerance, 1, 1e9)) / (1 - progress.decay)
    if request.moments or len(request.places.laplace):
        return needed
    return np.minimum(needed, horizon(progress, request, pace))
