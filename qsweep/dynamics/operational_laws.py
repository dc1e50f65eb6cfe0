"""Metrics that follow from others in the same way, whatever the method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.network import Network


def per_job_times(
    network: Network, queues: np.ndarray, jobs: np.ndarray, completed: np.ndarray
) -> dict[str, np.ndarray]:
    """Little's law. `jobs` counts a job once, however many tasks it has in the `queues`."""
    responding = list(jobs)
    for index, delay in enumerate(map(network.thinks_at, network.classes)):
        if delay is not None:
            # Without forks or pools the other queues add up to it, and keep their digits if small.
            others = queues[:delay, index].sum(axis=0) + queues[delay + 1 :, index].sum(axis=0)
            is_apart = network.forks or network.pools
            responding[index] = jobs[index] - queues[delay, index] if is_apart else others
    per_job = 1 / xp.where(completed > 0, completed, np.nan)
    return {"residence_time": queues * per_job, "response_time": xp.stack(responding) * per_job}


def share_of(part: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """0 where there is neither."""
    return ratio(part, part + rest)


def ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """0 where both are."""
    return part / xp.where(whole > 0, whole, 1)


def split_utilization(
    busy: np.ndarray, departed: np.ndarray, repeated: np.ndarray
) -> dict[str, np.ndarray]:
    """Neither part is found by subtraction, since either may be tiny."""
    return {
        "useful_utilization": busy * share_of(departed, repeated),
        "repeated_utilization": busy * share_of(repeated, departed),
    }


def queue_metrics(distributions: Sequence[np.ndarray], count: int) -> dict[str, np.ndarray]:
    """The first `count` entries of both variables, from each station's whole [jobs, lane]."""
    padded = [
        xp.pad(distribution, ((0, max(count - len(distribution), 0)), (0, 0)))
        for distribution in distributions
    ]
    return {
        "queue_distribution": xp.stack([distribution[:count] for distribution in padded]),
        "queue_at_least": xp.stack(
            [distribution[::-1].cumsum(axis=0)[::-1][:count] for distribution in padded]
        ),
    }


def running_logs(factors: np.ndarray) -> np.ndarray:
    """[n + 1, lane]: the logarithm of the product of the first n."""
    with np.errstate(divide="ignore"):
        return xp.concatenate([np.zeros((1, factors.shape[1])), xp.log(factors).cumsum(axis=0)])


def is_stuck(metrics: dict[str, np.ndarray]) -> Any:
    """[station, lane]: whether it always holds jobs and never lets one go."""
    held, left = (metrics[name].sum(axis=1) for name in ("queue_length", "throughput"))
    if "abandonment_rate" in metrics:
        left = left + metrics["abandonment_rate"].sum(axis=1)
    return (held > 0.5) & (left == 0)
