"""Identical single servers behind `shortest-queue` or `power-of-d`, with a cap on each queue."""

import functools

import numpy as np

from qsweep.runtime.values import Values
from qsweep.solvers.durations.duration import Duration
from qsweep.solvers.durations.paths import is_in_order
from qsweep.solvers.durations.phase_type import PhaseType
from qsweep.solvers.stations.fleet_chain import FleetChain, states_of
from qsweep.solvers.stations.model import Cost, Feed, Sizes, StationModel, Visit, Waiting

_MOST_ENTRIES, _MOST_SERVERS = 3e7, 300
# Operations for each state and length of a queue: of building the chain, and of solving a point.
_BUILDING, _SOLVING = 200, 700
# A chain up to this size is made deep enough for the smallest tails.
_CHEAP_ENTRIES, _FINEST = 1e5, 1e-15


class Fleet(StationModel):
    name = "fleet chain"
    limit = (
        f"has a fleet of over {_MOST_SERVERS} servers, "
        f"or one whose states times its longest queue are over {_MOST_ENTRIES:.0e}"
    )
    is_closed_form = has_slopes = False

    def __init__(self, feed: Feed) -> None:
        super().__init__(feed)
        self._chain = functools.lru_cache(1)(FleetChain)

    @staticmethod
    def covers(feed: Feed) -> bool:
        has_stay = feed.timed is None or is_in_order(feed.station)
        is_simple = feed.is_plain and feed.is_exponential and feed.is_single and not feed.ranks
        return bool(feed.chooser and is_simple and has_stay and not feed.station.is_delay)

    def sizes(self, values: Values) -> list[np.ndarray]:
        assert self.feed.chooser
        servers, load = values(self.station.copies), np.clip(self.offered(values), 1e-9, None)
        given = self.feed.chooser.settings.get("d")
        sampled = np.minimum(values(given[0]), servers) if given else servers
        load = np.where(load < 1, load, 1e-9)

        def cap_for(error: float) -> np.ndarray:
            """The fleet fills like one pool, and its queues spread as in the mean field."""
            depth = np.log(error) / np.log(load)
            spread = 0.7 * np.log1p(depth) / np.log(np.maximum(sampled, 1.01))
            return np.ceil(np.minimum(depth / servers + spread - 0.2, depth + 2)).clip(2)

        deep, usual = cap_for(_FINEST), cap_for(self.feed.tolerance)
        is_cheap = deep * states_of(servers, deep) <= _CHEAP_ENTRIES
        return [servers, sampled, np.minimum(np.where(is_cheap, deep, usual), 1e6)]

    def cost(self, values: Values) -> Cost:
        servers, _, cap = self.sizes(values)
        entries = np.minimum(cap * states_of(servers, cap), 1e30)
        operations = _SOLVING * (entries + 3000 * servers * cap) * np.maximum(cap / 12, 1)
        # A larger fleet also takes more sweeps.
        operations = operations * np.maximum(servers / 20, 1)
        is_too_large = (entries > _MOST_ENTRIES) | (servers > _MOST_SERVERS)
        operations = np.where(is_too_large, np.inf, operations)
        return Cost(operations, 0.0, entries / cap / 100, _BUILDING * entries)

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        (servers, sampled, cap), load = sizes, np.maximum(self.offered(values), 1e-30)
        is_full, tolerance = self.relief(values, load) < 1, self.feed.tolerance
        load = np.where(is_full, 1e-9, load)
        while True:
            chances, error = self._chain(servers, sampled, cap).joined(
                servers * load, tolerance / 8
            )
            jobs = np.arange(1, cap + 1) @ chances[:-1] / chances[:-1].sum(axis=0)
            # Each job that is turned away would have delayed others for about a busy period.
            neglected = 2 * chances[-1] / (1 - load)
            error = error + neglected * cap / jobs
            if (
                not (error > tolerance).any()
                or (cap + 1) * states_of(servers, cap + 1) > _MOST_ENTRIES
            ):
                break
            cap += 1 + cap // 16
        mean = self.mean(values, self.feed.classes[0])

        found = chances[:-1] / chances[:-1].sum(axis=0)

        def services(own: int) -> Duration:
            """A phase for each job that it finds, and with `own` 1 for itself too."""
            count = cap - 1 + own
            rates, ones = 1 / mean[:, None, None], np.ones((len(mean), count, 1))
            generator, atom = rates * (np.eye(count, k=-1) - np.eye(count)), found[0] * (1 - own)
            return PhaseType(
                found[1 - own :].T[:, None],
                generator,
                rates * np.eye(count, 1),
                ones,
                atom,
                neglected,
            )

        waited = Waiting(np.arange(cap) @ found * mean, found[1:].sum(axis=0), lambda: services(0))
        times = dict.fromkeys(self.feed.classes, jobs * mean)
        return Visit(times, lambda _: services(1), error=error, waiting=lambda _: waited)
