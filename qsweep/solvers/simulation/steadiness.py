"""Tests of whether runs have forgotten their start, or never will.

Totals are [run, segment, column].
"""

import numpy as np

from qsweep.solvers.simulation.totals import Columns

# In standard errors: a drift that is worth more warm-up, and one that is beyond doubt.
_LIKELY_DRIFT, _SURE_DRIFT = 2.5, 4.5
# A batch whose mean jobs vary more than this from the next is too short to forget its start.
_MOST_VARIATION, _WAITING_VARIATION = 0.4, 0.2
_LINEAR_GROWTH = 1.7


def levels(columns: Columns, totals: np.ndarray) -> np.ndarray:
    """[station or pool, ...]: its mean jobs, and one, so that an idle station is steady."""
    jobs = [columns.read(totals, each, "jobs").sum(axis=1) for each in ("visit", "pool")]
    return 1 + np.concatenate(jobs) / totals[..., 0]


def warm_up(columns: Columns, totals: np.ndarray, precision: float) -> tuple[int, bool]:
    """How many segments to discard, and whether the queues are steady after those.

    It is the first of a sixteenth, an eighth and a quarter after which as many again agree with the
    last half, or else half.
    """
    level, count = levels(columns, totals), totals.shape[1]
    late = level[..., count // 2 :].reshape(len(level), -1)
    mean, spread = late.mean(axis=1), late.std(axis=1, ddof=1)
    slight, luck = max(precision, 0.01) * mean, np.sqrt(2 * np.log(len(level)))
    for share in (16, 8, 4):
        segments = max(count // share, 1)
        early = level[..., segments : 2 * segments].reshape(len(level), -1)
        change = np.nan_to_num(abs(early.mean(axis=1) - mean), nan=np.inf)
        noise = spread * np.sqrt(1 / early.shape[1] + 1 / late.shape[1])
        if (change <= np.maximum((_LIKELY_DRIFT + luck / 2) * noise, slight / 10)).all():
            return segments, True
    return count // 2, bool((change <= np.maximum((_SURE_DRIFT + luck / 2) * noise, slight)).all())


def is_even(columns: Columns, batches: np.ndarray) -> bool:
    level = levels(columns, batches).reshape(-1, batches.shape[0] * batches.shape[1])
    return bool((level.std(axis=1, ddof=1) <= _MOST_VARIATION * level.mean(axis=1)).all())


def has_seen_waiting(columns: Columns, batches: np.ndarray, precision: float) -> bool:
    """At a large pool, service times make the response time look sure long before the line is."""
    held, busy = (columns.read(batches, "visit", each) for each in ("jobs", "busy"))
    waiting = 1 + (held - busy).sum(axis=(0, 1)) / batches[..., 0]
    return bool(waiting.std(ddof=1) <= max(_WAITING_VARIATION, 3 * precision) * waiting.mean())


def memory(series: np.ndarray) -> float:
    """The correlation of each batch with the next of its run, from [run, batch]."""
    change = series - series.mean()
    if series.shape[1] < 2 or not change.std() > 1e-9 * abs(series.mean()):
        return 0.0
    return float((change[:, 1:] * change[:, :-1]).mean() / change.var())


def diverges(
    columns: Columns, totals: np.ndarray, is_open: np.ndarray, events: int, leeway: float
) -> bool:
    """Whether the open jobs that wait grow in step with time, in all runs alike."""
    held, busy = (columns.read(totals, "visit", each)[:, is_open] for each in ("jobs", "busy"))
    outside = columns.read(totals, "pool", "jobs")[:, is_open].sum(axis=(0, 1))
    waiting, count = (held - busy).sum(axis=(0, 1)) + outside, totals.shape[1]
    before, after = (
        waiting[:, part].sum(axis=1) / totals[:, part, 0].sum(axis=1)
        for part in (slice(count // 4, count // 2), slice(count // 2, count))
    )
    growth = after - before
    # Few runs cannot show their own spread. A walk without drift goes the root of its steps.
    noise = growth.std(ddof=1) if len(growth) >= 8 else 2 * np.sqrt(events)
    return bool(
        after.mean() > max(_LINEAR_GROWTH * before.mean(), 100)
        and before.mean() > leeway
        and growth.mean() > 2.5 * noise
    )
