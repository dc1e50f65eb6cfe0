"""Find the states that some rules can reach, and the transitions between them."""

from typing import NamedTuple

import numpy as np

from qsweep.runtime.activity import doing
from qsweep.solvers.markov import limits
from qsweep.solvers.markov.factors import ONE
from qsweep.solvers.markov.queue_bounds import QueueBounds, outside
from qsweep.solvers.markov.rows import Growing, distinct_rows, unique_rows
from qsweep.solvers.markov.rules import Rules
from qsweep.solvers.markov.station_states import Numbering
from qsweep.solvers.markov.tallies import OUT_OF_BOUNDS, Tally
from qsweep.solvers.markov.transitions import Transitions

# Entries of the states that are expanded at a time.
_FRONTIER_ENTRIES = 400_000
# In a large chain the newest states go first. They have the most unseen neighbours, so a chain
# that is past a limit shows it several times sooner.
_MANY_STATES, _NEWEST = 20_000, 2000


class Edges(NamedTuple):
    """One entry for each transition. Its rate is the weight times the term."""

    origin: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    term: np.ndarray
    kind: np.ndarray  # the number of its tallies


class Search:
    """Many states at a time, along transitions that some lane can take."""

    def __init__(self, rules: Rules, queue_bounds: QueueBounds = ()) -> None:
        self._rules = rules
        self._queue_bounds = queue_bounds
        self._numbers: dict[bytes, int] = {}
        self._states = Growing(rules.layout.width, np.int32)
        self._waiting: list[int] = []
        self._terms = Numbering()
        self._kinds = Numbering()
        # How many states to expand at a time.
        self.stride = max(_FRONTIER_ENTRIES // rules.layout.width**2, 64)

    @property
    def states(self) -> np.ndarray:
        return self._states.array

    @property
    def terms(self) -> np.ndarray:
        """[term, factor]: a *term* is a product of factors."""
        width = max([1, *map(len, self._terms.items)])
        padded = [each + (ONE,) * (width - len(each)) for each in self._terms.items]
        return np.array(padded, int).reshape(-1, width)

    @property
    def kinds(self) -> list[tuple[Tally, ...]]:
        return self._kinds.items

    def number(self, rows: np.ndarray) -> np.ndarray:
        """The numbers of these states. New ones wait to be expanded."""
        distinct, keys, position = distinct_rows(rows)
        numbers, known = self._numbers, len(self._numbers)
        found = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int32)
        self._states.extend(distinct[found >= known])
        self._waiting.extend(range(known, len(numbers)))
        return found[position]

    def edges(self, found: list[Transitions], frontier: np.ndarray) -> Edges:
        """Of paths from the `frontier`, with their origins as positions in it."""
        origin = np.concatenate([transitions.origin for transitions in found], dtype=np.int32)
        reached = self._rules.canonical(
            np.concatenate([transitions.state for transitions in found])
        )
        kind = np.repeat(
            [self._kinds(transitions.tallies) for transitions in found], list(map(len, found))
        )
        if self._queue_bounds:
            stopped = outside(self._queue_bounds, self._rules.layout, reached)
            reached[stopped] = frontier[origin[stopped]]
            kind[stopped] = self._kinds(((OUT_OF_BOUNDS, 0, 0),))
        weight = np.concatenate([transitions.weight for transitions in found])
        return Edges(origin, self.number(reached), weight, _terms_of(found, self._terms), kind)

    def run(self, looks_ahead: bool = False) -> Edges:
        """With `looks_ahead`, a chain that grows large is probed for proof that it is too large."""
        parts, transitions = [], 0
        with doing("building a chain") as say:
            while self._waiting:
                many = len(self._numbers) >= _MANY_STATES
                taken = slice(-min(self.stride, _NEWEST), None) if many else slice(self.stride)
                expanded = np.array(self._waiting[taken], np.int32)
                del self._waiting[taken]
                frontier = self.states[expanded]
                if found := [
                    transitions
                    for transitions in self._rules.transitions(frontier)
                    if len(transitions)
                ]:
                    edges = self.edges(found, frontier)
                    parts.append(edges._replace(origin=expanded[edges.origin]))
                    transitions += len(edges.origin)
                limits.check_found(len(self._numbers), transitions)
                if looks_ahead and max(len(self._numbers), transitions / 20) >= _MANY_STATES:
                    limits.check_implied(self._rules, frontier)
                    looks_ahead = False
                say(f"building a chain, {len(self._numbers):,} states so far")
        return joined(parts)


def joined(parts: list[Edges]) -> Edges:
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return Edges(*(columns or [np.zeros(0, int)] * len(Edges._fields)))


def _terms_of(found: list[Transitions], terms: Numbering) -> np.ndarray:
    table = np.full(
        (sum(map(len, found)), max(len(transitions.factors) for transitions in found)),
        ONE,
        np.int32,
    )
    start = 0
    for transitions in found:
        for column, factor in enumerate(transitions.factors):
            table[start : start + len(transitions), column] = factor
        start += len(transitions)
    distinct, position = unique_rows(table)
    products = (tuple(factor for factor in row if factor != ONE) for row in distinct.tolist())
    return np.array([terms(product) for product in products], np.int32)[position]
