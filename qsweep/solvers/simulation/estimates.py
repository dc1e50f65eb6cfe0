"""From the totals of independent replications to metrics and their confidence intervals."""

from typing import NamedTuple

import jax
import numpy as np
import scipy

from qsweep.dynamics.operational_laws import per_job_times, queue_metrics, share_of
from qsweep.model.metrics import DISTRIBUTIONS
from qsweep.model.network import Network
from qsweep.solvers.interface import Problem
from qsweep.solvers.simulation.blueprint import Blueprint
from qsweep.solvers.simulation.state import BINS, BINS_AN_OCTAVE, LOWEST_OCTAVE, Durations, Totals
from qsweep.solvers.simulation.tables import Tables

# A quantile has no interval with fewer passages than this on either side of it.
_FEWEST_BEYOND = 10
_DENSITY_WINDOW = 0.05
_CHANCES = {*DISTRIBUTIONS, "availability", "rejection_probability", "passage_cdf", "passage_tail"}
_EDGES = np.append(0, 2.0 ** (np.arange(1, BINS + 1) / BINS_AN_OCTAVE + LOWEST_OCTAVE))


class Estimates(NamedTuple):
    """By metric, [..., point]."""

    values: dict[str, np.ndarray]
    margins: dict[str, np.ndarray]  # the half-width of the interval, from the replications' spread
    floors: dict[str, np.ndarray]  # what the margin is at least, for what the spread cannot show

    def widened(self, half: "Estimates") -> "Estimates":
        """With margins no narrower than those of a run of `half` the length lead one to expect.

        A run that stops at its first narrow interval favours one that is narrow by chance, which
        in a queue is also one that is too low.
        """
        margins = {}
        for name, own in self.margins.items():
            with np.errstate(all="ignore"):
                expected = half.margins[name] * self.values[name] / half.values[name] / np.sqrt(2)
            margins[name] = np.maximum(own, np.where(np.isfinite(expected), expected, 0))
        return self._replace(margins=margins)


class Estimator:
    def __init__(
        self,
        problem: Problem,
        network: Network,
        blueprint: Blueprint,
        tables: Tables,
        visits: dict[int, np.ndarray],
    ) -> None:
        """`visits` has, for each class that was given a routing, its visits per completed job."""
        self._problem, self._network, self._blueprint = problem, network, blueprint
        self._tables, self._visits = tables, visits

    def __call__(self, totals: Totals, points: np.ndarray) -> Estimates:
        """`totals` end in [point, replication].

        A metric comes from the sums over all replications. Its standard error is the jackknife's,
        which leaves each out in turn, and so suits ratios and quantiles alike.
        """
        count, confidence = totals.time.shape[-1], self._problem.sampling.confidence

        def left_out(each: np.ndarray) -> np.ndarray:
            whole = each.sum(axis=-1, keepdims=True)
            both = np.concatenate([whole, np.maximum(whole - each, 0)], axis=-1)
            return both.reshape(*each.shape[:-2], len(points) * (count + 1))

        with np.errstate(all="ignore"):
            found = self._metrics(
                jax.tree.map(left_out, totals), points.repeat(count + 1), confidence
            )
            values, floors = (
                {name: each[..., :: count + 1] for name, each in part.items()} for part in found
            )
            factor = scipy.special.stdtrit(count - 1, (1 + confidence) / 2) * np.sqrt(count - 1)
            spreads = {
                name: each.reshape(*each.shape[:-1], len(points), count + 1)[..., 1:].std(axis=-1)
                for name, each in found[0].items()
            }
        margins = {name: factor * np.nan_to_num(each, nan=np.inf) for name, each in spreads.items()}
        return Estimates(values, margins, floors)

    def _metrics(
        self, totals: Totals, points: np.ndarray, confidence: float
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        network, blueprint, tables = self._network, self._blueprint, self._tables
        stations, time = len(blueprint.queues), totals.time

        def own(table: np.ndarray) -> np.ndarray:
            return table if table.shape[-1] == 1 else table[..., points]

        def by_station(table: np.ndarray, rows: int = blueprint.queue_count) -> np.ndarray:
            firsts = [each[0] for each in blueprint.queues] if rows > stations else range(stations)
            return np.add.reduceat(table.reshape(rows, -1, table.shape[-1]), firsts)

        servers, departed = (
            by_station(own(tables.queues.servers)),
            by_station(totals.departed, stations),
        )
        queues, busy = by_station(totals.held) / time, by_station(totals.busy) / time / servers
        completed = totals.completed / time
        for index, visits in self._visits.items():
            completed[index] = departed[:, index].sum(axis=0) / time / own(visits)
        metrics = {
            "throughput": departed / time,
            "queue_length": queues,
            "utilization": busy,
            "useful_utilization": busy,
            "system_throughput": completed,
            "loss_rate": totals.lost / time,
        } | per_job_times(network, queues, totals.jobs / time, completed)
        # What was never seen may yet happen this often.
        unseen = -np.log(1 - confidence)
        can_lose = [
            each.population is None and (blueprint.has_admissions or each.limit is not None)
            for each in network.classes
        ]
        floors = {"loss_rate": np.array(can_lose)[:, None] * unseen / time}
        if blueprint.has_failures:
            metrics["availability"] = 1 - (by_station(totals.down) / time / servers)[:, 0]
        if blueprint.has_admissions:
            admitted, rejected, repeated = (
                by_station(each, stations)
                for each in (totals.admitted, totals.rejected, totals.repeated)
            )
            metrics["rejection_probability"] = share_of(rejected, admitted)
            metrics["repeated_utilization"] = busy * share_of(repeated, departed)
            metrics["useful_utilization"] = busy - metrics["repeated_utilization"]
            rejects = np.array([bool(each.admissions) for each in network.stations])[:, None, None]
            floors["rejection_probability"] = rejects * (admitted > 0) * unseen / (1 + admitted)
        if blueprint.counted_jobs:
            metrics |= queue_metrics(list(totals.lengths / time), blueprint.counted_jobs)
        if blueprint.has_joint_busy:
            metrics["joint_busy"] = totals.both_busy / time
        timed = [self._passage(each, own(tables.time_unit), unseen) for each in totals.durations]
        for position, whole in enumerate((metrics, floors) if timed else ()):
            whole |= {
                name: np.stack([each[position][name] for each in timed])
                for name in timed[0][position]
            }
        return metrics, floors

    def _passage(
        self, durations: Durations, unit: np.ndarray, unseen: float
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        report, count = self._problem.report, durations.count
        moments = durations.powers / count * unit**self._tables.moments
        tail = durations.longer / count
        metrics = {
            "passage_cdf": 1 - tail,
            "passage_tail": tail,
            "passage_mean": moments[0],
            "passage_variance": moments[1] - moments[0] ** 2,
            "passage_moment": moments[np.array(report.get("moment", ()), int) - 1],
            "passage_laplace": durations.transform / count,
        }
        floors = dict.fromkeys(("passage_cdf", "passage_tail"), unseen / count + 0 * tail)
        (used,) = np.nonzero(durations.bins.any(axis=1))
        low, high = (used[0], used[-1] + 1) if used.size else (0, 1)
        shares = np.pad(durations.bins[low:high] / count, ((1, 1), (0, 0)))
        below, edges = shares[:-1].cumsum(axis=0), _EDGES[low : high + 1]
        if "passage_quantile" in self._problem.metrics:
            levels = np.array(report["quantile"])[:, None]
            row = np.clip([(below < each).sum(axis=0) for each in levels], 1, high - low)
            before, own, after = (np.take_along_axis(shares, row + at, 0) for at in (-1, 0, 1))
            width = (edges[row] - edges[row - 1]) * unit
            short = (np.take_along_axis(below, row, 0) - levels) / own
            metrics["passage_quantile"] = edges[row] * unit - short * width
            # Interpolating is right where a bin is like its neighbours, and not at a constant time.
            blur = width * np.minimum(abs(1 - (before + after) / (2 * own)), 1)
            is_seen = count * np.minimum(levels, 1 - levels) >= _FEWEST_BEYOND
            floors["passage_quantile"] = np.where(is_seen, blur, np.inf)
        if "passage_density" in self._problem.metrics:
            times = self._tables.times
            reach = _DENSITY_WINDOW * np.maximum(times, 0.2 * moments[0])
            ends = np.maximum(times - reach, 0), times + reach
            at = (np.interp(end / unit, edges, np.arange(len(edges))) for end in ends)
            early, late = (_between(below, np.nan_to_num(each)) for each in at)
            metrics["passage_density"] = (late - early) / (ends[1] - ends[0])
            floors["passage_density"] = unseen / count / (ends[1] - ends[0])
        return metrics, floors


def _between(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    whole = np.minimum(rows.astype(int), len(table) - 2)
    lower, upper = (np.take_along_axis(table, whole + step, 0) for step in range(2))
    return lower + (rows - whole) * (upper - lower)


def with_intervals(estimates: Estimates, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    found = {}
    for name in estimates.values.keys() & names:
        value = estimates.values[name]
        margin = np.maximum(estimates.margins[name], estimates.floors.get(name, 0))
        found[name] = value
        found[f"{name}_lower"] = np.maximum(value - margin, 0)
        found[f"{name}_upper"] = np.minimum(value + margin, 1 if name in _CHANCES else np.inf)
    return found
