"""The metrics of a passage, from the sums and the histogram of its durations."""

from collections.abc import Sequence

import numpy as np

from qsweep.solvers.interface import Problem
from qsweep.solvers.simulation.layout import BIN_BITS, BINS, LOWEST_OCTAVE

# A quantile has no interval with fewer passages than this on either side of it.
_FEWEST_BEYOND = 10
_DENSITY_WINDOW = 0.05
_OCTAVE, _WITHIN = np.divmod(np.arange(1, BINS + 1), 1 << BIN_BITS)
_EDGES = np.append(0, (1 + _WITHIN / (1 << BIN_BITS)) * 2.0 ** (_OCTAVE + LOWEST_OCTAVE))


def passage_metrics(
    problem: Problem, state: np.void, sums: np.ndarray, unseen: float
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The values, and the floors of their margins. `sums` is [column, lane]."""
    report, count, unit = problem.report, sums[0], state["time_unit"]
    ends = np.cumsum([state["moments"], state["arguments"], state["times"] + 1])
    powers, transform, by_time, bins = np.split(sums, ends)
    moments = powers / count * unit ** np.arange(len(powers))[:, None]
    times = np.array(report.get("time", ()), float)
    tail = (by_time[::-1].cumsum(axis=0)[::-1] / count)[1 + times.argsort().argsort()]
    metrics = {
        "passage_cdf": 1 - tail,
        "passage_tail": tail,
        "passage_mean": moments[1],
        "passage_variance": moments[2] - moments[1] ** 2,
        "passage_moment": moments[np.array(report.get("moment", ()), int)],
        "passage_laplace": transform / count,
    }
    floors = dict.fromkeys(("passage_cdf", "passage_tail"), unseen / count + 0 * tail)
    _, below, edges = _binned(bins, count, unit)
    if "passage_quantile" in problem.metrics:
        found = quantiles_of(bins, count, report["quantile"], unit)
        metrics["passage_quantile"], floors["passage_quantile"] = found
    if "passage_density" in problem.metrics:
        reach = _DENSITY_WINDOW * np.maximum(times[:, None], 0.2 * moments[1])
        start, end = np.maximum(times[:, None] - reach, 0), times[:, None] + reach
        early, late = (
            _between(below, np.nan_to_num(np.interp(each, edges, np.arange(len(edges)))))
            for each in (start, end)
        )
        metrics["passage_density"] = (late - early) / (end - start)
        floors["passage_density"] = unseen / count / (end - start)
    return metrics, floors


def quantiles_of(
    bins: np.ndarray, count: np.ndarray, wanted: Sequence[float], unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """[quantile, lane], and the floors of their margins."""
    (shares, below, edges), levels = _binned(bins, count, unit), np.array(wanted)[:, None]
    row = np.clip([(below < each).sum(axis=0) for each in levels], 1, len(edges) - 1)
    before, own, after = (np.take_along_axis(shares, row + at, 0) for at in (-1, 0, 1))
    width = edges[row] - edges[row - 1]
    found = edges[row] - width * (np.take_along_axis(below, row, 0) - levels) / own
    # Interpolating is right where a bin is like its neighbours, and not at a constant time.
    blur = width * np.minimum(abs(1 - (before + after) / (2 * own)), 1)
    is_seen, is_zero = count * np.minimum(levels, 1 - levels) >= _FEWEST_BEYOND, edges[row - 1] == 0
    return np.where(is_zero, 0, found), np.where(is_seen, blur * ~is_zero, np.inf)


def _binned(bins: np.ndarray, count: np.ndarray, unit: float) -> tuple[np.ndarray, ...]:
    """The shares of the bins in use, the share below each of their edges, and those edges."""
    (used,) = np.nonzero(bins.any(axis=1))
    low, high = (used[0], used[-1] + 1) if used.size else (0, 1)
    shares = np.pad(bins[low:high] / count, ((1, 1), (0, 0)))
    return shares, shares[:-1].cumsum(axis=0), _EDGES[low : high + 1] * unit


def _between(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    whole = np.minimum(rows.astype(int), len(table) - 2)
    lower, upper = (np.take_along_axis(table, whole + step, 0) for step in range(2))
    return lower + (rows - whole) * (upper - lower)
