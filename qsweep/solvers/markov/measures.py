"""From a chain and the parameters to rates, and from its stationary distribution to metrics."""

import functools
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import scipy

from qsweep.dynamics.feedback import Queue, feedbacks
from qsweep.dynamics.operational_laws import (
    per_job_times,
    queue_metrics,
    ratio,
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
from qsweep.solvers.markov.tallies import (
    ABANDONED,
    ADMITTED,
    COMPLETED,
    DELAYED,
    DEPARTED,
    DROPPED,
    FINISHED,
    HELD_UP,
    JOINED,
    LET_IN,
    LOST,
    REJECTED,
    REPEATED,
    WORKING,
)
from qsweep.solvers.markov.totals import Totals

# The names of what states hold. The first three are by station.
PRESENT, BUSY, UP, JOBS, LEVELS = "present", "busy", "up", "jobs", "levels"
# By station, if waits are tracked; and by pool.
UNSERVED, TAKEN, OUTSIDE = "unserved", "taken", "outside"


# Among the means: the rate of admitted visits.
VISITS = "visits"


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
            if layout.tracks_waits:
                facts[UNSERVED] = table.unstarted(copies).sum(axis=1)
            held |= {
                (name, station): scipy.sparse.csr_array(each.T) for name, each in facts.items()
            }
        for pool, (taken, entrance) in enumerate(zip(layout.taken, layout.entrances, strict=True)):
            held[TAKEN, pool] = scipy.sparse.csr_array(1.0 * states[None, :, taken])
            held[OUTSIDE, pool] = scipy.sparse.csr_array(
                layout.lines.outside(states[:, entrance]).T
            )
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

    def means(
        self, totals: np.ndarray, values: Values, metrics: Collection[str] = ()
    ) -> dict[str, np.ndarray]:
        """[..., lane], from the `totals` of a stationary distribution."""
        chain, network, rows = self._chain, self._chain.layout.network, self.totals.rows
        shape, padded = (
            (len(network.stations), len(network.classes)),
            joined([totals, np.zeros((1, 1))]),
        )

        @functools.cache
        def flow(name: str, count: int = shape[0]) -> np.ndarray:
            places = np.full((count, shape[1]), len(totals))
            for tally, row in self.totals.flows.items():
                if tally[0] == name:
                    places[tally[1:]] = row
            return padded[places]

        def mean(name: str, count: int = shape[0]) -> np.ndarray:
            return totals[np.array([np.arange(len(totals))[rows[name, at]] for at in range(count)])]

        flows = {
            name: flow(name) for name in (DEPARTED, COMPLETED, LOST, ADMITTED, REJECTED, REPEATED)
        }
        completed = flows[COMPLETED][0]
        for job_class, visits in self._total_visits.items():
            completed = xp.put(
                completed, job_class, flows[DEPARTED][:, job_class].sum(axis=0) / values(visits)
            )
        present, busy, up = map(mean, (PRESENT, BUSY, UP))
        if any(each.weights for each in network.stations):
            servers = [
                table.discipline.servers * n
                for table, n in zip(chain.layout.tables, chain.layout.copies, strict=True)
            ]
            busy = busy + flow(WORKING) / np.reshape(servers, (-1, 1, 1))
        queues, jobs = present[:, :-1], totals[rows[JOBS]][:-1]
        for station, table in enumerate(chain.layout.tables):
            if mix := table.discipline.mix:
                share, classes = table.discipline.class_share, range(shape[1])
                shares = stack(
                    [share(values, each) if each in mix else np.zeros(1) for each in classes]
                )
                waiting = present[station, -1] * shares
                queues, jobs = xp.put(queues, station, queues[station] + waiting), jobs + waiting
        further = {}
        if not network.is_plain or "goodput" in metrics:
            is_counted = [
                [e.population is None or bool(home)]
                for e, home in zip(network.classes, network.homes, strict=True)
            ]
            further = {
                "abandonment_rate": flow(ABANDONED),
                "drop_rate": flow(DROPPED),
                "goodput": xp.where(np.array(is_counted), flow(FINISHED)[0], completed),
            }
        if chain.layout.tracks_waits:
            entered = flow(JOINED) + flows[REPEATED]
            further["waiting_time"] = ratio(mean(UNSERVED), entered)
            further["wait_probability"] = ratio(flow(DELAYED), entered)
            further[VISITS] = entered
        if pools := len(network.pools):
            sizes, let_in = (
                stack([values(each.size) for each in network.pools]),
                flow(LET_IN, pools),
            )
            further |= {
                "pool_utilization": mean(TAKEN, pools)[:, 0] / sizes,
                "pool_queue_length": mean(OUTSIDE, pools),
                "pool_waiting_time": ratio(mean(OUTSIDE, pools), let_in),
                "pool_wait_probability": ratio(flow(HELD_UP, pools), let_in),
                LET_IN: let_in,
            }
        return (
            further
            | {
                "throughput": flows[DEPARTED],
                "queue_length": queues,
                "utilization": busy,
                "system_throughput": completed,
                "loss_rate": flows[LOST][0],
                "availability": up[:, 0],
                "rejection_probability": share_of(flows[REJECTED], flows[ADMITTED]),
                **split_utilization(busy, flows[DEPARTED], flows[REPEATED]),
            }
            | per_job_times(network, queues, jobs, completed)
        )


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
