"""The stationary distribution of a chain with a product form, written down and not solved for."""

import math

import numpy as np
import scipy

from qsweep.dynamics.distributions import time_in_phases
from qsweep.dynamics.operational_laws import running_logs
from qsweep.dynamics.station_state import ANY_CLASS, UNSTARTED, Job, Runs, StationState, count
from qsweep.kernels.tree_convolution import NEVER
from qsweep.model.arrays import xp
from qsweep.model.network import Node
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.markov.chain import MarkovChain
from qsweep.solvers.markov.station_states import Numbering, StationTable
from qsweep.solvers.product_form.flows import flows_at
from qsweep.solvers.product_form.layout import chains_by_kind


class ProductDistribution:
    """A queue's weight is the product of its jobs' loads over that of its speeds at 1, 2, ... n,
    times the orders of its jobs that its state does not tell apart (Baskett et al., 1975).
    """

    def __init__(self, chain: MarkovChain) -> None:
        self._chain = chain
        layout = chain.layout
        self._queues = [_Queues(table) for table in layout.tables]
        # The logarithm of the ways in which lumped copies can be numbered.
        self._ways = np.zeros(len(chain.states))
        for station in layout.lumped:
            copies, alike = layout.at(chain.states, station), np.ones(len(chain.states))
            for copy in range(1, copies.shape[1]):
                alike = 1 + alike * (copies[:, copy] == copies[:, copy - 1])
                self._ways -= np.log(alike)
        jobs = layout.whole_jobs(chain.states).astype(int)
        self._throttled = [
            (layout.network.classes[each.leader].arrival_rate, jobs[:, list(each.classes)].sum(1))
            for each in chains_by_kind(layout.network).throttled
        ]

    def __call__(self, values: Values) -> np.ndarray:
        """[state, lane]"""
        layout, states = self._chain.layout, self._chain.states
        flows = flows_at(layout.network, values)
        logs = self._ways[:, None] + np.zeros(values.batch.shape[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            for station, queues in enumerate(self._queues):
                own = queues.log_weights(station, flows, values)
                logs = sum((own[column] for column in layout.at(states, station).T), logs)
            for rate, jobs in self._throttled:
                assert rate is not None
                rates = values.against_jobs(rate, np.arange(float(jobs.max())))
                logs = logs + running_logs(xp.where(rates > 0, rates, 0))[jobs]
            # A speed may be undefined at a length that this lane never has.
            logs = xp.where(xp.isnan(logs), -np.inf, logs)
            weights = xp.exp(logs - xp.fixed(logs).max(axis=0))
            return weights / weights.sum(axis=0)


class _Queues:
    """The states of one station."""

    def __init__(self, table: StationTable) -> None:
        self._discipline = table.discipline
        self._kinds = Numbering()
        entries = [
            (times, number, self._kinds(job))
            for number, state in enumerate(table.states)
            for job, times in state.serving + state.waiting
        ]
        times, *where = np.array(entries, int).reshape(-1, 3).T
        shape = len(table.states), len(self._kinds.items)
        self._jobs = scipy.sparse.csr_array((times.astype(float), tuple(where)), shape)
        self._lengths = np.array([count(each.serving + each.waiting) for each in table.states])
        self._orders = np.array([self._log_orders(each) for each in table.states])

    def log_weights(self, index: int, flows: dict[Node, np.ndarray], values: Values) -> np.ndarray:
        station = self._discipline.station
        loads = stack([self._load(index, job, flows, values) for job in self._kinds.items])
        jobs = np.arange(1.0, self._lengths.max() + 1)
        speeds = jobs[:, None] if station.is_delay else values.speed(station, jobs)
        slowness = running_logs(speeds * values(station.copies))[self._lengths]
        return (
            xp.product(self._jobs, xp.maximum(xp.log(loads), NEVER))
            + self._orders[:, None]
            - slowness
        )

    def _load(
        self, index: int, job: Job, flows: dict[Node, np.ndarray], values: Values
    ) -> np.ndarray:
        discipline, station = self._discipline, self._discipline.station
        classes = (discipline.mix or ()) if job.job_class == ANY_CLASS else [job.job_class]
        load = sum_of(
            flows.get(Node(index, each), np.zeros(1)) / values.service_rate(station, each)
            for each in classes
        )
        if job.phase == UNSTARTED or not (own := station.shape_for(job.job_class)):
            return load
        shape = discipline.shape(own).at(values)
        return load * time_in_phases(shape)[job.phase]

    def _log_orders(self, state: StationState) -> float:
        discipline = self._discipline.station.discipline
        in_service = 0.0 if discipline == "lcfs-pr" else _log_multinomial(state.serving)
        return in_service + (_log_multinomial(state.waiting) if discipline == "random" else 0.0)


def _log_multinomial(runs: Runs) -> float:
    return math.lgamma(count(runs) + 1) - sum(math.lgamma(times + 1) for _, times in runs)
