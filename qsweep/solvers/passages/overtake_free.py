"""In an open product-form network, a job that cannot be overtaken needs no chain of the network.

Its stays at single FCFS servers are independent and exponential, each at the rate by which the
server outpaces its arrivals (Walrand and Varaiya, 1980; Melamed, 1982).
"""

import functools
import itertools

import numpy as np

from qsweep.dynamics.fixed_routing import routed_moves
from qsweep.model.arrays import xp
from qsweep.model.graphs import reached
from qsweep.model.network import Node
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.passages.absorbing import END, Absorbing
from qsweep.solvers.passages.program import Source
from qsweep.solvers.passages.relevance import Relevance
from qsweep.solvers.passages.visits import Visit, VisitGraph, VisitMove
from qsweep.solvers.product_form.flows import flows_at


def is_overtake_free(visits: VisitGraph, relevance: Relevance) -> bool:
    """Of a network that has a product form."""
    network = visits.network
    if any(each.population or each.arrivals_depend_on_jobs for each in network.classes):
        return False
    steps = [(visit, to) for visit, following in visits.following.items() for to in following]
    for visit in visits.following:
        station = network.stations[visit.place]
        if station.discipline != "fcfs" or station.is_load_dependent:
            return False
    for visit, following in steps:
        later = {each.place for each in reached([following], steps)}
        # Another copy of the next station is a way round it.
        barrier = (
            following.place if network.stations[following.place].copies.constant == 1 else None
        )
        around = reached([visit.place], (each for each in relevance.flows if each[1] != barrier))
        if visit.place in later or around & (later - {following.place}):
            return False
    return True


class OvertakeFree:
    """A chain with a state for each visit, and a term for each onward."""

    def __init__(self, visits: VisitGraph) -> None:
        self._visits = visits
        self._network = visits.network
        self._moves = {(move.origin, move.target): move for move in routed_moves(visits.network)}
        self._first = list(dict.fromkeys(onward.visit for onward in visits.starts))
        numbers = {
            visit: n for n, visit in enumerate(dict.fromkeys([*self._first, *visits.following]))
        }
        self._onward = [
            (visit, onward) for visit in visits.following for onward in visits.onward_moves(visit)
        ]
        origin, target = np.array(
            [
                (numbers[visit], numbers[onward.visit] if onward.visit else END)
                for visit, onward in self._onward
            ]
        ).T
        count = len(origin)
        self.absorbing = Absorbing(
            len(numbers), len(self._first), origin, target, np.ones(count), np.arange(count), count
        )

    @property
    def source(self) -> Source:
        shape = self._visits.key, self._network
        return Source(
            self.absorbing, lambda values: (*self.at(values), np.ones(1, bool)), shape, {}
        )

    def at(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The terms [term, lane], and the flows into the first visits [start, lane]."""
        flows = flows_at(self._network, values)
        terms = [
            self._slack(visit, flows, values) * self._chance(onward, values)
            for visit, onward in self._onward
        ]
        starts = [
            sum_of(
                flows[onward.move.origin] * self._chance(onward, values)
                for onward in self._visits.starts
                if onward.visit == visit
            )
            for visit in self._first
        ]
        lanes = np.zeros(values.batch.shape[1])
        return stack(terms) + lanes, stack(starts) + lanes

    def _slack(self, visit: Visit, flows: dict[Node, np.ndarray], values: Values) -> np.ndarray:
        station = self._network.stations[visit.place]
        arriving = sum_of(flow for node, flow in flows.items() if node.place == visit.place)
        return values.service_rate(station, visit.job_class) - arriving / values(station.copies)

    def _chance(self, onward: VisitMove, values: Values) -> np.ndarray:
        nodes = [Node(place, onward.move.target.job_class) for place in onward.route[1:]]
        moves = [onward.move, *(self._moves[pair] for pair in itertools.pairwise(nodes))]
        return functools.reduce(xp.multiply, (values(move.probability) for move in moves))
