"""Carry a distribution through the epochs of a timeline."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.kernels.transient import after
from qsweep.model.network import Timeline
from qsweep.runtime import compiled
from qsweep.runtime.batch import Cause, Status
from qsweep.runtime.padding import bucket

METHOD = "uniformization"
# Moves times steps: about a minute for one point.
MOST_ENTRIES = 5e10
TOO_LONG = "needs too many steps for its timeline; shorten it, or use fewer jobs"
UNSETTLED = Cause(
    Status.NOT_CONVERGED, "the cycle did not settle; it may be overloaded on the whole"
)
_MOST_CYCLES = 2000


class Generator(NamedTuple):
    sources: np.ndarray  # [move, state]
    rates: np.ndarray  # [move, state, lane]
    leaving: np.ndarray  # [state, lane]

    def after(self, start: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """Sizes are rounded up, so that few programs compile."""
        (moves, states), lanes = self.sources.shape, start.shape[1]
        more = bucket(moves) - moves, bucket(max(states, 32), 2) - states, bucket(lanes) - lanes

        def padded(array: np.ndarray, shape: tuple[int, ...], extra: tuple[int, ...]) -> np.ndarray:
            return np.pad(np.broadcast_to(array, shape), [(0, each) for each in extra])

        arrays = (
            padded(start, start.shape, more[1:]),
            padded(self.sources.astype(np.int32), (moves, states), more[:2]),
            padded(self.rates, (moves, *start.shape), more),
            padded(self.leaving, start.shape, more[1:]),
            padded(np.asarray(times, float), (lanes,), more[2:]),
        )
        return compiled.run(_after, (), *arrays)[:states, :lanes]


class Followed(NamedTuple):
    distributions: list[np.ndarray]  # by clock, [state, lane]
    error: np.ndarray  # [lane]: a bound on that of any probability
    is_settled: np.ndarray


def durations(timeline: Timeline) -> np.ndarray:
    """By epoch, as far as the last time that is reported."""
    end = timeline.period or timeline.clock[-1]
    return np.diff(np.minimum([*timeline.starts, end], end))


def follow(
    timeline: Timeline,
    start: np.ndarray,
    generators: Sequence[Generator],
    enter: Callable[[int, np.ndarray], np.ndarray],
    tolerance: float,
) -> Followed:
    """`enter` takes a distribution into an epoch from the one before."""
    found, end = _once(timeline, start, generators, enter)
    error, is_settled = 1 - end.sum(axis=0), np.ones(start.shape[1], bool)
    if timeline.period:
        entries = sum(
            each.sources.size * each.leaving.max() * time
            for each, time in zip(generators, durations(timeline), strict=True)
        )
        change = np.full(start.shape[1], np.inf)
        for cycles in range(2, int(min(max(MOST_ENTRIES / (entries + 1), 3), _MOST_CYCLES))):
            start = end / np.maximum(end.sum(axis=0), 1e-300)
            found, end = _once(timeline, start, generators, enter)
            lost = 1 - end.sum(axis=0)
            before, change = change, abs(end / (1 - lost) - start).sum(axis=0)
            # The changes that are still to come shrink as the last did.
            left = change / np.maximum(1 - change / np.maximum(before, 1e-300), 1e-4)
            is_settled, error = (
                (left <= tolerance / 2) | (change < 1e-14),
                cycles * lost + np.minimum(left, tolerance / 2),
            )
            if (is_settled | (lost > tolerance)).all():
                break
    return Followed(found, np.maximum(error, 0), is_settled)


def _once(
    timeline: Timeline,
    now: np.ndarray,
    generators: Sequence[Generator],
    enter: Callable[[int, np.ndarray], np.ndarray],
) -> tuple[list[np.ndarray], np.ndarray]:
    end, seen = timeline.period or timeline.clock[-1], {0.0: now}
    marks = sorted({each for each in (*timeline.starts, *timeline.clock, end) if each <= end})
    for early, late in itertools.pairwise(marks):
        now = generators[timeline.epoch_at(early)].after(now, late - early)
        if late == timeline.period or late in timeline.starts:
            now = enter(timeline.epoch_at(late), now)
        seen[late] = now
    return [seen[each] for each in timeline.clock], now


def _after(_: tuple[()], *arrays: Any) -> Any:
    return after(*arrays)
