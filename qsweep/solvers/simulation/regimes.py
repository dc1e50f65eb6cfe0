"""Clients that try again can keep a system overloaded. Then it has two regimes, and no one answer.

Half of the runs begin with a surge of extra jobs, and all have to end up alike.
"""

from typing import NamedTuple

import numpy as np

from qsweep.dynamics.loads import Loads
from qsweep.model.network import ATTEMPT, Network
from qsweep.runtime.batch import Cause, Status
from qsweep.runtime.values import Values
from qsweep.solvers.simulation.totals import Columns

TWO_REGIMES = Cause(
    Status.NOT_CONVERGED,
    "two regimes: some runs stay healthy, and in others retries keep the system overloaded; "
    'set solver.start to "empty" or "overloaded" to see one',
)
# Below this load, with every retry counted, no queue stays long.
_SAFE_LOAD = 0.7
# The surge is this many times what the busiest station can do, but at most so many times the usual.
_OVERLOAD, _MOST_FACTOR = 2, 30
# How far the runs have to be apart: in the spread within them, and in the logarithm of their jobs.
_SPREADS, _LEAST_GAP = 2, 0.3


class Surge(NamedTuple):
    rate: float
    duration: float


def may_collapse(network: Network) -> list[int]:
    """The classes whose late jobs are replaced by new ones."""
    return [
        index
        for index, each in enumerate(network.classes)
        if each.may_have_jobs
        and each.client
        and each.client.timeout
        and (each.population or each.client.retries.constant != 0)
    ]


def surges(network: Network, values: Values) -> dict[int, Surge]:
    """By class, at one point. Each lasts until waits are well past the timeout."""
    if network.timeline or not (classes := may_collapse(network)):
        return {}
    loads, found = Loads(network, values), {}
    load = float(((loads.open + loads.closed) / loads.servers).max())
    clients = {at: client for at in classes if (client := network.classes[at].client)}
    attempts = max(values(each.retries).item() + 1 for each in clients.values())
    is_plain = not (network.holds_up_moves or network.groups or any(network.homes))
    is_plain = is_plain and not any(each.speed or each.admissions for each in network.stations)
    if is_plain and attempts * load < _SAFE_LOAD:
        return {}
    for index, client in clients.items():
        own, home = network.classes[index], network.homes[index]
        if home:
            usual = loads.closed[home.place] * values.service_rate(
                network.stations[home.place], index
            )
        elif own.arrival_rate:
            usual = values.against_jobs(own.arrival_rate, np.zeros(1))
        assert client.timeout is not None
        pause = np.nan_to_num(
            values.in_states(client.backoff, {ATTEMPT: np.ones((1, 1))}, 1), posinf=0
        )
        factor = min(_OVERLOAD / max(load, 1e-9), _MOST_FACTOR)
        found[index] = Surge(usual.item() * factor, 2 * (values(client.timeout) + pause).item())
    return found


def disagree(columns: Columns, totals: np.ndarray) -> bool:
    """Whether the runs hold clearly different numbers of jobs in their second half."""
    late = totals[:, totals.shape[1] // 2 :]
    levels = np.log1p(np.maximum(columns.read(late, "class", "jobs").sum(axis=0), 0) / late[..., 0])
    gap, spread = np.ptp(levels.mean(axis=1)), np.median(levels.std(axis=1, ddof=1))
    return bool(gap > max(2 * _SPREADS * spread, _LEAST_GAP))
