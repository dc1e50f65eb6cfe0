"""Reduce a network with forks to a few pools of stations, and its jobs to a few kinds.

A *pool* is the stations that the same branches reach and that send jobs on alike. A job's *kind* is
the pools at which it has tasks left, and the routing row that it follows afterwards.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.fixed_routing import fixed_shares
from qsweep.model.network import Dispatcher, Fork, Move, Network
from qsweep.runtime.values import Values


class Kind(NamedTuple):
    row: int  # the first place that has this routing row
    pools: tuple[int, ...]

    def without(self, pool: int) -> "Kind":
        at = self.pools.index(pool)
        return Kind(self.row, self.pools[:at] + self.pools[at + 1 :])


class JobKinds:
    """Of a network with one class."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._rows: dict[int, list[Move]] = defaultdict(list)
        for move in network.moves:
            self._rows[move.origin.place].append(move)
        firsts: dict[Hashable, int] = {}
        self._row_of = {
            place: firsts.setdefault(
                frozenset((each.target, each.probability.expression) for each in row), place
            )
            for place, row in self._rows.items()
        }
        branches = {target for fork in network.forks for target in fork.targets}
        pools: dict[Hashable, list[int]] = defaultdict(list)
        for station in sorted(network.classes[0].stations):
            reaching = frozenset(
                each for each in branches if station in network.stations_behind(each)
            )
            pools[self._row_of.get(station), reaching].append(station)
        self.pools = list(pools.values())
        self._pool_of = {station: at for at, pool in enumerate(self.pools) for station in pool}

    def kinds(self, values: Values) -> list[Kind]:
        found = {kind for row in self._rows for kind in self.after(row, values)}
        return sorted(
            {
                Kind(each.row, left)
                for each in found
                for count in range(len(each.pools))
                for left in itertools.combinations(each.pools, count + 1)
            }
        )

    def after(self, row: int, values: Values) -> dict[Kind, np.ndarray]:
        """The chance [lane] of each kind for a job that follows this row."""
        found: dict[Kind, np.ndarray] = defaultdict(lambda: np.zeros(1))
        for move in self._rows[row]:
            chance, place = values(move.probability), move.target.place
            if not isinstance(fork := self._network.place(place), Fork):
                for station, share in self.shares_behind(place, values):
                    kind = Kind(self._row_of[station], (self._pool_of[station],))
                    found[kind] = found[kind] + chance * share
                continue
            choices = (self._pool_shares(target, values).items() for target in fork.targets)
            for chosen in itertools.product(*choices):
                kind = Kind(self._row_of[place], tuple(sorted(pool for pool, _ in chosen)))
                found[kind] = found[kind] + math.prod((share for _, share in chosen), start=chance)
        return found

    def shares_behind(self, place: int, values: Values) -> list[tuple[int, np.ndarray]]:
        """The stations at which a job that is sent here ends up, with their chances."""
        if not isinstance(dispatcher := self._network.place(place), Dispatcher):
            return [(place, np.ones(1))]
        shares = zip(dispatcher.targets, fixed_shares(self._network, dispatcher, 0), strict=True)
        return [
            (station, values(share) * within)
            for target, share in shares
            for station, within in self.shares_behind(target, values)
        ]

    def _pool_shares(self, place: int, values: Values) -> dict[int, np.ndarray]:
        found: dict[int, np.ndarray] = {}
        for station, share in self.shares_behind(place, values):
            found[self._pool_of[station]] = share + found.get(self._pool_of[station], 0)
        return found
