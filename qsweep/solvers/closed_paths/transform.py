"""The time along one path of a closed network (Kelly and Pollett, 1983).

A job meets the others as they are in the network without it, and waits for a departure for each one
that stands between it and a server. So the transform is a normalising constant in which the demands
of the path's queues are multiplied by the transform of one departure.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.arrays import xp
from qsweep.solvers.durations.inversion import Inverted

_NEVER = -1e30


class Queue(NamedTuple):
    """One copy of a station."""

    demand: Any
    servers: int
    rate: Any = None  # of a server, on the path


def path_time(
    path: Sequence[Queue], rest: Sequence[Queue], thinking: Any, others: Any, length: int
) -> Inverted:
    """`others` [lane] is the population less one, and is below `length`."""
    unit = xp.fixed(xp.stack([each.demand / each.servers for each in path]).max(axis=0)) + 1e-300
    jobs = np.arange(length)[:, None]

    def log_of(demand: Any) -> Any:
        return xp.log(demand / unit + 1e-300)

    logs = xp.maximum(jobs * log_of(thinking) - xp.gammaln(jobs + 1.0), _NEVER)
    for demand, servers, _ in rest:
        ratio = log_of(demand / servers)
        full = _when_full(logs, log_of(demand), servers)
        queued = jobs * ratio + xp.running_log_sum(full - jobs * ratio)
        logs = (
            xp.logaddexp(queued, _when_free(logs, log_of(demand), servers))
            if servers > 1
            else queued
        )

    # A term for each choice of the pools at which the job takes the last server or waits.
    terms = []
    for waits in itertools.product(*([True, False][: min(each.servers, 2)] for each in path)):
        own = logs
        for (demand, servers, _), is_full in zip(path, waits, strict=True):
            own = (_when_full if is_full else _when_free)(own, log_of(demand), servers)
        # The last row is for none of the others in those lines.
        back = jobs - (length - 1 - others).astype(int)
        own = xp.where(back >= 0, xp.take_along_axis(own, xp.maximum(back, 0), 0), _NEVER)
        terms.append((list(itertools.compress(path, waits)), own))
    top = xp.fixed(xp.stack([own.max(axis=0) for _, own in terms]).max(axis=0))
    terms = [(lines, xp.exp(own - top)) for lines, own in terms]

    def constant(s: Any) -> Any:
        found = 0 * s * unit
        for lines, weights in terms:
            ratios = [
                demand / unit * rate / (servers * rate + s) for demand, servers, rate in lines
            ]

            def horner(sums: tuple[Any, ...], weight: Any, ratios: Any = ratios) -> tuple[Any, ...]:
                return tuple(
                    weight := weight + a * own for a, own in zip(ratios, sums, strict=True)
                )

            found = found + (
                xp.fold(horner, (0 * found,) * len(lines), weights)[-1] if lines else weights[-1]
            )
        return found

    whole = constant(0j * unit).real

    def transform(s: Any) -> Any:
        return constant(s) / whole * math.prod(rate / (rate + s) for *_, rate in path)

    slowest = xp.stack([each.rate + 0 * unit for each in path]).min(axis=0)
    step = 1e-40 * xp.fixed(slowest)
    mean = -transform(1j * step).imag / step
    return Inverted(transform, mean, slowest, noise=4 + xp.fixed(mean * slowest))


def _when_full(logs: Any, log_demand: Any, servers: int) -> Any:
    """With all servers but one of a station busy."""
    return _with_busy(logs, log_demand, servers - 1)


def _when_free(logs: Any, log_demand: Any, servers: int) -> Any:
    """With any fewer busy."""
    found = logs
    for busy in range(1, min(servers - 1, len(logs))):
        found = xp.logaddexp(found, _with_busy(logs, log_demand, busy))
    return found


def _with_busy(logs: Any, log_demand: Any, busy: int) -> Any:
    moved = xp.concatenate([_NEVER + 0 * logs[:busy], logs[: max(len(logs) - busy, 0)]])
    return moved + busy * log_demand - math.lgamma(busy + 1)
