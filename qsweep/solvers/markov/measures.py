"""From a chain and the parameters to rates, and from its stationary law to metrics."""

import functools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy

from qsweep.model.metrics import DISTRIBUTIONS
from qsweep.model.quantities import Quantity
from qsweep.solvers.dual import plain
from qsweep.solvers.interface import Problem
from qsweep.solvers.laws import per_job_times, queue_metrics, share_of
from qsweep.solvers.markov.chain import MarkovChain
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.rules import (
    ADMITTED,
    ASTRAY,
    COMPLETED,
    CUT,
    DEPARTED,
    LOST,
    REJECTED,
    REPEATED,
)
from qsweep.solvers.values import Values


class Terms(NamedTuple):
    values: np.ndarray  # [term, lane]
    # The terms that are undefined, and count as 0, by what is wrong with them.
    undefined: dict[str, np.ndarray]


class Means(NamedTuple):
    """All end in [lane]."""

    metrics: dict[str, np.ndarray]
    levels: np.ndarray  # [open jobs]: the law of their number
    # The largest share of an open class's mean jobs that comes from the top level.
    top_share: np.ndarray
    cut: np.ndarray  # the rate of the arrivals that the truncation cuts off
    astray: np.ndarray  # the rate of the moves that the corridor stops


def terms_at(numbered: Factors, terms: np.ndarray, values: Values) -> Terms:
    factors = values.blank((numbered.count, values.batch.shape[1]))
    bad: dict[str, np.ndarray] = {}
    for numbers, block, message in numbered.evaluate(values):
        factors[numbers] = block
        if np.isnan(block).any():
            bad.setdefault(message, np.zeros(factors.shape, bool))[numbers] = np.isnan(block)
    if bad:
        factors[np.isnan(factors)] = 1.0
    products = functools.reduce(np.multiply, (factors[column] for column in terms.T))
    undefined = {text: where[terms].any(axis=1) & (products > 0) for text, where in bad.items()}
    for where in undefined.values():
        products[where] = 0.0
    return Terms(products, undefined)


class Measures:
    """What each state of a chain holds."""

    def __init__(self, chain: MarkovChain, total_visits: dict[int, Quantity]) -> None:
        self._chain = chain
        self._total_visits = total_visits
        layout, states = chain.layout, chain.states
        self._stations = []
        for station, table in enumerate(layout.tables):
            copies = layout.at(states, station)
            servers = table.discipline.servers * copies.shape[1]
            facts = (
                table.present(copies).sum(axis=1),
                table.busy(copies).sum(axis=1) / servers,
                1 - table.down(copies).sum(axis=1, keepdims=True) / servers,
            )
            self._stations.append([scipy.sparse.csr_array(each.T) for each in facts])
        jobs = layout.whole_jobs(states)
        levels = layout.open_jobs(jobs)
        self._jobs = scipy.sparse.csr_array(jobs.T)
        self._levels = scipy.sparse.csr_array(
            (np.ones(len(states)), (levels, np.arange(len(states))))
        )
        self._top_jobs = scipy.sparse.csr_array(jobs.T * (levels == levels.max()))

    def reaches(self, undefined: np.ndarray, law: np.ndarray) -> np.ndarray:
        """[lane]: whether a state that has weight has one of the `undefined` terms."""
        return ((self._chain.groups @ law > 0) & undefined[self._chain.group_terms]).any(axis=0)

    def flow(self, chosen: np.ndarray, law: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """[lane]: the rate of the transitions with the `chosen` terms."""
        groups = self._chain.group_terms
        return (self._chain.groups @ law * terms[groups])[chosen[groups]].sum(axis=0)

    def within_level(self, law: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """[state, lane]: the chance of each state, given its number of open jobs."""
        whole = self._levels.T @ levels
        return law / np.where(whole > 0, whole, 1)

    def distributions(self, law: np.ndarray, problem: Problem) -> dict[str, np.ndarray]:
        """Those that are asked for."""
        layout, found = self._chain.layout, {}
        if not DISTRIBUTIONS.keys() & problem.metrics:
            return {}
        stations, states = range(len(layout.tables)), np.arange(len(law))
        jobs = [
            layout.present(self._chain.states, [each]).sum(axis=1).astype(int) for each in stations
        ]
        if "jobs" in problem.report:
            by_jobs = (scipy.sparse.csr_array((np.ones(len(law)), (each, states))) for each in jobs)
            found = queue_metrics([each @ law for each in by_jobs], len(problem.report["jobs"]))
        if "joint_busy" in problem.metrics:
            busy = scipy.sparse.csr_array(np.array(jobs) > 0, dtype=float)
            found["joint_busy"] = np.stack([busy @ (law * (each > 0)[:, None]) for each in jobs])
        return found

    def means(self, law: np.ndarray, terms: np.ndarray, values: Values) -> Means:
        chain, network = self._chain, self._chain.layout.network
        shape = len(network.stations), len(network.classes), law.shape[1]
        flows: dict[str, np.ndarray] = defaultdict(lambda: values.blank(shape))
        counted = chain.counted @ (chain.groups @ law * terms[chain.group_terms])
        for (name, station, job_class), flow in zip(chain.tallies, counted, strict=True):
            flows[name][station, job_class] = flow
        completed = flows[COMPLETED][0]
        for job_class, visits in self._total_visits.items():
            completed[job_class] = flows[DEPARTED][:, job_class].sum(axis=0) / values(visits)

        present, busy, up = (
            np.stack([each @ law for each in rows]) for rows in zip(*self._stations, strict=True)
        )
        queues, all_jobs = present[:, :-1], self._jobs @ law
        jobs = all_jobs[:-1].copy()
        for station, table in enumerate(chain.layout.tables):
            for job_class in table.discipline.mix or ():
                waiting = present[station, -1] * table.discipline.class_share(values, job_class)
                queues[station, job_class] += waiting
                jobs[job_class] += waiting

        is_open = [each.population is None for each in network.classes] + [True]
        top = (self._top_jobs @ law / np.where(all_jobs > 0, all_jobs, 1))[is_open].max(axis=0)
        metrics = {
            "throughput": flows[DEPARTED],
            "queue_length": queues,
            "utilization": busy,
            "system_throughput": completed,
            "loss_rate": flows[LOST][0],
            "availability": up[:, 0],
            "rejection_probability": share_of(flows[REJECTED], flows[ADMITTED]),
            "repeated_utilization": busy * share_of(flows[REPEATED], flows[DEPARTED]),
        } | per_job_times(network, queues, jobs, completed)
        return Means(
            metrics, *map(plain, (self._levels @ law, top, flows[CUT][0, 0], flows[ASTRAY][0, 0]))
        )
