"""In an open product-form network, a job that cannot be overtaken needs no chain of the network.

Its stays at single FCFS servers are independent and exponential, each at the rate by which the
server outpaces its arrivals (Walrand and Varaiya, 1980; Melamed, 1982).
"""

import functools
import itertools

import numpy as np

from qsweep.model.graphs import reached
from qsweep.model.network import Node
from qsweep.solvers.passages.absorbing import END, Absorbing
from qsweep.solvers.passages.legs import Hop, Leg, Legs
from qsweep.solvers.passages.relevance import Relevance
from qsweep.solvers.product_form.dispatch import routed_moves
from qsweep.solvers.product_form.flows import flows_at
from qsweep.solvers.values import Values, stack, sum_of


def is_overtake_free(legs: Legs, relevance: Relevance) -> bool:
    """Of a network that has a product form."""
    network = legs.network
    if any(each.population or each.arrivals_depend_on_jobs for each in network.classes):
        return False
    steps = [(leg, to) for leg, following in legs.following.items() for to in following]
    for leg in legs.following:
        station = network.stations[leg.place]
        if station.discipline != "fcfs" or station.is_load_dependent:
            return False
    for leg, following in steps:
        later = {each.place for each in reached([following], steps)}
        # Another copy of the next station is a way round it.
        barrier = (
            following.place if network.stations[following.place].copies.constant == 1 else None
        )
        around = reached([leg.place], (each for each in relevance.flows if each[1] != barrier))
        if leg.place in later or around & (later - {following.place}):
            return False
    return True


class OvertakeFree:
    """A chain with a state for each leg, and a term for each hop."""

    def __init__(self, legs: Legs) -> None:
        self._legs = legs
        self._network = legs.network
        self._moves = {(move.origin, move.target): move for move in routed_moves(legs.network)}
        self._first = list(dict.fromkeys(hop.leg for hop in legs.starts))
        numbers = {leg: n for n, leg in enumerate(dict.fromkeys([*self._first, *legs.following]))}
        self._hops = [(leg, hop) for leg in legs.following for hop in legs.hops(leg)]
        origin, target = np.array(
            [(numbers[leg], numbers[hop.leg] if hop.leg else END) for leg, hop in self._hops]
        ).T
        count = len(origin)
        self.absorbing = Absorbing(
            len(numbers), len(self._first), origin, target, np.ones(count), np.arange(count), count
        )

    def at(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The terms [term, lane], and the flows into the first legs [start, lane]."""
        flows = flows_at(self._network, values)
        terms = [
            self._slack(leg, flows, values) * self._chance(hop, values) for leg, hop in self._hops
        ]
        starts = [
            sum_of(
                flows[hop.move.origin] * self._chance(hop, values)
                for hop in self._legs.starts
                if hop.leg == leg
            )
            for leg in self._first
        ]
        lanes = np.zeros(values.batch.shape[1])
        return stack(terms) + lanes, stack(starts) + lanes

    def _slack(self, leg: Leg, flows: dict[Node, np.ndarray], values: Values) -> np.ndarray:
        station = self._network.stations[leg.place]
        arriving = sum_of(flow for node, flow in flows.items() if node.place == leg.place)
        return values.service_rate(station, leg.job_class) - arriving / values(station.copies)

    def _chance(self, hop: Hop, values: Values) -> np.ndarray:
        nodes = [Node(place, hop.move.target.job_class) for place in hop.route[1:]]
        moves = [hop.move, *(self._moves[pair] for pair in itertools.pairwise(nodes))]
        return functools.reduce(np.multiply, (values(move.probability) for move in moves))
