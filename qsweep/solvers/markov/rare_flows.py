"""Flows that only long queues set off: a loss at a large capacity, or a spill to a slow server.

A truncated chain may not have them at all, so their size there says nothing of their error. That is
bounded instead by the chance of passing the truncation, over their share of the jobs in question.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.long_queues import probes
from qsweep.dynamics.policies import is_blind
from qsweep.model.network import JOBS
from qsweep.runtime.values import Values, sum_of
from qsweep.solvers.markov.accuracy import Accuracy
from qsweep.solvers.markov.measures import BUSY, OUTSIDE, PRESENT, UNSERVED
from qsweep.solvers.markov.tallies import (
    ABANDONED,
    ADMITTED,
    COMPLETED,
    DELAYED,
    DEPARTED,
    DROPPED,
    HELD_UP,
    LOST,
    REJECTED,
    REPEATED,
)


class RareFlow(NamedTuple):
    """Each is [lane]."""

    share: np.ndarray  # of the jobs that could make it; NaN where there are none
    first_level: np.ndarray | float = 0.0  # it needs at least this many jobs
    # Whether it counts however small it is.
    is_essential: bool = False


def rare_flows(accuracy: Accuracy, whole: np.ndarray, level: int, values: Values) -> list[RareFlow]:
    """Of those that are reported. `whole` has the totals of the stationary distribution."""
    flows = _Flows(accuracy, whole)
    found: list[RareFlow] = []
    with np.errstate(all="ignore"):
        if accuracy.parts & {PRESENT, BUSY, DEPARTED}:
            found += _spills(flows)
        if accuracy.parts & {LOST, REJECTED, REPEATED, DROPPED}:
            found += _refusals(flows, level, values)
        if accuracy.parts & {UNSERVED, DELAYED, ABANDONED, OUTSIDE, HELD_UP, LOST, DROPPED}:
            found += _waits(flows, level, values)
        if accuracy.start and any(_alternatives(flows)):
            found.append(_starts(flows))
    return found


class _Flows:
    def __init__(self, accuracy: Accuracy, whole: np.ndarray) -> None:
        self.accuracy, self.whole = accuracy, whole
        self.network = accuracy.chain.layout.network

    def __call__(self, name: str, station: int, job_class: int) -> np.ndarray:
        row = self.accuracy.totals.flows.get((name, station, job_class))
        return np.zeros(self.whole.shape[1]) if row is None else self.whole[row]


def _alternatives(flows: _Flows) -> Iterator[tuple[frozenset[int], bool]]:
    """Stations among which the queues decide, and whether they do so optimally."""
    network = flows.network
    for place, dispatcher in enumerate(network.dispatchers, len(network.stations)):
        if not is_blind(network, dispatcher):
            yield network.stations_behind(place), dispatcher.policy == "optimal"
    yield from ((frozenset(each.between), False) for each in network.transfers)


def _spills(flows: _Flows) -> Iterator[RareFlow]:
    for stations, is_optimal in _alternatives(flows):
        # What an optimal dispatcher does past the truncation is ours to choose: nothing new.
        for index, job_class in () if is_optimal else enumerate(flows.network.classes):
            own = [flows(DEPARTED, at, index) for at in stations & job_class.stations]
            yield from (RareFlow(each / sum_of(own)) for each in own)


def _refusals(flows: _Flows, level: int, values: Values) -> Iterator[RareFlow]:
    network = flows.network

    def refusal(refused: np.ndarray, taken: np.ndarray, first: np.ndarray) -> RareFlow:
        # One that the chain already shows is judged like any other rate.
        is_ahead = (refused == 0) | (first >= level)
        return RareFlow(np.where(is_ahead, refused / (refused + taken), np.nan), first)

    for index, job_class in enumerate(network.classes):
        if job_class.limit:
            yield refusal(
                flows(LOST, 0, index), flows(COMPLETED, 0, index), values(job_class.limit)
            )
        for at in job_class.stations:
            for each in network.stations[at].admissions:
                if each.job_class not in (None, index):
                    continue
                seen = flows(REJECTED, at, index), flows(ADMITTED, at, index)
                if each.capacity:
                    yield refusal(*seen, values(each.capacity))
                if each.accept and JOBS in each.accept.expression.names:
                    jobs = np.append(np.arange(float(level)), probes(level))
                    refuses = values.against_jobs(each.accept, jobs) < 1
                    last_sure = jobs[np.maximum(refuses.argmax(axis=0) - 1, 0)]
                    yield refusal(*seen, np.where(refuses.any(axis=0), last_sure, np.inf))


def _waits(flows: _Flows, level: int, values: Values) -> Iterator[RareFlow]:
    """Nobody waits for more servers, or a larger pool, than a shallow chain has jobs."""
    network, parts = flows.network, flows.accuracy.parts
    counts = [each.size for each in network.pools]
    if parts & {UNSERVED, DELAYED, ABANDONED}:
        counts += [each.servers for each in network.stations if not each.is_shared]
    for first in map(values, counts):
        yield RareFlow(np.where(first >= level - 1, 0.0, np.nan), first)


def _starts(flows: _Flows) -> RareFlow:
    network, start = flows.network, flows.accuracy.start
    assert start is not None
    own = {index for _, index in start.stays}
    related = [
        at for each in network.chains if own.intersection(each.classes) for at in each.classes
    ]
    completed = sum_of(flows(COMPLETED, 0, index) for index in related)
    return RareFlow(flows.whole[flows.accuracy.starts].sum(axis=0) / completed, is_essential=True)
