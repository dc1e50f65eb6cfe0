"""Chains that have been built, kept for the chunks to come."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, Protocol, TypeVar

from qsweep.runtime.values import Values
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.station_states import TooLargeError

_KEPT_STATES = 2_000_000
_KEPT_CHAINS = 200


class Sized(Protocol):
    @property
    def states(self) -> int: ...


Chain = TypeVar("Chain", bound=Sized)


class _Entry(NamedTuple, Generic[Chain]):
    factors: Factors
    chain: Chain | None
    too_large: str = ""


class ChainCache(Generic[Chain]):
    def __init__(self) -> None:
        self._entries: OrderedDict[Hashable, _Entry[Chain]] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, values: Values, build: Callable[[Factors], Chain]) -> Chain:
        """The chain that exploring with `values` gives, so no answer depends on earlier chunks."""
        with self._lock:
            entry = self._entries.pop(key, None)
            if entry is None or not entry.factors.suit(values):
                entry = _built(values, build)
            self._entries[key] = entry
            while len(self._entries) > _KEPT_CHAINS or self._states > _KEPT_STATES:
                self._entries.popitem(last=False)
        if entry.chain is None:
            error = TooLargeError(entry.too_large)
            error.parts = entry.factors.unlike_lanes(values)
            raise error
        return entry.chain

    @property
    def _states(self) -> int:
        return sum(each.chain.states for each in self._entries.values() if each.chain)


def _built(values: Values, build: Callable[[Factors], Chain]) -> _Entry[Chain]:
    factors = Factors()
    factors.explore_with(values)
    try:
        return _Entry(factors, build(factors))
    except TooLargeError as error:
        return _Entry(factors, None, str(error))
    finally:
        factors.explore_with(None)
