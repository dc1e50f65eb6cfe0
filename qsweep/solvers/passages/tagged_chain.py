"""The chain of a tagged job, and the flows into it from the chains without one."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from qsweep.model.arrays import xp
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.prepared_chain import PreparedChain
from qsweep.solvers.markov.queue_bounds import QueueBounds, outside
from qsweep.solvers.markov.search import Edges, Search, joined
from qsweep.solvers.markov.tallies import OUT_OF_BOUNDS
from qsweep.solvers.passages.absorbing import END, Absorbing
from qsweep.solvers.passages.relevance import StartChain
from qsweep.solvers.passages.tagged_rules import ENDED, TaggedRules


class TaggedChain(NamedTuple):
    absorbing: Absorbing
    factors: Factors
    terms: np.ndarray  # [term, factor]
    entries: list[Edges]  # for each feed, from its states

    @property
    def states(self) -> int:
        return self.absorbing.states

    def start_flows(self, distributions: Sequence[np.ndarray], terms: np.ndarray) -> np.ndarray:
        """[start, lane]: the rate at which passages begin in each state (Yu, 4.3)."""
        flows = np.zeros((self.absorbing.starts, 1))
        for distribution, (origin, target, weight, term, _) in zip(
            distributions, self.entries, strict=True
        ):
            into = (weight, (target, np.arange(len(target))))
            summing = scipy.sparse.csr_array(into, (len(flows), len(target)))
            flows = flows + xp.product(summing, distribution[origin] * terms[term])
        return flows


def explore_tagged(
    rules: TaggedRules,
    feeds: Mapping[StartChain, PreparedChain],
    caps: QueueBounds,
    factors: Factors,
) -> TaggedChain:
    search = Search(rules, caps)
    entries = []
    for feed, prepared in feeds.items():
        states, parts = rules.layout.adopt(prepared.chain.layout, prepared.chain.states), []
        for first in range(0, len(states), search.stride):
            block = states[first : first + search.stride]
            starts = rules.starts(block, feed.places)
            inside = (each[~outside(caps, rules.layout, each.state)] for each in starts)
            if found := [each for each in inside if len(each)]:
                edges = search.edges(found, block)
                parts.append(edges._replace(origin=edges.origin + first))
        entries.append(joined(parts))
    first_states = len(search.states)
    origin, target, weight, term, kind = search.run()
    ends = np.array(
        [ENDED in each or (OUT_OF_BOUNDS, 0, 0) in each for each in search.kinds], bool
    )[kind]
    terms = search.terms
    absorbing = Absorbing(
        len(search.states),
        first_states,
        origin,
        np.where(ends, END, target),
        weight,
        term,
        len(terms),
    )
    return TaggedChain(absorbing, factors, terms, entries)
