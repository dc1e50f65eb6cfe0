"""The chain of a whole network, as the pattern of its transitions and what they count as."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from qsweep.model.network import MovePattern, Network
from qsweep.solvers.markov import limits
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.initial_states import seed_states, start_states
from qsweep.solvers.markov.queue_bounds import QueueBounds
from qsweep.solvers.markov.rules import Rules
from qsweep.solvers.markov.search import Search
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.station_states import Numbering
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.tallies import Tally


class ChainShape(NamedTuple):
    """Which chain of a network to build."""

    structure: Structure
    level: int  # the most open jobs
    ignored: frozenset[int] = frozenset()  # stations at which jobs vanish
    queue_bounds: QueueBounds = ()


@dataclass(frozen=True)
class MarkovChain:
    """Transitions join states of near numbers."""

    layout: StateLayout
    factors: Factors
    states: np.ndarray  # [state, column]
    starts: np.ndarray
    terms: np.ndarray  # [term, factor]
    # Pairs of different states, sorted by target, and their rates from the terms.
    origins: np.ndarray
    targets: np.ndarray
    rates: "scipy.sparse.csr_array"  # [pair, term]
    # Transitions by term and tallies: [group, state], each group's term, and [tally, group].
    groups: "scipy.sparse.csr_array"
    group_terms: np.ndarray
    tallies: list[Tally]
    counted: "scipy.sparse.csr_array"


def explore(
    network: Network,
    extent: ChainShape,
    factors: Factors,
    start: MovePattern | None,
    tracks_waits: bool = False,
) -> MarkovChain:
    structure, level, ignored, queue_bounds = extent
    limits.check_structure(network, structure, level)
    rules = Rules(network, structure, level, ignored, factors, start, tracks_waits)
    search = Search(rules, queue_bounds)
    starts = search.number(start_states(rules, structure))
    search.number(seed_states(rules.layout, search.states, queue_bounds, level))
    return chain_of(rules, search, factors, starts, looks_ahead=not queue_bounds)


def chain_of(
    rules: Rules, search: Search, factors: Factors, starts: np.ndarray, looks_ahead: bool = False
) -> MarkovChain:
    """Of all that the search reaches from the states that it has."""
    origin, target, weight, term, kind = search.run(looks_ahead)
    states, terms, kinds = search.states, search.terms, search.kinds
    size = len(states)
    order = narrow_order(origin, target, size)
    place = np.argsort(order)
    origin, target = place[origin], place[target]

    moves = origin != target
    pairs, pair = np.unique(target[moves] * size + origin[moves], return_inverse=True)
    count = max(len(terms), 1)
    groups, group = np.unique(kind.astype(np.int64) * count + term, return_inverse=True)
    tallies = Numbering()
    by_kind = [(tallies(tally), index) for index, each in enumerate(kinds) for tally in each]
    of_kind = scipy.sparse.csc_array(
        (np.ones(len(by_kind)), np.array(by_kind, int).reshape(-1, 2).T),
        shape=(len(tallies.items), len(kinds)),
    )
    return MarkovChain(
        layout=rules.layout,
        factors=factors,
        states=states[order],
        starts=place[starts],
        terms=terms,
        origins=(pairs % size).astype(np.int32),
        targets=(pairs // size).astype(np.int32),
        rates=scipy.sparse.csr_array(
            (weight[moves], (pair, term[moves])), (len(pairs), len(terms))
        ),
        groups=scipy.sparse.csr_array((weight, (group, origin)), (len(groups), size)),
        group_terms=groups % count,
        tallies=tallies.items,
        counted=of_kind[:, groups // count].tocsr(),
    )


def narrow_order(origin: np.ndarray, target: np.ndarray, size: int) -> np.ndarray:
    """Cuthill and McKee's order, or that of the exploration if its band is narrower."""
    graph = scipy.sparse.csr_array((np.ones(len(origin), bool), (origin, target)), (size, size))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True)
    place = np.argsort(order)
    band = np.abs(place[origin] - place[target]).max(initial=0)
    return order if band < np.abs(origin - target).max(initial=0) else np.arange(size)
