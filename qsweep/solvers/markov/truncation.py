"""How many open jobs to allow for, and how large the error then is."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.feedback import Pressures
from qsweep.dynamics.stability import burst
from qsweep.model.network import Network
from qsweep.runtime.batch import Cause, Status
from qsweep.runtime.values import Values
from qsweep.solvers.markov.accuracy import NEGLIGIBLE, UNDERFLOW, Accuracy
from qsweep.solvers.markov.limits import MOST_LEVEL
from qsweep.solvers.markov.measures import LEVELS
from qsweep.solvers.markov.rare_flows import RareFlow, rare_flows
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.tallies import CUT, OUT_OF_BOUNDS

# A network that bounds its own jobs is solved whole if they have at most this many placements.
_SMALL = 20_000
SAFETY = 2
# A chain with this many states a level is cheap to deepen, up to this level or to underflow.
_NARROW, _DEEPEST_SEARCH = 12, 1024
_TRUSTED_LEVEL = 128


def most_open_jobs(network: Network, structure: Structure) -> float:
    """By limits and capacities alone."""
    bound = 0.0
    for chain in (chain for chain in network.chains if chain.is_open):
        limits = [
            network.classes[i].limit for i in chain.classes if network.classes[i].may_have_jobs
        ]
        room = 0.0
        for station in (network.stations[index] for index in chain.stations):
            caps = [structure.of(each.capacity) for each in station.admissions if each.capacity]
            room += max(caps, default=math.inf) * structure.of(station.copies)
        if any(not each.drops for each in network.pools):
            room = math.inf
        around = [each for each in network.pools if each.stations >= chain.stations]
        if around and (outer := max(around, key=lambda each: len(each.stations))).drops:
            room = min(room, structure.of(outer.size))
        bound += min(
            room, max((structure.of(each) if each else math.inf for each in limits), default=0)
        )
    return bound


def first_level(network: Network, structure: Structure) -> int:
    """0 for a closed network."""
    bound = most_open_jobs(network, structure)
    stations = {at for chain in network.chains if chain.is_open for at in chain.stations}
    if not stations:
        return 0
    if bound < MOST_LEVEL and math.comb(int(bound) + len(stations), len(stations)) <= _SMALL:
        return max(int(bound) + 1, 4)
    # Too few jobs would all wait for a batch to fill.
    batches = ((each.copies, each.batch.fewest) for each in network.stations if each.batch)
    filling = sum(structure.of(copies) * (structure.of(fewest) - 1) for copies, fewest in batches)
    return (8 if len(stations) <= 6 else 4) + 2 * filling


def decay(levels: np.ndarray, level: int) -> np.ndarray:
    """[lane]: the ratio of neighbouring levels near the top. The top one is distorted."""
    span = max(level // 4, 2)
    if not 0 < level < len(levels):
        return np.zeros(levels.shape[1])
    with np.errstate(all="ignore"):
        ratio = (levels[level - 1] / levels[level - 1 - span]) ** (1 / span)
    return np.where(np.isfinite(ratio), ratio, 2.0 * (levels[level] > 0.5))


class Errors(NamedTuple):
    """Each is [lane]."""

    tail: np.ndarray  # relative, from the jobs beyond the level
    bounds: np.ndarray  # relative, from the moves that a queue bound stops
    ratio: np.ndarray  # of the chances of neighbouring levels
    # Whether a negligible flow is inexact, and the chain so cheap that it should go on to find it.
    is_unfinished: np.ndarray


def errors(
    accuracy: Accuracy,
    weights: np.ndarray,
    whole: np.ndarray,
    terms: np.ndarray,
    level: int,
    values: Values,
    tolerance: float,
) -> Errors:
    """`weights` [state, lane] has the totals `whole`."""
    chain, totals = accuracy.chain, accuracy.totals
    network, levels = chain.layout.network, whole[totals.rows[LEVELS]]
    measured = decay(levels, level)
    ratio = capped(measured, level)
    tail, bounds = np.zeros((2, len(ratio)))
    is_unfinished = np.zeros(len(ratio), bool)
    if (CUT, 0, 0) in totals.flows:
        worst, is_cut = (
            np.maximum(ratio, _runaway(accuracy, whole, values)),
            whole[totals.flows[CUT, 0, 0]] > 0,
        )
        # The top level may owe its weight to a rare, long event that the lower ones do not show.
        lasting = burst(network, values) / level
        lasting = lasting * np.maximum(lasting, 1) ** (
            accuracy.start.order - 1 if accuracy.start else 0
        )
        top = accuracy.share(accuracy.top(weights[accuracy.top.states], terms), whole, tolerance)
        with np.errstate(all="ignore"):
            beyond = SAFETY * (tail_weight(worst, level) + lasting / (1 - worst))
            flows = rare_flows(accuracy, whole, level, values)
            unseen, is_unfinished = unseen_error(
                flows, SAFETY * levels[-1] / (1 - worst), worst, level, len(chain.states), tolerance
            )
            tail = np.where(worst < 1, np.maximum(top * beyond, unseen), np.inf)
        tail, is_unfinished = np.where(is_cut, tail, 0.0), is_unfinished & is_cut
    if (OUT_OF_BOUNDS, 0, 0) in totals.flows:
        stopped = accuracy.bounds.rates(chain.tallies.index((OUT_OF_BOUNDS, 0, 0)), terms)
        doubt = weights[accuracy.bounds.states] * stopped
        worst = np.maximum(
            accuracy.share(accuracy.bounds(doubt, terms), whole, tolerance), doubt.sum(axis=0)
        )
        bounds = disturbance(worst, whole[accuracy.departures].sum(axis=0), ratio)
    return Errors(tail, bounds, measured, is_unfinished)


def capped(ratio: np.ndarray, level: np.ndarray | int) -> np.ndarray:
    """A measured ratio of levels, kept below 1 so that the tail beyond them is large but finite."""
    return np.minimum(ratio, 1 - 0.1 / level)


def disturbance(stopped: np.ndarray, departures: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Each move that a bound stops disturbs the network for about one busy period."""
    with np.errstate(all="ignore"):
        return np.where(stopped > 0, SAFETY * stopped / departures / (1 - ratio), 0.0)


def unseen_error(
    flows: Iterable[RareFlow],
    beyond: np.ndarray,
    ratio: np.ndarray,
    level: np.ndarray | int,
    states: np.ndarray | int,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The error and `is_unfinished`, where `beyond` is the chance of passing the level."""
    error, is_unfinished = np.zeros(len(ratio)), np.zeros(len(ratio), bool)
    is_narrow = (states <= _NARROW * level) & (level < _DEEPEST_SEARCH)
    for share, first, is_essential in flows:
        chance = beyond * ratio ** np.maximum(first - level, 0)
        floor = np.where(is_essential & (share > 0), 0, NEGLIGIBLE / tolerance)
        error = np.fmax(error, chance / np.maximum(share, floor))
        is_cheap = is_narrow | ((share > 0) & (states <= _SMALL))
        is_unfinished |= is_cheap & (chance > np.maximum(tolerance * share, UNDERFLOW))
    return error, is_unfinished


def window(lengths: np.ndarray) -> tuple[int, int]:
    """Two lengths of a queue that are long, but not yet distorted by the truncation."""
    return len(lengths) // 2, 3 * len(lengths) // 4


def _runaway(accuracy: Accuracy, whole: np.ndarray, values: Values) -> np.ndarray:
    """[lane]: the highest ratio of the chances of neighbouring lengths that any queue can come to.

    A queue that grows the faster the longer it is can be too unlikely to show in the levels.
    """
    network, worst = accuracy.chain.layout.network, np.zeros(1)
    if not accuracy.measures.growing or not (pressures := Pressures(network, values)).rises.any():
        return worst
    for queue in accuracy.measures.growing:
        lengths = whole[accuracy.totals.rows[queue]]
        low, high = window(lengths)
        surge = pressures.surge(queue, low, high)
        with np.errstate(all="ignore"):
            ratio = (lengths[high] / lengths[low]) ** (1 / max(high - low, 1)) * (high > low)
            ratio = np.where(
                (ratio < 1 - 0.1 / len(lengths)) & (surge < np.inf), ratio * surge, np.inf
            )
        worst = np.maximum(worst, np.where(pressures.rises & (lengths[high] > 0), ratio, 0.0))
    return worst


def wanted_level(
    level: np.ndarray | int, ratio: np.ndarray, error: np.ndarray, tolerance: float
) -> np.ndarray:
    """[lane]: where the error should meet the tolerance. A low level is not trusted far."""
    with np.errstate(all="ignore"):
        more = np.log(tolerance / (3 * error)) / np.log(ratio)
    furthest = np.where(
        level < _TRUSTED_LEVEL, 3 * level, np.where(more > 4 * MOST_LEVEL, more, 7 * level)
    )
    return level + np.where(
        (ratio < 1 - 1e-9) & np.isfinite(more) & (error > tolerance),
        np.clip(more, 1, furthest),
        level,
    )


def not_converged(need: str) -> Cause:
    message = (
        f"solver.tolerance needs a chain with {need}; raise it, lower the load, "
        "or leave rare events out of report.metrics"
    )
    return Cause(Status.NOT_CONVERGED, message)


def tail_weight(ratio: np.ndarray, level: np.ndarray | int) -> np.ndarray:
    """The jobs in a geometric tail from `level` on, over those at `level`."""
    return (1 + ratio / (level * (1 - ratio))) / (1 - ratio)
