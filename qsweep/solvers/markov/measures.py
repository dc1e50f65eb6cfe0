"""From a chain and the parameters to rates, and from its stationary distribution to metrics."""

import functools
from collections import defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy

from qsweep.dynamics.feedback import Queue, feedbacks
from qsweep.dynamics.operational_laws import (
    per_job_times,
    queue_metrics,
    share_of,
    split_utilization,
)
from qsweep.model.arrays import xp
from qsweep.model.metrics import DISTRIBUTIONS
from qsweep.model.quantities import Quantity
from qsweep.runtime.values import Values, ValuesInProgram, joined, stack
from qsweep.solvers.interface import Problem
from qsweep.solvers.markov.chain import MarkovChain
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.rules import (
    ADMITTED,
    COMPLETED,
    DEPARTED,
    LOST,
    REJECTED,
    REPEATED,
    STARTED,
)
from qsweep.solvers.markov.totals import Totals

# The names of what states hold. The first three are by station.
PRESENT, BUSY, UP, JOBS, LEVELS = "present", "busy", "up", "jobs", "levels"


class Terms(NamedTuple):
    values: np.ndarray  # [term, lane]
    # The terms that are undefined, and count as 0, by what is wrong with them.
    undefined: dict[str, np.ndarray]
    factors: np.ndarray  # [factor, lane]

    def take(self, lanes: np.ndarray) -> "Terms":
        if len(lanes) == self.values.shape[1]:
            return self
        undefined = {message: each[:, lanes] for message, each in self.undefined.items()}
        return Terms(self.values[:, lanes], undefined, self.factors[:, lanes])


def terms_at(numbered: Factors, terms: np.ndarray, values: Values) -> Terms:
    numbers, blocks, messages = zip(*numbered.evaluate(values), strict=True)
    order, bad = np.argsort(np.concatenate(numbers)), dict[str, np.ndarray]()
    factors = joined(blocks)[order]
    for own, block, message in zip(numbers, blocks, messages, strict=True):
        if (message or xp.is_known(block)) and xp.somewhere(xp.isnan(block)):
            bad.setdefault(message, np.zeros((numbered.count, 1), bool))[own] = True
    is_nan = xp.isnan(factors)
    clean = xp.where(is_nan, 1.0, factors) if bad else factors
    products = functools.reduce(xp.multiply, (clean[column] for column in terms.T))
    undefined = {
        message: functools.reduce(xp.logical_or, ((is_nan & own)[each] for each in terms.T))
        & (products > 0)
        for message, own in bad.items()
    }
    for where in undefined.values():
        products = xp.where(where, 0.0, products)

    def spread(array: np.ndarray) -> np.ndarray:
        # In a program, what is the same at all lanes is worked out once.
        is_lean = isinstance(values, ValuesInProgram)
        return array if is_lean else np.broadcast_to(array, (len(array), values.batch.shape[1]))

    return Terms(
        spread(products), {text: spread(each) for text, each in undefined.items()}, spread(factors)
    )


class Measures:
    """What each state of a chain holds."""

    def __init__(self, chain: MarkovChain, total_visits: dict[int, Quantity]) -> None:
        self._chain = chain
        self._total_visits = total_visits
        layout, states = chain.layout, chain.states
        held: dict[Hashable, np.ndarray] = {}
        for station, table in enumerate(layout.tables):
            copies = layout.at(states, station)
            servers = table.discipline.servers * copies.shape[1]
            facts = {
                PRESENT: table.present(copies).sum(axis=1),
                BUSY: table.busy(copies).sum(axis=1) / servers,
                UP: 1 - table.down(copies).sum(axis=1, keepdims=True) / servers,
            }
            held |= {
                (name, station): scipy.sparse.csr_array(each.T) for name, each in facts.items()
            }
        jobs = layout.whole_jobs(states)
        self.levels = layout.open_jobs(jobs)
        held[JOBS], held[LEVELS] = scipy.sparse.csr_array(jobs.T), by_count(self.levels)
        # The distribution of each queue whose length some rate reads.
        lengths = {each.queue: _length(each.queue, chain) for each in feedbacks(layout.network)}
        held |= {queue: by_count(each) for queue, each in lengths.items()}
        # Those of them that only the truncation keeps from being longer.
        self.growing = [queue for queue, each in lengths.items() if self._is_growing(each)]
        self.totals = Totals(chain, held)

    def _is_growing(self, lengths: np.ndarray) -> bool:
        """Whether a queue reaches its greatest length only in the upper half of the levels."""
        before, after = lengths[self._chain.origins], lengths[self._chain.targets]
        is_early = self.levels[self._chain.targets] <= self.levels.max() // 2
        return lengths.max() > after[is_early & (after > before)].max(initial=0)

    def reaches(self, undefined: np.ndarray, distribution: np.ndarray) -> np.ndarray:
        """[lane]: whether a state that has weight has one of the `undefined` terms."""
        weighty = xp.product(self._chain.groups, distribution) > 0
        return (weighty & undefined[self._chain.group_terms]).any(axis=0)

    def flow(self, chosen: np.ndarray, distribution: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """[lane]: the rate of the transitions with the `chosen` terms."""
        groups = self._chain.group_terms
        return (self._chain.groups @ distribution * terms[groups])[chosen[groups]].sum(axis=0)

    def distributions(self, distribution: np.ndarray, problem: Problem) -> dict[str, np.ndarray]:
        """Those that are asked for."""
        layout, found = self._chain.layout, {}
        if not DISTRIBUTIONS.keys() & problem.metrics:
            return {}
        stations = range(len(layout.tables))
        jobs = [
            layout.present(self._chain.states, [each]).sum(axis=1).astype(int) for each in stations
        ]
        if "jobs" in problem.report:
            found = queue_metrics(
                [xp.product(by_count(each), distribution) for each in jobs],
                len(problem.report["jobs"]),
            )
        if "joint_busy" in problem.metrics:
            busy = scipy.sparse.csr_array(np.array(jobs) > 0, dtype=float)
            found["joint_busy"] = xp.stack(
                [xp.product(busy, distribution * (each > 0)[:, None]) for each in jobs]
            )
        return found

    def means(self, totals: np.ndarray, values: Values) -> dict[str, np.ndarray]:
        """[..., lane], from the `totals` of a stationary distribution."""
        chain, network, rows = self._chain, self._chain.layout.network, self.totals.rows
        shape, padded = (
            (len(network.stations), len(network.classes)),
            joined([totals, np.zeros((1, 1))]),
        )
        places: dict[str, np.ndarray] = defaultdict(lambda: np.full(shape, len(totals)))
        for (name, station, job_class), row in self.totals.flows.items():
            if name != STARTED:
                places[name][station, job_class] = row
        names = DEPARTED, COMPLETED, LOST, ADMITTED, REJECTED, REPEATED
        flows = {name: padded[places[name]] for name in names}
        completed = flows[COMPLETED][0]
        for job_class, visits in self._total_visits.items():
            completed = xp.put(
                completed, job_class, flows[DEPARTED][:, job_class].sum(axis=0) / values(visits)
            )
        present, busy, up = (
            totals[np.array([np.arange(len(totals))[rows[name, at]] for at in range(shape[0])])]
            for name in (PRESENT, BUSY, UP)
        )
        queues, jobs = present[:, :-1], totals[rows[JOBS]][:-1]
        for station, table in enumerate(chain.layout.tables):
            if mix := table.discipline.mix:
                share, classes = table.discipline.class_share, range(shape[1])
                shares = stack(
                    [share(values, each) if each in mix else np.zeros(1) for each in classes]
                )
                waiting = present[station, -1] * shares
                queues, jobs = xp.put(queues, station, queues[station] + waiting), jobs + waiting
        return {
            "throughput": flows[DEPARTED],
            "queue_length": queues,
            "utilization": busy,
            "system_throughput": completed,
            "loss_rate": flows[LOST][0],
            "availability": up[:, 0],
            "rejection_probability": share_of(flows[REJECTED], flows[ADMITTED]),
            **split_utilization(busy, flows[DEPARTED], flows[REPEATED]),
        } | per_job_times(network, queues, jobs, completed)


def by_count(counts: np.ndarray) -> "scipy.sparse.csr_array":
    """[count, state]: the map from a distribution of states to that of these counts."""
    return scipy.sparse.csr_array(
        (np.ones(len(counts)), (counts.astype(int), np.arange(len(counts))))
    )


def _length(queue: Queue, chain: MarkovChain) -> np.ndarray:
    """[state]"""
    layout, classes = chain.layout, slice(None) if queue.classes is None else list(queue.classes)
    if not queue.by_copy:
        return layout.present(chain.states, queue.stations)[:, classes].sum(axis=1)
    (station,) = queue.stations
    present = layout.tables[station].present(layout.at(chain.states, station))
    return present[..., classes].sum(axis=2).max(axis=1)
