"""Find the states that some rules can reach, and the transitions between them."""

from typing import NamedTuple

import numpy as np

from qsweep.solvers.markov import limits
from qsweep.solvers.markov.corridor import Corridor, outside
from qsweep.solvers.markov.factors import ONE
from qsweep.solvers.markov.paths import Paths, Tally
from qsweep.solvers.markov.rows import Growing, distinct_rows, unique_rows
from qsweep.solvers.markov.rules import ASTRAY, Rules
from qsweep.solvers.markov.tables import Numbering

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

    def __init__(self, rules: Rules, corridor: Corridor = ()) -> None:
        self._rules = rules
        self._corridor = corridor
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

    def edges(self, found: list[Paths], frontier: np.ndarray) -> Edges:
        """Of paths from the `frontier`, with their origins as positions in it."""
        origin = np.concatenate([paths.origin for paths in found], dtype=np.int32)
        reached = self._rules.canonical(np.concatenate([paths.state for paths in found]))
        kind = np.repeat([self._kinds(paths.tallies) for paths in found], list(map(len, found)))
        if self._corridor:
            stopped = outside(self._corridor, self._rules.layout, reached)
            reached[stopped] = frontier[origin[stopped]]
            kind[stopped] = self._kinds(((ASTRAY, 0, 0),))
        weight = np.concatenate([paths.weight for paths in found])
        return Edges(origin, self.number(reached), weight, _terms_of(found, self._terms), kind)

    def run(self, looks_ahead: bool = False) -> Edges:
        """With `looks_ahead`, a chain that grows large is probed for proof that it is too large."""
        parts, transitions = [], 0
        while self._waiting:
            many = len(self._numbers) >= _MANY_STATES
            taken = slice(-min(self.stride, _NEWEST), None) if many else slice(self.stride)
            expanded = np.array(self._waiting[taken], np.int32)
            del self._waiting[taken]
            frontier = self.states[expanded]
            if found := [paths for paths in self._rules.transitions(frontier) if len(paths)]:
                edges = self.edges(found, frontier)
                parts.append(edges._replace(origin=expanded[edges.origin]))
                transitions += len(edges.origin)
            limits.check_found(len(self._numbers), transitions)
            if looks_ahead and max(len(self._numbers), transitions / 20) >= _MANY_STATES:
                limits.check_implied(self._rules, frontier)
                looks_ahead = False
        return joined(parts)


def joined(parts: list[Edges]) -> Edges:
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    return Edges(*(columns or [np.zeros(0, int)] * len(Edges._fields)))


def _terms_of(found: list[Paths], terms: Numbering) -> np.ndarray:
    table = np.full(
        (sum(map(len, found)), max(len(paths.factors) for paths in found)), ONE, np.int32
    )
    start = 0
    for paths in found:
        for column, factor in enumerate(paths.factors):
            table[start : start + len(paths), column] = factor
        start += len(paths)
    distinct, position = unique_rows(table)
    products = (tuple(factor for factor in row if factor != ONE) for row in distinct.tolist())
    return np.array([terms(product) for product in products], np.int32)[position]
