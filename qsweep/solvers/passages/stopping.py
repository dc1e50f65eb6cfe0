"""When to stop stepping: once the bounds on all later steps are within the tolerance."""

from typing import Any, NamedTuple

import numpy as np

from qsweep.kernels.jump_chain import BLOCK, Progress
from qsweep.model.arrays import xp
from qsweep.solvers.passages.request import Request

# Tails down to this keep their relative accuracy.
_SMALLEST_TAIL = 1e-12
# What rounding does to the chance of staying.
_ROUNDING = 4e-16


class Goal(NamedTuple):
    """What the steps have to achieve. Each is [lane], or the same for all."""

    rare: np.ndarray  # half the tail at the highest quantile
    ticks: np.ndarray  # the longest time that is asked for, in mean steps
    tolerance: np.ndarray


def goal_of(request: Request, pace: np.ndarray) -> Goal:
    times, levels = (each.max(axis=0, initial=0) for each in request.places[:2])
    return Goal((1 - levels) / 2, times * pace, np.full(1, request.tolerance))


def summed(progress: Progress, survival: np.ndarray, goal: Goal) -> Progress:
    """With the sums over all the steps' `survival` [step, lane]."""
    return progress._replace(total=survival.sum(axis=0), common=(survival > goal.rare).sum(axis=0))


def decays(progress: Progress) -> tuple[np.ndarray, ...]:
    """The factor of each further step: its estimate, and its bounds."""
    estimate = progress.last / xp.where(progress.earlier > 0, progress.earlier, 1.0)
    factors = estimate, progress.low, progress.high
    return tuple(xp.power(xp.minimum(each, 1 - _ROUNDING * BLOCK), 1 / BLOCK) for each in factors)


def horizon(progress: Progress, goal: Goal, request: Request) -> np.ndarray:
    """[lane]: the longest time that the answers look at, in mean steps."""
    if not len(request.places.quantiles):
        return goal.ticks
    more = xp.log(xp.maximum(progress.last, goal.rare) / goal.rare) / (1 - decays(progress)[2])
    steps = progress.common + more + 1
    return xp.maximum(goal.ticks, steps + 5 * xp.sqrt(steps) + 20)


def errors(progress: Progress, goal: Goal, request: Request) -> np.ndarray:
    """[lane]: a bound on the relative error of taking the later steps as geometric."""
    steps, last, (_, low, high) = xp.floats(progress.steps), progress.last, decays(progress)
    leaving = 1 - high
    spread = xp.minimum((high - low + _ROUNDING) / leaving, 1e300)
    ticks = horizon(progress, goal, request)
    tail = xp.maximum(last * low ** xp.maximum(ticks - steps, 0.0) / 2, _SMALLEST_TAIL)
    found = last * xp.minimum(spread, 1.0) * _chance_of_more(steps - 1, ticks) / tail
    if order := max(request.moments, int(len(request.places.laplace) > 0)):
        mean = progress.total + last / (1 - low)
        longer = (steps + order / leaving) / mean
        # The margin is for the variance, which is a difference.
        with np.errstate(over="ignore"):
            moment = 100 * last * spread / (leaving * mean) * order * longer ** (order - 1)
        found = xp.maximum(found, moment)
    return found


def steps_to_go(progress: Progress, goal: Goal, request: Request, error: np.ndarray) -> np.ndarray:
    """[lane]: a guess, from how fast the survival falls now."""
    needed = xp.log(xp.clip(error / goal.tolerance, 1, 1e9)) / (1 - decays(progress)[0])
    if request.moments or len(request.places.laplace):
        return needed
    return xp.minimum(needed, horizon(progress, goal, request))


def _chance_of_more(count: Any, mean: np.ndarray) -> np.ndarray:
    """A bound on the chance that a Poisson number is `count` or more: a geometric series."""
    share = xp.clip(mean / count, 1e-300, 1)
    first = xp.exp(count * (1 - share + xp.log(share))) / xp.sqrt(2 * np.pi * count)
    return xp.minimum(first / xp.maximum(1 - share, 1e-9), 1)
