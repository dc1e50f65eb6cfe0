"""Keep a large tagged chain to the queue lengths that the network has any chance of reaching.

A passage that meets a cap counts as ended. The chance of that is at most the rate at which the
network passes the caps, times the jobs that are in it, over the rate at which passages start.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from qsweep.runtime.padding import bucket
from qsweep.solvers.markov import limits
from qsweep.solvers.markov.chain import MarkovChain
from qsweep.solvers.markov.queue_bounds import QueueBound, QueueBounds, jobs_at, outside
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.passages.relevance import Relevance

# Smaller chains are built whole.
MANY_STATES = 5000
# At these the tagged job has no place in a line.
UNORDERED = ("ps", "dps", "delay", "random")


class Exposure:
    """How often jobs find themselves in each state of an untagged chain."""

    def __init__(self, chain: MarkovChain, distribution: np.ndarray, terms: np.ndarray) -> None:
        self._chain = chain
        pairs = np.arange(len(chain.origins))
        by_origin = scipy.sparse.csr_array(
            (np.ones(len(pairs)), (chain.origins, pairs)), (len(distribution), len(pairs))
        )
        flows = distribution * (by_origin @ chain.rates @ terms)
        self.total_flow = flows.sum(axis=0)
        self._rates = flows * chain.layout.whole_jobs(chain.states).sum(axis=1, keepdims=True)

    def beyond(self, caps: QueueBounds) -> np.ndarray:
        """[lane]"""
        return self._rates[outside(caps, self._chain.layout, self._chain.states)].sum(axis=0)

    def lengths(self, allowed: np.ndarray) -> list[int]:
        """For each station, the queue length beyond which there is at most `allowed` [lane]."""
        layout, found = self._chain.layout, []
        shares = (self._rates / np.maximum(allowed, 1e-300)).max(axis=1) * len(layout.tables)
        for station in range(len(layout.tables)):
            jobs = jobs_at(layout, self._chain.states, station).max(axis=1).astype(int)
            at_least = np.bincount(jobs, shares)[::-1].cumsum()
            found.append(int((at_least > 1).sum()) - 1)
        return found


def caps_for(exposures: Sequence[Exposure], allowed: np.ndarray) -> QueueBounds:
    lengths = np.max([each.lengths(allowed / len(exposures)) for each in exposures], axis=0)
    return tuple(
        QueueBound(station, 0.0, 0.0, float(bucket(max(length, 1), 4)))
        for station, length in enumerate(lengths.tolist())
    )


def likely_states(relevance: Relevance, chain: MarkovChain, caps: QueueBounds) -> float:
    """Where nothing is forgotten, each place in each queue of the untagged chain is a state."""
    layout, found = chain.layout, 0.0
    states = chain.states[~outside(caps, layout, chain.states)]
    for visit, whole in relevance.whole.items():
        if whole == relevance.everything and visit.place < len(layout.tables):
            discipline = layout.tables[visit.place].discipline
            jobs = layout.present(states, [visit.place])[:, visit.job_class]
            if discipline.station.discipline in UNORDERED:
                jobs = np.minimum(jobs, 1)
            found += np.ceil(jobs / discipline.servers / layout.copies[visit.place]).sum()
    return found


def check_likely(states: float) -> None:
    # Twice the limit, since a job may be unable to take some of those places during its passage.
    if states > 2 * limits.MOST_STATES:
        raise TooLargeError(f"about {states:.3g} states, where the limit is {limits.MOST_STATES:,}")
