"""Timing on a noisy machine, and the rows that the benchmarks print."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

ROUNDS = 7


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def seconds(function: Callable[[], Any]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def typical_seconds(*functions: Callable[[], Any], rounds: int = ROUNDS) -> list[float]:
    """The median time of each. They take turns, so that a slow spell hits all alike."""
    return np.median(
        [[seconds(each) for each in functions] for _ in range(rounds)], axis=0
    ).tolist()


def largest_gap(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.max(np.abs(ours / theirs - 1)))


def ratio_row(what: str, ours: float, peer: str, theirs: float, gap: float, target: float) -> Row:
    """Rates are in points a second, and `gap` is the largest relative difference of answers."""
    ratio = ours / theirs
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
    measured = f"{shown} x {peer} ({ours:,.0f} against {theirs:,.1f} points/s; differ by {gap:.0e})"
    return Row(
        what, measured, f"{target:,} x" if target else "", ratio >= target if target else None
    )
