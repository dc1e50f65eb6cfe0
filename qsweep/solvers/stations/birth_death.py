"""Stations whose number of jobs is a birth-death process: M/M/c/K and its relatives."""

from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.quantities import Quantity
from qsweep.runtime.padding import bucket
from qsweep.runtime.values import Values
from qsweep.solvers.durations.duration import Duration, Spread
from qsweep.solvers.durations.inversion import Inverted
from qsweep.solvers.durations.paths import is_in_order
from qsweep.solvers.durations.phase_type import PoolStay, PoolWait
from qsweep.solvers.durations.service_times import has_transform
from qsweep.solvers.stations import erlang
from qsweep.solvers.stations.model import Cost, Feed, Sizes, StationModel, Visit, Waiting
from qsweep.solvers.stations.shared_stay import MOST_LEVELS, levels_for, shared_stay

_MOST_ENTRIES = 2**21
_NEVER = -1e30


def _capacity(feed: Feed) -> Quantity | None:
    return next((each.capacity for each in feed.station.admissions), None)


def _is_birth_death(feed: Feed) -> bool:
    station, capacity = feed.station, _capacity(feed)
    is_alike = feed.is_symmetric or (feed.is_exponential and not feed.ranks)
    is_by_class = any(each.job_class is not None for each in station.admissions)
    is_loss_system = capacity is not None and capacity.expression == station.servers.expression
    if (
        not feed.is_poisson
        or station.failures
        or is_by_class
        or station.server_kinds
        or station.patience
    ):
        return False
    return is_alike or (is_loss_system and not station.speed)


class Delay(StationModel):
    name = "birth-death"

    @staticmethod
    def covers(feed: Feed) -> bool:
        has_stay = feed.timed is None or all(map(has_transform, feed.shapes))
        return feed.station.is_delay and feed.is_plain and has_stay

    def sizes(self, values: Values) -> list[np.ndarray]:
        return [] if self.feed.timed is None else self.phases(values)

    def cost(self, values: Values) -> Cost:
        return Cost(10.0)

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        times = {at: self.mean(values, at) for at in self.feed.classes}
        return Visit(times, lambda at: self.service(values, at, sizes).duration())


class Pool(StationModel):
    """Equal servers, and a waiting room of any size. Its cost depends on neither."""

    name = "birth-death"
    limit = f"needs over {MOST_LEVELS:,} levels for a stay under processor sharing"

    @staticmethod
    def covers(feed: Feed) -> bool:
        station = feed.station
        if not _is_birth_death(feed) or station.speed or any(e.accept for e in station.admissions):
            return False
        has_stay = feed.is_exponential and (is_in_order(station) or station.discipline == "ps")
        return feed.timed is None or has_stay

    @property
    def counts(self) -> list[Quantity]:
        """What one pass answers for many values of."""
        capacity = _capacity(self.feed)
        return [self.station.servers, *([capacity] if capacity else [])]

    @property
    def _shares_in_time(self) -> bool:
        return self.feed.timed is not None and self.station.discipline == "ps"

    def sizes(self, values: Values) -> list[np.ndarray]:
        if not self._shares_in_time:
            return []
        return [np.array([bucket(int(each), 2) for each in self._levels(values)])]

    def cost(self, values: Values) -> Cost:
        if self._shares_in_time:
            levels = self._levels(values)
            return Cost(np.where(levels > MOST_LEVELS, np.inf, 1e4 * levels), 40 * levels, levels)
        is_inverted = self.feed.timed is not None and _capacity(self.feed) is not None
        return Cost(erlang.INTEGRAL * (not self.feed.is_single) + 50.0, 500.0 * is_inverted)

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        (servers, room), offered = self._room(values), self.offered(values)
        means = {at: self.mean(values, at) for at in self.feed.classes}
        is_single = self.feed.is_single and not self.station.is_delay
        odds = offered if is_single else erlang.odds_of_full(servers, offered)
        rate = 1 / means[self.feed.classes[0]]
        if room is None:
            relief = self.relief(values, offered / servers)
            offered = offered if self.feed.timed is None else offered * relief
            waits = odds / (odds + (spare := servers - offered) / servers)
            delay, admitted, rejected = waits / spare, 1.0, 0.0
        else:
            places = xp.maximum(room - servers, 0.0)
            growth = xp.log(xp.maximum(offered, erlang.LEAST_LOAD) / servers)
            # Relative to the likeliest end, so that nothing overflows.
            rise = xp.where(growth > 0, growth, 0.0)
            free, full = xp.exp(-places * rise), odds * xp.exp(places * (growth - rise))
            waiting = odds * erlang.geometric_sum(growth, places)[0] * xp.exp(-rise)
            waits, places = waiting / (free + waiting), xp.maximum(places, 1.0)
            delay = waits * (1 + erlang.geometric_mean(growth, places)) / servers
            admitted = xp.where(room > 0, (free + waiting) / (free + waiting + full), 0.0)
            rejected = xp.where(room > 0, full / (free + waiting + full), 1.0)

        def stay(_: int) -> Duration:
            if self._shares_in_time:
                return shared_stay(offered, rate, servers, room, (1 + delay) / rate, *sizes)
            if room is None:
                return PoolStay(waits, spare * rate, rate)
            own = _finite_wait(waits, growth, places, servers, rate)
            return Inverted(
                lambda s: own.transform(s) * rate / (rate + s),
                (1 + delay) / rate,
                rate,
                noise=own.noise,
            )

        def wait() -> Spread:
            return (
                PoolWait(waits, spare * rate)
                if room is None
                else _finite_wait(waits, growth, places, servers, rate)
            )

        times = {at: mean * (1 + delay) for at, mean in means.items()}
        waited = Waiting(delay / rate, waits, wait)
        return Visit(times, stay, admitted=admitted, rejected=rejected, waiting=lambda _: waited)

    def _room(self, values: Values) -> tuple[Any, Any]:
        """The servers that can be busy, and the capacity if any; by request if several."""
        read = values.at_points if values.batch.shape[0] > 1 else values
        if (capacity := _capacity(self.feed)) is None:
            return read(self.station.servers), None
        room = read(capacity)
        servers = room if self.station.is_delay else xp.minimum(read(self.station.servers), room)
        return xp.maximum(servers, 1.0), room

    def _levels(self, values: Values) -> np.ndarray:
        return levels_for(self.offered(values), *self._room(values))


def _finite_wait(waits: Any, growth: Any, places: Any, servers: Any, rate: Any) -> Duration:
    """A job that finds j others waiting waits for j + 1 departures."""
    whole, log_whole = erlang.geometric_sum(growth, places)

    def transform(s: Any) -> Any:
        log_gap = -xp.log1p(s / (servers * rate))
        own, log_own = erlang.geometric_sum(growth + log_gap, places)
        waited = own / whole * xp.exp(log_gap + log_own - log_whole)
        return 1 - waits + waits * waited

    departures = waits * (1 + erlang.geometric_mean(growth, places))
    noise = 1 + waits * xp.minimum(places, departures + servers) * (1 + abs(growth))
    mean = departures / (servers * rate)
    return Inverted(transform, mean + 1e-200, servers * rate, 1 - waits, noise)


class FiniteLine(StationModel):
    """A capacity, with any `speed` or `accept`: the balance equations in logarithms."""

    name = "birth-death"
    limit = f"has a capacity over {_MOST_ENTRIES:,} together with speed or accept"

    @staticmethod
    def covers(feed: Feed) -> bool:
        is_finite = _capacity(feed) is not None and not feed.station.is_delay
        is_alike = feed.is_symmetric or (feed.is_exponential and not feed.ranks)
        return (
            _is_birth_death(feed)
            and is_alike
            and is_finite
            and feed.timed is None
            and not feed.asks_waits
        )

    def sizes(self, values: Values) -> list[np.ndarray]:
        return [2 ** np.ceil(np.log2(np.maximum(self._room(values), 255) + 1))]

    def cost(self, values: Values) -> Cost:
        room = np.maximum(self._room(values), 255)
        return Cost(np.where(room >= _MOST_ENTRIES, np.inf, 100 * room), entries=room)

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        station, jobs, room = self.station, np.arange(float(*sizes)), self._room(values)
        counts, accept = jobs[:, None], station.admissions[0].accept
        chances = values.chance_against_jobs(accept, jobs) if accept else np.ones((1, 1))
        chances, speeds = xp.where(counts < room, chances, 0.0), values.speed(station, jobs + 1)
        offered = xp.maximum(self.offered(values), erlang.LEAST_LOAD)
        is_open = (chances > 0) & (speeds > 0) & (speeds < np.inf)
        ratios = offered * xp.where(is_open, chances, 1.0) / xp.where(is_open, speeds, 1.0)
        steps = xp.where(is_open, xp.log(ratios), _NEVER)
        logs = xp.concatenate([0 * steps[:1], steps[:-1].cumsum(axis=0)])
        is_reached = logs > _NEVER / 2
        values.invalid(
            (is_reached & xp.isnan(chances)).any(axis=0),
            f"stations.{station.name}.accept is not a probability for some n",
        )
        values.invalid(
            (is_reached & (chances > 0) & ~is_open).any(axis=0),
            f"stations.{station.name}.speed is not above 0 for some n",
        )
        weights = xp.exp(logs - xp.fixed(logs.max(axis=0)))
        weights, chances = weights / weights.sum(axis=0), xp.where(is_open, chances, 0.0)
        admitted, rejected = ((weights * each).sum(axis=0) for each in (chances, 1 - chances))
        work = offered * xp.where(admitted > 0, admitted, 1.0)
        stretch, busy = (
            (weights * each).sum(axis=0) / work
            for each in (counts, xp.minimum(counts, values(station.servers)))
        )
        times = {at: stretch * self.mean(values, at) for at in self.feed.classes}
        return Visit(times, None, busy, admitted, rejected)

    def _room(self, values: Values) -> np.ndarray:
        capacity = _capacity(self.feed)
        assert capacity is not None
        return values(capacity)
