"""A pool whose callers may hang up: Erlang A, with any patience and any waiting room.

The wait x that is offered to a caller has a density in proportion to

    exp(H(x) - servers * x) * P(Poisson(H(x)) < places)

in units of a mean service time, where H(x) is the arrival rate times the mean of min(patience, x)
(Baccelli and Hébuterne, 1981; Movaghar, 1998). Gauss's rule on panels costs the same at any size.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from qsweep.dynamics.distributions import phase_count
from qsweep.model.arrays import xp
from qsweep.runtime.values import Values, joined, sum_of
from qsweep.solvers.durations.duration import Curve, Spread
from qsweep.solvers.durations.paths import is_in_order
from qsweep.solvers.stations import erlang, patience
from qsweep.solvers.stations.model import Cost, Feed, Sizes, StationModel, Visit, Waiting

_NODES, _WEIGHTS = (each[:, None, None] for each in np.polynomial.legendre.leggauss(12))
# The density is left out where it is below exp(-depth) of its peak.
_DEPTH, _PANELS = 50.0, np.linspace(0, 1, 11)[:, None]
# A search tries this many waits at a time, between these two.
_TRIED, _SHORTEST, _LONGEST = np.linspace(0, 1, 33)[:, None], 1e-14, 1e16
_MOST_PHASES = 1000


class Impatient(StationModel):
    name = "erlang-a"
    limit = f"has a patience of over {_MOST_PHASES:,} phases"
    is_closed_form = False

    @staticmethod
    def covers(feed: Feed) -> bool:
        station, shape = feed.station, feed.station.patience_distribution
        if not (station.patience and feed.is_poisson and feed.is_exponential) or feed.ranks:
            return False
        if station.failures or station.speed or station.server_kinds or feed.has_passage:
            return False
        if any(each.accept or each.job_class is not None for each in station.admissions):
            return False
        means = {
            each and each.expression for each in map(station.patience.__getitem__, feed.classes)
        }
        is_any_order = not (shape or station.preempts or len(means) > 1) and feed.timed is None
        return (is_in_order(station) or is_any_order) and (
            not shape or shape.type in patience.SHAPES
        )

    def sizes(self, values: Values) -> list[np.ndarray]:
        return [phase_count(self.station.patience_distribution, values)]

    def cost(self, values: Values) -> Cost:
        (phases,), shape = self.sizes(values), self.station.patience_distribution
        each = (5e5 if shape or self.station.admissions else 4e4) * len(self.feed.classes) ** 2
        return Cost(
            np.where(phases > _MOST_PHASES, np.inf, each * (1 + 5 * (self.feed.timed is not None))),
            entries=1500,
        )

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        station, mean = self.station, self.mean(values, self.feed.classes[0])
        servers, loads = (
            values(station.servers),
            {at: each * mean for at, each in self.feed.rates(values).items()},
        )
        room = next((values(each.capacity) for each in station.admissions if each.capacity), None)
        limits = {
            at: patience.patience_of(
                station.patience_distribution, sizes[0], values(own) / mean, values
            )
            for at in loads
            if (own := station.patience[at])
        }
        if room is None:
            relief = self.relief(
                values, sum_of(each for at, each in loads.items() if at not in limits) / servers
            )
            loads = {at: xp.where(relief < 1, relief, 1.0) * each for at, each in loads.items()}
        else:
            servers = xp.maximum(xp.minimum(servers, room), 1.0)
        offer = _Offer(loads, limits, servers + 0 * mean, None if room is None else room - servers)
        admitted, is_open = offer.free + offer.waiting, True if room is None else room > 0
        whole = admitted + offer.full
        served, left, waits = (
            {at: each[index] / admitted for at, each in offer.by_class.items()}
            for index in range(3)
        )
        served = {at: offer.free / admitted + each for at, each in served.items()}

        def waiting(job_class: int) -> Waiting:
            return Waiting(
                mean * waits[job_class],
                offer.waiting / admitted,
                lambda: _ServedWait(offer, job_class, mean),
            )

        return Visit(
            {at: mean * (waits[at] + served[at]) for at in loads},
            admitted=xp.where(is_open, admitted / whole, 0.0),
            rejected=xp.where(is_open, offer.full / whole, 1.0),
            error=offer.error,
            waiting=waiting,
            outcomes={at: (served[at], left[at]) for at in loads},
        )


class _Offer:
    """`free`, `waiting` and `full` are in proportion to the chances of what a caller finds."""

    def __init__(
        self, loads: dict[int, Any], limits: dict[int, patience.Patience], servers: Any, places: Any
    ) -> None:
        self._loads, self._limits, self._servers, self._places = loads, limits, servers, places
        self.edges, self._top = self._panels()
        log_odds = xp.log(xp.maximum(erlang.odds_of_full(servers, sum_of(loads.values())), 1e-300))
        excess = xp.fixed(log_odds + self._top)
        self.free = xp.exp(-xp.maximum(excess, 0.0))
        self._shift = log_odds - xp.maximum(excess, 0.0)
        waits, weights = _rule(self.edges)
        density = weights * self.density(waits)
        self.waiting, self.full = density.sum(axis=(0, 1)), 0 * self.free
        if places is not None:
            at_limit = self._log_poisson(places, self._work(waits))
            self.full = (
                weights
                * servers
                * xp.exp(self._shift + self._work(waits) + at_limit - servers * waits)
            ).sum(axis=(0, 1))
        # For those that wait: the parts that are served and that leave, and their time.
        self.by_class = {
            at: [(density * each).sum(axis=(0, 1)) for each in self.patience(at, waits)]
            for at in loads
        }
        # Servers finish jobs as fast as they are given them.
        given = sum_of(
            loads[at] * each[0] for at, each in self.by_class.items()
        ) + servers * xp.exp(self._shift)
        self.error = xp.fixed(abs(given / (servers * (self.waiting + self.full)) - 1))

    def patience(self, job_class: int, waits: Any) -> tuple[Any, Any, Any]:
        own = self._limits.get(job_class)
        return own.at(waits) if own else (1 + 0 * waits, 0 * waits, waits)

    def density(self, waits: Any) -> Any:
        found = self._servers * xp.exp(self._shift + self._log_density(waits, 0))
        return found if self._places is None else xp.where(self._places > 0, found, 0.0)

    def _work(self, waits: Any) -> Any:
        return sum(each * self.patience(at, waits)[2] for at, each in self._loads.items())

    def _log_poisson(self, count: Any, mean: Any) -> Any:
        return count * xp.log(xp.maximum(mean, 1e-300)) - mean - xp.gammaln(count + 1)

    def _log_density(self, waits: Any, more_places: int) -> Any:
        work = self._work(waits)
        if self._places is None:
            return work - self._servers * waits
        places = xp.maximum(self._places + more_places, 1.0)
        fits = xp.gammaincc(places, xp.maximum(work, 1e-300))
        # Far past the places the chance underflows, and its terms fall geometrically.
        is_far, far = fits < 1e-280, xp.maximum(work, places)
        terms = 1 + (places - 1) / far / (1 - xp.maximum(places - 2, 0.0) / far)
        log_far = self._log_poisson(places - 1, far) + xp.log(terms)
        return (
            work
            + xp.where(is_far, log_far, xp.log(xp.where(is_far, 1.0, fits)))
            - self._servers * waits
        )

    def _panels(self) -> tuple[Any, Any]:
        """Their edges [edge, lane], and the logarithm of the density's peak."""

        def height(waits: Any) -> Any:
            return xp.fixed(self._log_density(waits, 1))

        def search(best: Callable[[Any], Any], rounds: int) -> Any:
            low, high = (
                np.log(each) + 0 * xp.fixed(self._servers) for each in (_SHORTEST, _LONGEST)
            )
            for _ in range(rounds):
                middle = low + (high - low) * best(xp.exp(low + (high - low) * _TRIED)) / (
                    len(_TRIED) - 1
                )
                step = (high - low) / (len(_TRIED) - 1)
                low, high = middle - step, middle + step
            return xp.exp(high)

        peak = search(lambda waits: height(waits).argmax(axis=0), 5)
        top = height(peak)

        def steps_inside(way: int, gaps: Any) -> Any:
            return (height(xp.maximum(peak + way * gaps, 0.0)) > top - _DEPTH).sum(axis=0)

        right, left = (search(functools.partial(steps_inside, way), 2) for way in (1, -1))
        first, last = xp.maximum(peak - left, 0.0), peak + right
        edges = [peak + (first - peak) * _PANELS**1.5, peak + right * _PANELS[1:] ** 1.5]
        edges += [
            xp.clip(each, first, last) for own in self._limits.values() for each in own.edges()
        ]
        return xp.sort(joined(edges), axis=0), top


class _ServedWait(Spread):
    def __init__(self, offer: _Offer, job_class: int, unit: Any) -> None:
        self._offer, self._job_class, self._unit = offer, job_class, unit
        self._served = offer.free + offer.by_class[job_class][0]
        self.atom, (waits, weights) = offer.free / self._served, _rule(offer.edges)
        self.mean = unit * (weights * waits * self._density(waits)).sum(axis=(0, 1))

    def curve(self, times: Any, terms: int) -> Curve:
        tails, times = [], times / self._unit
        for time in times:
            waits, weights = _rule(xp.where(self._offer.edges > time, self._offer.edges, time))
            tails.append((weights * self._density(waits)).sum(axis=(0, 1)))
        tail = xp.stack(tails)
        return Curve(
            tail,
            self._density(times) / self._unit,
            (self._offer.error + 1e-14) * xp.minimum(tail, abs(1 - tail)) + 1e-15 * tail,
        )

    def _density(self, waits: Any) -> Any:
        return (
            self._offer.density(waits)
            * self._offer.patience(self._job_class, waits)[0]
            / self._served
        )


def _rule(edges: Any) -> tuple[Any, Any]:
    """The nodes and their weights, [node, panel, lane]."""
    half = (edges[1:] - edges[:-1]) / 2
    return edges[:-1] + half * (1 + _NODES), half * _WEIGHTS
