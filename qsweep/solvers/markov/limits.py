"""How large a chain may be, and ways to tell early that one is larger."""

from decimal import Decimal

import numpy as np
import scipy

from qsweep.model.network import SINK, Network
from qsweep.runtime.values import sum_of
from qsweep.solvers.markov.rows import unique_rows
from qsweep.solvers.markov.rules import Rules
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.station_states import MOST_STATION_STATES, TooLargeError
from qsweep.solvers.markov.structure import Structure

MOST_STATES = 1_250_000
MOST_TRANSITIONS = 40_000_000
MOST_LEVEL = 2**14
MOST_COLUMNS = 1000
MOST_PHASES = 1000
MOST_TOGETHER = 200
# The search for a full state. It goes on past the limit, to report a size nearer the true one.
_BEAM, _MOST_STEPS, _MOST_STALLED, _SURELY = 8, 1000, 6, 1000


def check_structure(network: Network, structure: Structure, level: int) -> None:
    if level > MOST_LEVEL:
        raise TooLargeError(f"over {MOST_LEVEL:,} open jobs")
    copies = [structure.of(station.copies) for station in network.stations]
    if sum(copies) > MOST_COLUMNS:
        raise TooLargeError(f"{sum(copies):,} queues, where the limit is {MOST_COLUMNS:,}")
    if (phases := structure.phases_in(*network.shapes)) > MOST_PHASES:
        raise TooLargeError(f"{phases:,} phases of service, where the limit is {MOST_PHASES:,}")
    for each in (each.arrival_batch for each in network.classes if each.arrival_batch):
        if (jobs := structure.of(each)) > MOST_TOGETHER:
            raise TooLargeError(
                f"{jobs:,} jobs arriving together, where the limit is {MOST_TOGETHER}"
            )
    for each in (each.population for each in network.classes if each.population):
        if (jobs := structure.of(each)) >= MOST_STATION_STATES:
            raise TooLargeError(f"{jobs:,.6g} jobs, where the limit is {MOST_STATION_STATES - 1:,}")


def check_implied(rules: Rules, states: np.ndarray) -> None:
    """Behind dispatchers, a state implies all those with shorter queues. Seek a full one."""
    layout, best, stalled = rules.layout, 0.0, 0
    draining = _draining(layout.network)
    for _ in range(_MOST_STEPS if draining else 0):
        implied = sum_of(_shorter_queues(layout, states, station) for station in draining)
        _check_at_least(int(np.exp(min(implied.max(), 700))), _SURELY)
        best, stalled = max(best, implied.max()), (stalled + 1) * (implied.max() <= best)
        beam = states[np.argsort(-implied, kind="stable")[:_BEAM]]
        found = [transitions.state for transitions in rules.transitions(beam) if len(transitions)]
        if stalled > _MOST_STALLED or not found:
            break
        states = unique_rows(layout.canonical(np.concatenate(found)))[0]
    _check_at_least(int(np.exp(best)))


def _draining(network: Network) -> list[int]:
    """The targets that every job can leave for a place that is no target and refuses none."""
    behind = {target for each in network.dispatchers for target in each.targets}
    havens = {SINK} | {
        index
        for index, each in enumerate(network.stations)
        if index not in behind and not each.admissions
    }
    rows = {move.origin for move in network.moves}
    leaving = {
        m.origin for m in network.moves if m.probability.constant and m.target.place in havens
    }
    places = {row.place for row in leaving} - {row.place for row in rows - leaving}
    return [] if network.forks or network.holds_up_moves else sorted(places & behind)


def _shorter_queues(layout: StateLayout, states: np.ndarray, station: int) -> np.ndarray:
    """[state]: the logarithm of how many ways the station has to hold no more, at least."""
    jobs = layout.tables[station].present(layout.at(states, station)).sum(axis=2)
    if station not in layout.lumped:
        return np.log(jobs + 1).sum(axis=1)
    # The k longest queues can each hold up to the k-th length, in any multiset.
    lengths, queues = np.sort(jobs)[:, ::-1], np.arange(1, jobs.shape[1] + 1)
    # The small term lets a search climb while that bound stands still.
    ways = (
        scipy.special.gammaln(lengths + queues + 1)
        - scipy.special.gammaln(lengths + 1)
        - scipy.special.gammaln(queues + 1)
    )
    return ways.max(axis=1) + 1e-9 * jobs.sum(axis=1)


def check_found(states: int, transitions: int) -> None:
    if states > MOST_STATES:
        raise TooLargeError(f"over {MOST_STATES:,} states")
    if transitions > MOST_TRANSITIONS:
        raise TooLargeError(f"over {MOST_TRANSITIONS:,} transitions")


def _check_at_least(states: int, margin: int = 1) -> None:
    if states > margin * MOST_STATES:
        raise TooLargeError(
            f"at least {Decimal(states):.3g} states, where the limit is {MOST_STATES:,}"
        )
