"""GI/M/c (Takács, 1962). At a target of round-robin, the gaps between arrivals are Erlang."""

from typing import Any

import numpy as np

from qsweep.dynamics.distributions import phase_count
from qsweep.model.arrays import xp
from qsweep.runtime.values import Values
from qsweep.solvers.durations.duration import ROUNDING
from qsweep.solvers.durations.paths import is_in_order
from qsweep.solvers.durations.phase_type import PoolStay, PoolWait
from qsweep.solvers.durations.service_times import has_transform, service_time
from qsweep.solvers.stations.gaps import AnyGap, ErlangGap
from qsweep.solvers.stations.model import Cost, Feed, Sizes, StationModel, Visit, Waiting

_MOST_SERVERS = 2**20
_MOST_STEPS = 100


class Renewal(StationModel):
    name = "takacs"
    limit = f"has over {_MOST_SERVERS:,} servers whose arrivals are not Poisson"
    is_closed_form = False

    @staticmethod
    def covers(feed: Feed) -> bool:
        has_stay = feed.timed is None or is_in_order(feed.station)
        source = feed.source
        gaps = source.arrival_distribution if source else None
        is_renewal = feed.stages or (
            source and not (source.bursts or (gaps and gaps.restarts)) and has_transform(gaps)
        )
        return bool(is_renewal and feed.is_plain and feed.is_exponential and has_stay)

    def sizes(self, values: Values) -> list[np.ndarray]:
        shape = self.feed.source.arrival_distribution if self.feed.source else None
        return [2 ** np.ceil(np.log2(values(self.station.servers))), phase_count(shape, values)]

    def cost(self, values: Values) -> Cost:
        rows, phases = self.sizes(values)
        return Cost(
            np.where(
                np.maximum(rows, 100 * phases) > _MOST_SERVERS, np.inf, (1000 + 200 * rows) * phases
            ),
            entries=rows,
        )

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        (job_class,), servers, source = (
            self.feed.classes,
            values(self.station.servers),
            self.feed.source,
        )
        offered = self.offered(values)
        offered = xp.maximum(offered * self.relief(values, offered / servers), 1e-100)
        # In units of a mean service time.
        if self.feed.stages:
            gap: ErlangGap | AnyGap = ErlangGap(self.feed.stages(values), offered)
        else:
            assert source is not None
            gap = AnyGap(service_time(source.arrival_distribution, sizes[1], 1 / offered, values))

        def step(drain: Any) -> tuple[Any, Any]:
            """Newton's method for drain = servers * (1 - transform(drain)) falls to its root."""
            slope = servers * gap.secant(drain, drain)
            change = (drain + servers * xp.expm1(-gap.exponent(drain))) / xp.fixed(1 - slope)
            return drain - change, change > 1e-15 * drain

        # One step more gives the root its derivative.
        drain = step(xp.fixed(xp.until(step, servers + 0 * offered, _MOST_STEPS)))[0]
        busy = np.arange(1.0, sizes[0] + 1)[:, None]
        own, ratio = gap.exponent(busy), 1 - servers * gap.secant(busy, drain)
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
            error=4 * ROUNDING * servers / drain + 1e-10 * bool(source),
            waiting=lambda _: Waiting(
                mean * waits / drain, waits, lambda: PoolWait(waits, drain / mean)
            ),
        )
