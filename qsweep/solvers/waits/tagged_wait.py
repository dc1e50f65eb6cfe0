"""The chain of a job that waits at one station, until it starts or is gone."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from qsweep.dynamics.disciplines import Discipline
from qsweep.dynamics.policies import is_blind
from qsweep.dynamics.station_state import Job
from qsweep.model.arrays import xp
from qsweep.model.network import SINK, Network, Node
from qsweep.runtime.values import Values
from qsweep.solvers.durations.paths import is_in_order
from qsweep.solvers.durations.phase_type import PhaseType
from qsweep.solvers.durations.sparse_chain import SparseChain, SparseChains
from qsweep.solvers.durations.waiting import ServedWait
from qsweep.solvers.markov.chain import ChainShape, MarkovChain
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.measures import terms_at
from qsweep.solvers.markov.rules import Rules
from qsweep.solvers.markov.search import Search, joined
from qsweep.solvers.markov.station_states import NO_JOB
from qsweep.solvers.markov.transitions import Transitions

_SERVED, _GONE = ("served", 0, 0), ("gone", 0, 0)


def needs_only_those_ahead(network: Network, place: int) -> bool:
    """Whether nothing else in the network has a say in how long a job waits here."""
    station = network.stations[place]
    onward = (
        at
        for move in network.moves
        if move.origin.place == place and move.target.place != SINK
        for at in network.stations_behind(move.target.place)
    )
    return is_in_order(station) and not (
        station.speed
        or station.speed_depends_on_classes
        or station.batch
        or network.forks
        or any(place in each.stations for each in network.groups)
        or any(place in each.between for each in network.transfers)
        or any(
            network.stations[at].admissions and network.stations[at].when_full != "drop"
            for at in onward
        )
        # What those read may be undefined once the rest is forgotten.
        or not all(
            is_blind(network, each) or each.policy in ("shortest-queue", "power-of-d")
            for each in network.dispatchers
        )
    )


class _Rules(Rules):
    def __init__(self, network: Network, shape: ChainShape, factors: Factors, node: Node) -> None:
        super().__init__(
            network, shape.structure, shape.level, frozenset(), factors, tracks_waits=True
        )
        self._node, self._table = node, self.layout.tables[node.place]
        self._forgets = needs_only_those_ahead(network, node.place)

    def starts(self, states: np.ndarray) -> Iterator[Transitions]:
        """Each transition once for each job that it leaves waiting, with that job tagged."""
        like = self.layout.jobs(Job(self._node.job_class))
        return self._follow_ups.aged(
            each.after(
                self._table.apply(Discipline.tag, each.state[:, column], like),
                np.full(len(each), column),
            )
            for each in filter(len, self._from(states))
            for column in self.layout.columns[self._node.place]
        )

    def transitions(self, states: np.ndarray) -> Iterator[Transitions]:
        for each in super().transitions(states):
            copies = self.layout.at(each.state, self._node.place)
            waits = np.asarray(self._table.tag_waits(copies).any(axis=1))
            is_here = (self._table.tagged_class(copies) != NO_JOB).any(axis=1)
            yield dataclasses.replace(each[waits], tallies=())
            for ended, tally in ((each[is_here & ~waits], _SERVED), (each[~is_here], _GONE)):
                yield dataclasses.replace(ended, state=states[ended.origin], tallies=(tally,))

    def canonical(self, states: np.ndarray) -> np.ndarray:
        if self._forgets:
            own = self._table.ahead_of_tag(self.layout.at(states, self._node.place))
            states = np.zeros_like(states)
            self.layout.at(states, self._node.place)[:] = own
        return self.layout.canonical(states)


class TaggedWait:
    def __init__(self, chain: MarkovChain, shape: ChainShape, node: Node, factors: Factors) -> None:
        rules = _Rules(chain.layout.network, shape, factors, node)
        search, states, parts = Search(rules), rules.layout.adopt(chain.layout, chain.states), []
        for first in range(0, len(states), search.stride):
            block = states[first : first + search.stride]
            if found := list(filter(len, rules.starts(block))):
                edges = search.edges(found, block)
                parts.append(edges._replace(origin=edges.origin + first))
        self._entries, (origin, target, weight, term, kind) = joined(parts), search.run()
        self.factors, self._terms, self.states = factors, search.terms, len(search.states)
        is_served, is_gone = (
            np.array([tally in each for each in search.kinds], bool)[kind]
            for tally in (_SERVED, _GONE)
        )
        is_move, size = origin != target, self.states

        def rates(rows: np.ndarray, chosen: np.ndarray, count: int) -> Any:
            return scipy.sparse.csr_array(
                (weight[chosen], (rows, term[chosen])), (count, len(self._terms))
            )

        self._pairs, pair = np.unique(
            origin[is_move].astype(np.int64) * size + target[is_move], return_inverse=True
        )
        leaves = is_move | is_served | is_gone
        self._moves = rates(pair, is_move, len(self._pairs))
        self._leaving, self._serving = (
            rates(origin[each], each, size) for each in (leaves, is_served)
        )

    def wait(self, values: Values, distribution: Any, visits: Any, is_dense: bool) -> ServedWait:
        """From the `distribution` of the untagged chain, and its rate of such `visits`."""
        terms = terms_at(self.factors, self._terms, values).values + 0 * visits
        origin, target, weight, term, _ = self._entries
        into = scipy.sparse.csr_array(
            (weight, (target, np.arange(len(target)))), (self.states, len(target))
        )
        start = xp.product(into, distribution[origin] * terms[term]) / xp.where(
            visits > 0, visits, 1.0
        )
        moves, leaving, exits = (
            xp.product(each, terms) for each in (self._moves, self._leaving, self._serving)
        )
        # A state that this lane never reaches may have no way out.
        leaving, at_once = (
            xp.where(leaving > 0, leaving, 1.0),
            xp.maximum(1 - start.sum(axis=0), 0.0),
        )
        return (self._dense if is_dense else self._sparse)(start, at_once, moves, leaving, exits)

    def _dense(self, start: Any, at_once: Any, moves: Any, leaving: Any, exits: Any) -> ServedWait:
        size, count = self.states, len(self._pairs)
        spread = scipy.sparse.csr_array(
            (np.ones(count), (self._pairs, np.arange(count))), (size**2, count)
        )
        generator = xp.product(spread, moves).T.reshape(-1, size, size) if count else 0.0
        generator, exits = generator - leaving.T[..., None] * np.eye(size), exits.T[..., None]
        closing = xp.solve(-generator, exits)
        served = at_once + (start * closing[..., 0].T).sum(axis=0)
        whole = xp.where(served > 0, served, 1.0)
        atom = xp.where(served > 0, at_once / whole, 1.0)
        return ServedWait(
            PhaseType((start / whole).T[:, None], generator, exits, closing, atom), served
        )

    def _sparse(self, start: Any, at_once: Any, moves: Any, leaving: Any, exits: Any) -> ServedWait:
        chains, (served, means) = [], np.zeros((2, len(at_once)))
        for lane in range(len(at_once)):
            generator = scipy.sparse.csc_array(
                (moves[:, lane], np.divmod(self._pairs, self.states)), (self.states,) * 2
            )
            generator = generator - scipy.sparse.diags_array(leaving[:, lane])
            factors = scipy.sparse.linalg.splu(-generator.tocsc())
            closing = factors.solve(exits[:, lane])
            served[lane] = at_once[lane] + start[:, lane] @ closing
            own = start[:, lane] / (served[lane] or 1)
            means[lane] = own @ factors.solve(closing)
            chains.append(SparseChain(own, generator.tocsr(), exits[:, lane], closing))
        wait = SparseChains(chains, means, 0 * means)
        wait.atom = np.where(served > 0, at_once / served, 1.0)
        return ServedWait(wait, served)
