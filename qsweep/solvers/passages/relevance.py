"""Which parts of a network can still affect a tagged job. Forgetting the rest is exact.

Jobs behind it at a FCFS station matter only if they can overtake it later. At the last station of
its passage only those ahead of it are left, which makes the time a mixture of Erlang distributions.
"""

from collections.abc import Iterable
from typing import NamedTuple

from qsweep.dynamics.policies import is_blind
from qsweep.model.graphs import reached
from qsweep.model.network import SINK, SOURCE, Dispatcher, Station
from qsweep.solvers.passages.visits import Visit, VisitGraph

Stations = frozenset[int]


class StartChain(NamedTuple):
    """A chain from which the passages that begin at some places take their start."""

    ignored: Stations
    places: Stations


class Relevance:
    def __init__(self, visits: VisitGraph, forgets: bool) -> None:
        self._visits = visits
        self._network = network = visits.network
        self.everything = frozenset(range(len(network.stations)))
        self.forgets = forgets and network.is_plain and not network.forks
        self._coupled = not self.forgets or bool(
            network.transfers
            or network.groups
            or any(station.admissions for station in network.stations)
            or any(each.arrivals_depend_on_jobs for each in network.classes)
            or not all(is_blind(network, each) for each in network.dispatchers)
        )
        self.flows = {
            (move.origin.place, route[-1])
            for move in network.moves
            for route in network.routes(move.target.place)
            if move.origin.place != SOURCE and route[-1] != SINK
        }
        # The stations that matter whole. If a visit's own is not among them, those ahead there do.
        self.whole = dict.fromkeys(visits.following, Stations())
        while (wider := {visit: self._needs(visit) for visit in self.whole}) != self.whole:
            self.whole = wider

    def feeds(self) -> list[StartChain]:
        """In an open network that nothing couples, a start needs only what lies upstream."""
        needed: dict[int, Stations] = {}
        for _, route, visit in self._visits.starts:
            assert visit is not None
            own = {route[0], visit.place, *self.whole[visit], *needed.get(visit.place, ())}
            needed[visit.place] = self._upstream(own - {SOURCE})
        if not all(chain.is_open for chain in self._network.chains):
            return [StartChain(Stations(), Stations(needed))]
        widest = sorted(needed.values(), key=len, reverse=True)
        chosen = {
            place: next(each for each in widest if own <= each) for place, own in needed.items()
        }
        return [
            StartChain(self.everything - each, Stations(p for p in chosen if chosen[p] == each))
            for each in dict.fromkeys(chosen.values())
        ]

    def _needs(self, visit: Visit) -> Stations:
        following = self._visits.following[visit]
        later = Stations().union(*(self.whole[each] | {each.place} for each in following))
        if (
            not self.forgets
            or visit.place in later
            or not self._keeps_order(visit.place, not later)
        ):
            return self._upstream(later | {visit.place})
        return self._upstream(later, but=visit.place) if later else later

    def _upstream(self, stations: Iterable[int], but: int | None = None) -> Stations:
        if self._coupled:
            return self.everything
        return Stations(reached(stations, ((to, at) for at, to in self.flows if at != but)))

    def _keeps_order(self, index: int, is_last: bool) -> bool:
        """Whether later jobs there have no effect on anything that matters, until it leaves."""
        network = self._network
        station = network.stations[index]
        onward = (
            place
            for move in network.moves
            if move.origin.place == index
            for route in network.routes(move.target.place)
            for place in route
            if place != SINK
        )
        if (
            station.speed is not None
            or station.speed_depends_on_classes
            or any(index in each.stations for each in network.groups)
            or any(index in each.between for each in network.transfers)
            or any(map(self._looks_at_queues, onward))
        ):
            return False
        alone = station.servers.constant == 1
        if is_last:
            return station.is_delay or (
                station.discipline == "fcfs" and (alone or not station.failures)
            )
        return station.discipline == "fcfs" and alone and station.copies.constant == 1

    def _looks_at_queues(self, number: int) -> bool:
        place = self._network.place(number)
        if isinstance(place, Dispatcher):
            return not is_blind(self._network, place)
        return isinstance(place, Station) and bool(place.admissions)
