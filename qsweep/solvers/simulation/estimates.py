"""From the totals of batches to metrics and their confidence intervals."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from qsweep.dynamics.operational_laws import (
    per_job_times,
    queue_metrics,
    share_of,
    split_utilization,
)
from qsweep.model.metrics import DISTRIBUTIONS
from qsweep.model.network import Network
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Problem
from qsweep.solvers.simulation.durations import passage_metrics
from qsweep.solvers.simulation.layout import NONE
from qsweep.solvers.simulation.tables import Model
from qsweep.solvers.simulation.totals import Columns
from qsweep.solvers.simulation.waiting import waiting_metrics

_PRECISE = ("response_time", "system_throughput", "passage_mean", "passage_quantile")
_CHANCES = {*DISTRIBUTIONS, "availability", "rejection_probability", "passage_cdf", "passage_tail"}
_CHANCES |= {"wait_probability", "service_level", "pool_utilization", "pool_wait_probability"}
_SKEW, _SKEWS, _MOST_FOR_SKEW = 9.0, {"passage_quantile": 12.0}, 1.8
Metrics = dict[str, np.ndarray]


class Estimates(NamedTuple):
    """By metric, [..., 1]."""

    values: Metrics
    margins: Metrics  # the half-width of the interval, from the spread of the batches
    floors: Metrics  # what the margin is at least, for what the spread cannot show

    def widened(self, earlier: "Estimates", shrinking: float) -> "Estimates":
        """With margins no narrower than those of an `earlier` round lead one to expect.

        A run that stops at its first narrow interval favours one that is narrow by chance, which
        in a queue is also one that is too low.
        """
        margins = {}
        for name, own in self.margins.items():
            expected = earlier.margins[name] * self.values[name] / earlier.values[name] * shrinking
            margins[name] = np.maximum(own, np.where(np.isfinite(expected), expected, 0))
        return self._replace(margins=margins)

    def allowing_for_skew(self) -> "Estimates":
        """A queue's long excursions are rare, so a wide interval is also one that is too sure.

        The coverage that is lost goes with the square of the width. The factors are from trials.
        """
        margins = {}
        for name, own in self.margins.items():
            width = np.nan_to_num(own / self.values[name]) * _SKEWS.get(name, _SKEW)
            margins[name] = own * np.minimum(1 + width**2, _MOST_FOR_SKEW)
        return self._replace(margins=margins)

    def error(self) -> float:
        """The widest half-width among the metrics that precision is asked of, relative."""
        errors = [0.0]
        for name in self.values.keys() & _PRECISE:
            value, unseen = self.values[name], np.isinf(self.floors.get(name, 0))
            errors += (np.where(unseen, np.inf, self.margins[name]) / value)[value > 0].tolist()
        # These two are shares, so that one near 0 is as easy to settle as any.
        if "service_level" in self.values:
            errors.append(self.margins["service_level"].max())
        if "goodput" in self.values:
            errors.append(self.margins["goodput"].sum() / self.values["system_throughput"].sum())
        return max(errors)

    def with_intervals(self) -> Metrics:
        found = dict(self.values)
        for name, value in self.values.items():
            margin = np.maximum(self.margins[name], self.floors.get(name, 0))
            found[f"{name}_lower"] = np.maximum(value - margin, 0)
            found[f"{name}_upper"] = np.minimum(value + margin, 1 if name in _CHANCES else np.inf)
        return found


class Estimator(NamedTuple):
    problem: Problem
    network: Network
    values: Values
    model: Model
    columns: Columns
    # For each class that was given a routing, its visits per completed job.
    visits: Mapping[int, float]

    def __call__(self, sums: np.ndarray, widening: float) -> Estimates:
        """`sums` has a row for all batches together, and then one with each left out.

        The jackknife's standard error suits ratios and quantiles alike.
        """
        freedom, confidence = len(sums) - 2, self.problem.sampling.confidence
        metrics, floors = self._metrics(sums, -np.log(1 - confidence))
        names = metrics.keys() & {
            *self.problem.metrics,
            *_PRECISE,
            "useful_utilization",
            "queue_length",
            "throughput",
        }
        factor = widening * scipy.special.stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(freedom)
        spreads = {name: metrics[name][..., 1:].std(axis=-1, keepdims=True) for name in names}
        return Estimates(
            {name: metrics[name][..., :1] for name in names},
            {
                name: np.where(np.isnan(each), np.inf, factor * each)
                for name, each in spreads.items()
            },
            {name: each[..., :1] for name, each in floors.items()},
        )

    def _metrics(self, sums: np.ndarray, unseen: float) -> tuple[Metrics, Metrics]:
        """What was never seen may yet happen `unseen` times."""
        network, state, time = self.network, self.model.state, sums[:, 0]
        read = functools.partial(self.columns.read, sums)
        servers = np.array(
            [self.values(each.servers) * self.values(each.copies) for each in network.stations]
        )
        departed, completed = read("visit", "departed"), read("class", "completed") / time
        # A sum of changes times their times may round to just below 0.
        queues, busy = (np.maximum(read("visit", each), 0) / time for each in ("jobs", "busy"))
        for index, visits in self.visits.items():
            completed[index] = departed[:, index].sum(axis=0) / time / visits
        admitted, rejected, busy = (
            read("visit", "admitted"),
            read("visit", "rejected"),
            busy / servers[:, None],
        )
        metrics = {
            "throughput": departed / time,
            "queue_length": queues,
            "utilization": busy,
            "useful_utilization": busy,
            "system_throughput": completed,
            "loss_rate": read("class", "lost") / time,
            "availability": 1 - read("station", "down") / time / servers,
            "rejection_probability": share_of(rejected, admitted),
        } | per_job_times(network, queues, read("class", "jobs") / time, completed)
        rejects = np.array([bool(each.admissions) for each in network.stations])
        turns_away = rejects.any() or any(each.drops for each in network.pools)
        can_lose = [
            each.population is None and (turns_away or each.limit is not None)
            for each in network.classes
        ]
        floors = {
            "loss_rate": np.array(can_lose)[:, None] * unseen / time,
            "rejection_probability": rejects[:, None, None]
            * (admitted > 0)
            * unseen
            / (1 + admitted),
        }
        if state["is_full"]:
            own, least = waiting_metrics(self.problem, self.model, read, time, unseen)
            classes = self.model.tables["classes"][:, None]
            is_counted = (classes["is_closed"] == 0) | (classes["home"] != NONE)
            metrics |= own | {
                "goodput": np.where(is_counted, read("class", "good") / time, completed)
            }
            floors |= least
        if rejects.any():
            metrics |= split_utilization(busy, departed, read("visit", "repeated"))
        if state["lengths"]:
            metrics |= queue_metrics(list(read("length") / time), state["lengths"] - 1)
        if state["has_pairs"]:
            below = read("pair") / time
            metrics["joint_busy"] = np.maximum(below, below.swapaxes(0, 1))
        timed = [passage_metrics(self.problem, state, each, unseen) for each in read("passage")]
        for position, whole in enumerate((metrics, floors) if timed else ()):
            whole |= {
                name: np.stack([each[position][name] for each in timed])
                for name in timed[0][position]
            }
        return metrics, floors
