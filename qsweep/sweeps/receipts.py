"""What is kept of solved chunks besides their arrays: a result may not fit in memory."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import numpy as np

from qsweep.model.metrics import ERROR_ESTIMATE, VARIABLES
from qsweep.runtime.batch import Batch, Cause, Status

BY_CLASS = ("system_throughput", "response_time", "loss_rate", "goodput")
BY_STATION = (
    "utilization",
    "queue_length",
    "throughput",
    "availability",
    "abandonment_rate",
    "drop_rate",
)
BY_VISIT = ("waiting_time", "wait_probability", "service_level", "waiting_quantile")
BY_POOL = ("pool_utilization", "pool_queue_length")
BY_PASSAGE = ("passage_mean", "passage_quantile")
VERSION = version("qsweep")


@dataclass
class Receipt:
    """Of one chunk, or of several added up."""

    points: int = 0
    failures: Counter[Cause] = field(default_factory=Counter)
    methods: set[str] = field(default_factory=set)
    # If asked for: the lowest and the highest of some metrics, and how often each station is the
    # busiest.
    ranges: dict[str, np.ndarray] = field(default_factory=dict)
    bottlenecks: np.ndarray = field(default_factory=lambda: np.zeros(1))
    versions: set[str] = field(default_factory=set)  # of qsweep

    @staticmethod
    def of(batch: Batch, queues: Sequence[bool] | None) -> "Receipt":
        """`queues` says which stations are no delay. Without it there are no ranges."""
        receipt = Receipt(batch.shape[0] * batch.shape[1], batch.failures(), set(batch.methods))
        receipt.versions.add(VERSION)
        ranged = (
            {*BY_CLASS, *BY_STATION, *BY_VISIT, *BY_POOL, *BY_PASSAGE, ERROR_ESTIMATE}
            if queues
            else set()
        )
        for name in batch.metrics.keys() & ranged:
            values, times = batch.metrics[name], 1
            if values.ndim > len(VARIABLES[name].dimensions) + 2:
                # Each time of a timeline counts like a point.
                values, times = np.concatenate(list(values), axis=-2), len(values)
            if name in (*BY_STATION, *BY_POOL) and VARIABLES[name].dimensions[1:] == ("job_class",):
                values = values.sum(axis=1) if values.shape[1] > 1 else values[:, 0]
            ends = [end.reduce(values, axis=(-2, -1)) for end in (np.fmin, np.fmax)]
            receipt.ranges[name] = np.array(ends)
            if queues and name == "utilization":
                receipt.bottlenecks = busiest(queues, values).sum(axis=(1, 2)) / times
        return receipt

    @staticmethod
    def of_result(attributes: Mapping[str, Any], points: int) -> "Receipt":
        """Of one that an earlier run has finished."""
        statuses = {each.label: each for each in Status}
        listed = json.loads(attributes["failures"])
        causes = {Cause(statuses[each["status"]], each["cause"]): each["points"] for each in listed}
        return Receipt(points, Counter(causes), set(attributes["method"].split(", ")))

    @property
    def is_pending(self) -> bool:
        return any(cause.status is Status.PENDING for cause in self.failures)

    def add(self, other: "Receipt") -> None:
        self.points += other.points
        self.failures.update(other.failures)
        self.methods |= other.methods
        self.versions |= other.versions
        self.bottlenecks = self.bottlenecks + other.bottlenecks
        for name, (low, high) in other.ranges.items():
            lowest, highest = self.ranges.get(name, (np.nan, np.nan))
            self.ranges[name] = np.array([np.fmin(low, lowest), np.fmax(high, highest)])

    def to_json(self) -> str:
        failures = [[*cause, count] for cause, count in self.failures.items()]
        ranges = {name: each.tolist() for name, each in self.ranges.items()}
        fields = self.points, failures, sorted(self.methods), ranges, self.bottlenecks.tolist()
        return json.dumps((*fields, sorted(self.versions)))

    @staticmethod
    def from_json(text: str | bytes) -> "Receipt":
        points, failures, methods, ranges, bottlenecks, *versions = json.loads(text)
        causes = Counter({Cause(Status(code), message): count for code, message, count in failures})
        arrays = {name: np.array(each) for name, each in ranges.items()}
        return Receipt(points, causes, set(methods), arrays, np.array(bottlenecks), set(*versions))


def busiest(queues: Sequence[bool], utilization: np.ndarray) -> np.ndarray:
    """[station, ...]: where each station is the busiest queue, or ties for it."""
    found, busy = np.zeros(utilization.shape, bool), utilization[list(queues)]
    found[list(queues)] = (busy > 0) & (busy >= busy.max(axis=0, initial=0) * (1 - 1e-9))
    return found
