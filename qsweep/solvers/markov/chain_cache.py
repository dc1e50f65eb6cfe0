"""Chains that have been built, kept for the chunks to come."""

import threading
from collections import OrderedDict
from typing import NamedTuple

from qsweep.model.network import Network
from qsweep.model.quantities import Quantity
from qsweep.solvers.markov.chain import Extent, MarkovChain, explore
from qsweep.solvers.markov.measures import Measures
from qsweep.solvers.markov.stationary import Pattern
from qsweep.solvers.markov.tables import TooLargeError
from qsweep.solvers.values import Values

_KEPT_STATES = 2_000_000


class Built(NamedTuple):
    chain: MarkovChain
    pattern: Pattern
    measures: Measures


class ChainCache:
    def __init__(self, network: Network, total_visits: dict[int, Quantity]) -> None:
        self._network = network
        self._total_visits = total_visits
        self._chains: OrderedDict[Extent, Built] = OrderedDict()
        self._too_large: dict[Extent, str] = {}
        self._lock = threading.Lock()

    def get(self, extent: Extent, values: Values) -> Built:
        """The chain that exploring with `values` gives, so no answer depends on earlier chunks."""
        with self._lock:
            if extent in self._too_large:
                raise TooLargeError(self._too_large[extent])
            built = self._chains.pop(extent, None)
            if built is None or not built.chain.factors.suit(values):
                built = self._build(extent, values)
            self._chains[extent] = built
            while sum(each.pattern.states for each in self._chains.values()) > _KEPT_STATES:
                self._chains.popitem(last=False)
            return built

    def _build(self, extent: Extent, values: Values) -> Built:
        try:
            chain = explore(self._network, extent, values)
        except TooLargeError as error:
            self._too_large[extent] = str(error)
            raise
        pattern = Pattern(len(chain.states), chain.origins, chain.targets)
        return Built(chain, pattern, Measures(chain, self._total_visits))
