"""The traffic equations of a network whose dispatchers choose a station blindly."""

import functools
import itertools
from collections import defaultdict
from typing import Any

import numpy as np

from qsweep.dynamics.fixed_routing import fixed_shares, is_fixed
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError
from qsweep.model.network import SINK, SOURCE, Dispatcher, Move, Network, Node, Route
from qsweep.runtime.batch import Cause, Status
from qsweep.runtime.values import Values, sum_of

ROUND_ROBIN = "round-robin"
NEVER_LEAVE = Cause(Status.UNSTABLE, "the routing keeps some jobs from ever leaving")
STRANDED = Cause(Status.INVALID, "the routing keeps some jobs from their reference")


def picks_a_copy(network: Network, dispatcher: Dispatcher) -> bool:
    """Whether it only picks among the copies of one station, by their queues."""
    is_among_copies = len(dispatcher.targets) == 1 and dispatcher.targets[0] < len(network.stations)
    return is_among_copies and dispatcher.policy in ("shortest-queue", "power-of-d")


class Traffic:
    """Of a routed network without forks, whose jobs keep their class."""

    def __init__(self, network: Network) -> None:
        self._network = network
        if any(len(each.classes) > 1 for each in network.chains):
            raise DeclinedError("jobs switch class")
        for each in network.dispatchers:
            takes_turns = each.policy == ROUND_ROBIN and max(each.targets) < len(network.stations)
            if not (takes_turns or is_fixed(network, each) or picks_a_copy(network, each)):
                raise DeclinedError(f"the dispatcher {each.name!r} couples its targets")
        self.routes = [
            (move, route)
            for move in network.moves
            for route in network.routes(move.origin.place, move.target.place)
        ]
        # From station to station.
        self.flows = {(r[0], r[-1]) for _, r in self.routes if r[0] != SOURCE and r[-1] != SINK}

    def visits(self, values: Values) -> dict[Node, Any]:
        """[lane]: for each arrival of an open class, or each cycle of a closed one."""
        classes = range(len(self._network.classes))
        return values.once(
            self, lambda: {n: v for at in classes for n, v in self._solved(at, values).items()}
        )

    def chance(self, move: Move, route: Route, values: Values) -> Any:
        """Of making a move by this route through its dispatchers."""
        hops = itertools.pairwise(route[1:])
        shares = (self._share(*hop, move.target.job_class, values) for hop in hops)
        return functools.reduce(xp.multiply, shares, values(move.probability))

    def turns(self, dispatcher: Dispatcher, values: Values) -> Any:
        """The copies that a round-robin dispatcher goes through."""
        return sum_of(values(self._network.stations[at].copies) for at in dispatcher.targets)

    def _share(self, place: int, target: int, job_class: int, values: Values) -> Any:
        dispatcher = self._network.dispatchers[place - len(self._network.stations)]
        if picks_a_copy(self._network, dispatcher):
            return np.ones(1)
        if dispatcher.policy == ROUND_ROBIN:
            return values(self._network.stations[target].copies) / self.turns(dispatcher, values)
        shares = values.once(
            (self, place, job_class), lambda: fixed_shares(self._network, dispatcher, job_class)
        )
        return values(shares[dispatcher.targets.index(target)])

    def _solved(self, job_class: int, values: Values) -> dict[Node, Any]:
        """Stations are taken out one by one, without subtracting (Grassmann and others, 1985)."""
        own = [each for each in self.routes if each[0].origin.job_class == job_class]
        is_open = self._network.classes[job_class].population is None
        root = SOURCE if is_open else own[0][1][0]
        rows: dict[int, dict[int, Any]] = defaultdict(lambda: defaultdict(float))
        for move, route in own:
            row, target = rows[route[0]], SINK if route[-1] == root else route[-1]
            row[target] = row[target] + self.chance(move, route, values)
        steps = []
        for place in [each for each in rows if each != root]:
            row = {target: each for target, each in rows.pop(place).items() if target != place}
            out = sum_of(row.values())
            stays = 1 / xp.where(out > 0, out, 1.0)
            shares = {at: other.pop(place) * stays for at, other in rows.items() if place in other}
            for (at, share), (target, each) in itertools.product(shares.items(), row.items()):
                rows[at][target] = rows[at][target] + share * each
            steps.append((place, shares, out))
        found = {root: np.ones(1)}
        for place, shares, out in reversed(steps):
            found[place] = sum_of(found[at] * each for at, each in shares.items())
            values.batch.flag((found[place] > 0) & (out == 0), NEVER_LEAVE if is_open else STRANDED)
        return {Node(place, job_class): each for place, each in found.items()}
