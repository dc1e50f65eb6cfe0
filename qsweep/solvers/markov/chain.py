"""Explore the reachable states, and keep the pattern of their transitions."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qsweep.model.network import Network
from qsweep.solvers.markov import limits
from qsweep.solvers.markov.corridor import Corridor, outside
from qsweep.solvers.markov.factors import ONE, Factors
from qsweep.solvers.markov.paths import Paths, Tally
from qsweep.solvers.markov.rows import Growing, distinct_rows, unique_rows
from qsweep.solvers.markov.rules import ASTRAY, Rules
from qsweep.solvers.markov.start import seed_states, start_states
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.tables import Numbering
from qsweep.solvers.values import Values

# Entries of the states that are expanded at a time.
_FRONTIER_ENTRIES = 400_000
# In a large chain the newest states go first. They have the most unseen neighbours, so a chain
# that is past a limit shows it several times sooner.
_MANY_STATES, _NEWEST = 20_000, 2000


class Extent(NamedTuple):
    """Which chain of a network to build."""

    structure: Structure
    level: int  # the most open jobs
    ignored: frozenset[int] = frozenset()  # stations at which jobs vanish
    corridor: Corridor = ()


@dataclass(frozen=True)
class MarkovChain:
    """Transitions join states of near numbers. A *term* is a product of factors."""

    layout: StateLayout
    factors: Factors
    states: np.ndarray  # [state, column]
    starts: np.ndarray
    terms: np.ndarray  # [term, factor]
    # Pairs of different states, sorted by target, and their rates from the terms.
    origins: np.ndarray
    targets: np.ndarray
    rates: sparse.csr_array  # [pair, term]
    # Transitions by term and tallies: [group, state], each group's term, and [tally, group].
    groups: sparse.csr_array
    group_terms: np.ndarray
    tallies: list[Tally]
    counted: sparse.csr_array


def explore(network: Network, extent: Extent, values: Values) -> MarkovChain:
    """Many states at a time, along transitions that some lane can take."""
    structure, level, ignored, corridor = extent
    limits.check_structure(network, structure, level)
    factors = Factors()
    factors.explore_with(values)
    rules = Rules(network, structure, level, ignored, factors)
    layout = rules.layout
    numbers: dict[bytes, int] = {}
    states = Growing(layout.width, np.int32)
    waiting: list[int] = []

    def number(rows: np.ndarray) -> np.ndarray:
        distinct, keys, position = distinct_rows(rows)
        known = len(numbers)
        found = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int32)
        states.extend(distinct[found >= known])
        waiting.extend(range(known, len(numbers)))
        return found[position]

    starts = number(start_states(layout, structure))
    number(seed_states(layout, states.array, corridor, level))
    kinds, terms = Numbering(), Numbering()
    edges: list[tuple[np.ndarray, ...]] = []
    transitions, most = 0, max(_FRONTIER_ENTRIES // layout.width**2, 64)
    unchecked = not corridor
    while waiting:
        taken = slice(most) if len(numbers) < _MANY_STATES else slice(-min(most, _NEWEST), None)
        expanded = np.array(waiting[taken], np.int32)
        del waiting[taken]
        frontier = states.array[expanded]
        found = [paths for paths in rules.transitions(frontier) if len(paths)]
        if found:
            origin = np.concatenate([paths.origin for paths in found], dtype=np.int32)
            reached = layout.canonical(np.concatenate([paths.state for paths in found]))
            kind = np.repeat([kinds(paths.tallies) for paths in found], list(map(len, found)))
            if corridor:
                stopped = outside(corridor, layout, reached)
                reached[stopped], kind[stopped] = (
                    frontier[origin[stopped]],
                    kinds(((ASTRAY, 0, 0),)),
                )
            weight = np.concatenate([paths.weight for paths in found])
            edges.append((expanded[origin], number(reached), weight, _terms_of(found, terms), kind))
            transitions += len(origin)
        limits.check_found(len(numbers), transitions)
        if unchecked and (len(numbers) >= _MANY_STATES or transitions >= 20 * _MANY_STATES):
            limits.check_implied(rules, frontier)
            unchecked = False
    factors.explore_with(None)
    columns = [np.concatenate(column) for column in zip(*edges, strict=True)]
    columns = columns or [np.zeros(0, int)] * 5
    return _assemble(layout, factors, states.array, starts, terms, kinds, *columns)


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


def _assemble(
    layout: StateLayout,
    factors: Factors,
    states: np.ndarray,
    starts: np.ndarray,
    terms: Numbering,
    kinds: Numbering,
    *edges: np.ndarray,
) -> MarkovChain:
    origin, target, weight, term, kind = edges
    size, width = len(states), max([1, *map(len, terms.items)])
    order = _narrow_order(origin, target, size)
    place = np.argsort(order)
    origin, target = place[origin], place[target]

    moves = origin != target
    pairs, pair = np.unique(target[moves] * size + origin[moves], return_inverse=True)
    count = max(len(terms.items), 1)
    groups, group = np.unique(kind.astype(np.int64) * count + term, return_inverse=True)
    tallies = Numbering()
    by_kind = [(tallies(tally), index) for index, each in enumerate(kinds.items) for tally in each]
    of_kind = sparse.csc_array(
        (np.ones(len(by_kind)), np.array(by_kind, int).reshape(-1, 2).T),
        shape=(len(tallies.items), len(kinds.items)),
    )
    return MarkovChain(
        layout=layout,
        factors=factors,
        states=states[order],
        starts=place[starts],
        terms=np.array([each + (ONE,) * (width - len(each)) for each in terms.items], int).reshape(
            -1, width
        ),
        origins=(pairs % size).astype(np.int32),
        targets=(pairs // size).astype(np.int32),
        rates=sparse.csr_array(
            (weight[moves], (pair, term[moves])), (len(pairs), len(terms.items))
        ),
        groups=sparse.csr_array((weight, (group, origin)), (len(groups), size)),
        group_terms=groups % count,
        tallies=tallies.items,
        counted=of_kind[:, groups // count].tocsr(),
    )


def _narrow_order(origin: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    """Cuthill and McKee's order, or that of the exploration if its band is narrower."""
    graph = sparse.csr_array((np.ones(len(origin), bool), (origin, target)), (size, size))
    order = csgraph.reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
    place = np.argsort(order)
    band = np.abs(place[origin] - place[target]).max(initial=0)
    return order if band < np.abs(origin - target).max(initial=0) else np.arange(size)
