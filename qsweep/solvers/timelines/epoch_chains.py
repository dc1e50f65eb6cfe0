"""A Markov chain for each epoch of a timeline, and the way into each from the one before."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from qsweep.dynamics.station_state import Job
from qsweep.model.network import Network
from qsweep.runtime.values import Values
from qsweep.solvers.markov import limits
from qsweep.solvers.markov.chain import MarkovChain, chain_of
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.initial_states import NoRoomError
from qsweep.solvers.markov.measures import Terms, terms_at
from qsweep.solvers.markov.rules import Rules
from qsweep.solvers.markov.search import Edges, Search, joined
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.tallies import CUT
from qsweep.solvers.markov.transitions import Transitions, combined
from qsweep.solvers.timelines.epochs import Generator


class Epoch(NamedTuple):
    chain: MarkovChain
    terms: Terms
    # From the initial state, and from the states of the epoch before. Either may have none.
    begun: Edges
    entered: Edges

    def after(self, edges: Edges, distribution: np.ndarray) -> np.ndarray:
        shape = len(self.chain.states), len(edges.target)
        into = scipy.sparse.csr_array((edges.weight, (edges.target, np.arange(shape[1]))), shape)
        return into @ (distribution[edges.origin] * self.terms.values[edges.term])

    def generator(self) -> Generator:
        """An arrival that the truncation cuts off loses its weight, which bounds the error."""
        chain, size, terms = self.chain, len(self.chain.states), self.terms.values
        rates = chain.rates @ terms
        slot = np.arange(len(rates)) - np.searchsorted(chain.targets, chain.targets)
        sources, into = (
            np.zeros((slot.max(initial=0) + 1, size), int),
            np.zeros((slot.max(initial=0) + 1, size, terms.shape[1])),
        )
        sources[slot, chain.targets], into[slot, chain.targets] = chain.origins, rates
        leaving: Any = np.zeros(into.shape[1:])
        np.add.at(leaving, chain.origins, rates)
        if (CUT, 0, 0) in chain.tallies:
            cuts = chain.counted[[chain.tallies.index((CUT, 0, 0))]].toarray()[0] > 0
            leaving += chain.groups.T @ (cuts[:, None] * terms[chain.group_terms])
        return Generator(sources, into, leaving)


def epoch_chains(
    network: Network, structures: Sequence[Structure], level: int, epochs: Sequence[Values]
) -> list[Epoch]:
    """A cycle is gone through until it brings no new state."""
    assert network.timeline is not None
    found: list[Epoch] = []
    while True:
        last, found = found[-1].chain if found else None, []
        for structure, values in zip(structures, epochs, strict=True):
            found.append(
                _epoch(
                    network, structure, level, values, found[-1].chain if found else last, not found
                )
            )
            if sum(len(each.chain.states) for each in found) > 4 * limits.MOST_STATES:
                raise TooLargeError(f"over {4 * limits.MOST_STATES:,} states in all its epochs")
        if not network.timeline.period:
            return found
        if last and len(last.states) == len(found[-1].chain.states):
            # The same states, in an order of their own.
            rows = last.layout.adopt(found[-1].chain.layout, found[-1].chain.states)
            position = np.empty(len(rows), int)
            position[np.lexsort(last.states.T)] = np.lexsort(rows.T)
            entered = found[0].entered._replace(origin=position[found[0].entered.origin])
            return [found[0]._replace(entered=entered), *found[1:]]


def _epoch(
    network: Network,
    structure: Structure,
    level: int,
    values: Values,
    before: MarkovChain | None,
    is_first: bool,
) -> Epoch:
    limits.check_structure(network, structure, level)
    factors = Factors()
    factors.explore_with(values)
    rules = Rules(network, structure, level, frozenset(), factors, tracks_waits=True)
    search, empty = Search(rules), np.zeros((1, rules.layout.width), np.int32)
    begun = (
        search.edges(_initial(rules, structure, factors, empty), empty) if is_first else joined([])
    )
    entered = joined([])
    if before:
        states = rules.layout.adopt(before.layout, before.states)
        entered = search.edges(rules.restaffed(states), states)
    chain = chain_of(rules, search, factors, np.append(begun.target, entered.target))
    first, second = np.split(chain.starts, [len(begun.target)])
    terms = terms_at(factors, chain.terms, values)
    return Epoch(chain, terms, begun._replace(target=first), entered._replace(target=second))


def _initial(
    rules: Rules, structure: Structure, factors: Factors, empty: np.ndarray
) -> list[Transitions]:
    layout, paths = rules.layout, [Transitions(np.zeros(1, int), empty, np.ones(1))]
    assert layout.network.timeline is not None
    for index, column in layout.gaps.items():
        firsts = [(to, factors.product(atoms)) for to, atoms in layout.arrivals[index].firsts()]
        paths = [
            own.times(factor).with_column(column, to)
            for own in paths
            for to, factor in firsts
            if factors.matter(factor)
        ]
    turns = [0] * len(layout.tables)
    for (place, job_class), jobs in layout.network.timeline.initial:
        for _ in range(structure.of(jobs)):
            is_station, sent = place < len(turns), list[Any]()
            for own in paths:
                if is_station:
                    own = own.noting(
                        entering=np.full(
                            len(own), layout.columns[place][turns[place] % layout.copies[place]]
                        )
                    )
                sent += rules.sender.send(own, place, Job(job_class), has_copy=is_station)
            if any(len(each) and not taken for each, taken in sent):
                raise NoRoomError
            paths = combined(dataclasses.replace(each, tallies=()) for each, _ in sent)
            if is_station:
                turns[place] += 1
    return rules.settled(paths)
