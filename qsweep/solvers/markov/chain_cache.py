"""Chains that have been built, kept for the chunks and the sweeps to come."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from qsweep.runtime.values import Values
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.station_states import TooLargeError

_KEPT_STATES = 2_000_000
_KEPT_CHAINS = 200
# Small chains outlive their sweep, since people solve one model in a loop.
_LASTING_STATES = 50_000


class Sized(Protocol):
    @property
    def states(self) -> int: ...


Chain = TypeVar("Chain", bound=Sized)


class _Entry(NamedTuple, Generic[Chain]):
    factors: Factors
    chain: Chain | None
    too_large: str = ""

    @property
    def states(self) -> int:
        return self.chain.states if self.chain else 0


class _Shelf(Generic[Chain]):
    """The latest entries, up to a number of states."""

    def __init__(self, most_states: int) -> None:
        self.entries: OrderedDict[Hashable, _Entry[Chain]] = OrderedDict()
        self._most_states, self._lock = most_states, threading.Lock()

    def put(self, key: Hashable, entry: _Entry[Chain]) -> None:
        with self._lock:
            self.entries[key] = entry
            self.entries.move_to_end(key)
            states = sum(each.states for each in self.entries.values())
            while len(self.entries) > _KEPT_CHAINS or states > self._most_states:
                states -= self.entries.popitem(last=False)[1].states


LASTING: _Shelf[Any] = _Shelf(_LASTING_STATES)


class ChainCache(Generic[Chain]):
    def __init__(self, origin: Hashable) -> None:
        """With a key, `origin` has to tell all that a chain is built from but the values."""
        self._origin, self._own = origin, _Shelf[Chain](_KEPT_STATES)
        self._lock = threading.Lock()

    def get(self, key: Hashable, values: Values, build: Callable[[Factors], Chain]) -> Chain:
        """The chain that exploring with `values` gives, so no answer depends on earlier chunks."""
        with self._lock:
            entry = self._own.entries.get(key) or LASTING.entries.get((self._origin, key))
            if entry is None or not entry.factors.suit(values):
                entry = _built(values, build)
            self._own.put(key, entry)
            if 0 < entry.states <= _LASTING_STATES / 2:
                LASTING.put((self._origin, key), entry)
        if entry.chain is None:
            error = TooLargeError(entry.too_large)
            error.parts = entry.factors.unlike_lanes(values)
            raise error
        return entry.chain


def _built(values: Values, build: Callable[[Factors], Chain]) -> _Entry[Chain]:
    factors = Factors()
    factors.explore_with(values)
    try:
        return _Entry(factors, build(factors))
    except TooLargeError as error:
        return _Entry(factors, None, str(error))
    finally:
        factors.explore_with(None)
