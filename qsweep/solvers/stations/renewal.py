"""GI/M/c, for a target of round-robin: the gaps between its arrivals are Erlang (Takács, 1962)."""

from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.runtime.values import Values
from qsweep.solvers.durations.duration import ROUNDING, mean_of_decay
from qsweep.solvers.durations.paths import is_in_order
from qsweep.solvers.durations.phase_type import PoolStay
from qsweep.solvers.stations.model import Cost, Feed, Sizes, StationModel, Visit

_MOST_SERVERS = 2**20
_MOST_STEPS = 100


class Renewal(StationModel):
    name = "takacs"
    limit = f"has over {_MOST_SERVERS:,} servers behind round-robin"
    is_closed_form = False

    @staticmethod
    def covers(feed: Feed) -> bool:
        has_stay = feed.timed is None or is_in_order(feed.station)
        return bool(feed.stages and feed.is_plain and feed.is_exponential and has_stay)

    def sizes(self, values: Values) -> list[np.ndarray]:
        return [2 ** np.ceil(np.log2(values(self.station.servers)))]

    def cost(self, values: Values) -> Cost:
        (rows,) = self.sizes(values)
        return Cost(np.where(rows > _MOST_SERVERS, np.inf, 1000 + 200 * rows), entries=rows)

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        assert self.feed.stages
        (job_class,), servers = self.feed.classes, values(self.station.servers)
        offered, stages = self.offered(values), self.feed.stages(values)
        offered = xp.maximum(offered * self.relief(values, offered / servers), 1e-100)

        # In units of a mean service time. A gap's transform is exp(-exponent).
        def exponent(s: Any) -> Any:
            return stages * xp.log1p(s / (stages * offered))

        def step(drain: Any) -> tuple[Any, Any]:
            """Newton's method for drain = servers * (1 - transform(drain)) falls to its root."""
            slope = servers * xp.exp(-exponent(drain)) / (offered + drain / stages)
            change = (drain + servers * xp.expm1(-exponent(drain))) / xp.fixed(1 - slope)
            return drain - change, change > 1e-15 * drain

        # One step more gives the root its derivative.
        drain = step(xp.fixed(xp.until(step, servers + 0 * offered, _MOST_STEPS)))[0]
        busy = np.arange(1.0, sizes[0] + 1)[:, None]
        own, apart = exponent(busy), (drain - busy) / (stages * offered + busy)
        # The secant of the transform between `busy` and the root, which may coincide.
        is_near = abs(apart) < 1e-5
        near, far = (
            xp.where(is_near, apart, 0.0),
            xp.where(is_near, 1.0, xp.maximum(apart, -1 + 1e-15)),
        )
        log_ratio = stages * xp.where(is_near, 1 - near / 2 + near**2 / 3, xp.log1p(far) / far)
        gap = log_ratio * apart
        secant = xp.exp(-xp.where(gap > 0, own, own + gap)) * mean_of_decay(
            xp.where(gap > 0, gap, -gap)
        )
        ratio = 1 - servers * secant * log_ratio / (stages * offered + busy)
        # Binomial coefficients over the products of transform / (1 - transform).
        log_rest = xp.log(-xp.expm1(-own))
        logs = (xp.log(xp.maximum(servers - busy + 1, 1.0) / busy) + own + log_rest).cumsum(axis=0)
        logs = xp.where(busy <= servers, logs - log_rest, -1e30)
        top = xp.fixed(xp.maximum(logs.max(axis=0), 0.0))
        total = (xp.exp(logs - top) * ratio).sum(axis=0)
        waits = xp.exp(-top) / (xp.exp(-top) + total * drain / servers)

        mean = self.mean(values, job_class)
        return Visit(
            {job_class: mean * (1 + waits / drain)},
            lambda _: PoolStay(waits, drain / mean, 1 / mean),
            error=4 * ROUNDING * servers / drain,
        )
