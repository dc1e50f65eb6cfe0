"""Dispatcher policies. Each maps what a dispatcher sees to a weight for each of its options.

An option is a target, or one copy of it. Arrays are [state, option, lane], with length 1 along
whatever they do not depend on.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from qsweep.model.expressions import jobs_at
from qsweep.model.network import JOBS, SERVICE_RATE, Dispatcher, Network, quantities_in
from qsweep.solvers.dual import plain
from qsweep.solvers.values import Values, stack, sum_of

# Scores that are this close are a tie: 3 / 0.3 is not quite 10 / 1.
_TIE = 1e-13


class Option(NamedTuple):
    target: int  # its position among the targets
    place: int
    copy: int | None  # None is the whole place


@dataclass(frozen=True)
class View:
    """What a dispatcher sees, in several states at once, of a job of one class."""

    network: Network
    dispatcher: Dispatcher
    options: Sequence[Option]
    job_class: int
    values: Values
    jobs: np.ndarray  # [state, option, 1 or lane], without the job that is moving
    elsewhere: Mapping[str, np.ndarray] = field(default_factory=dict)  # by name, [state, 1]
    turn: np.ndarray | int = 0  # [state, 1, 1]

    @functools.cached_property
    def rates(self) -> np.ndarray:
        """Of all an option's servers together, for this class."""
        return stack([self._rate(option) for option in self.options])[None]

    def setting(self, name: str) -> np.ndarray:
        entries = self.dispatcher.settings[name]
        if len(entries) == 1:
            return self.values(entries[0])[None, None]
        return stack([self.values(entries[option.target]) for option in self.options])[None]

    def expression(self, name: str) -> np.ndarray:
        """A setting that may read the state."""
        columns = []
        for index, option in enumerate(self.options):
            state = dict(self.elsewhere)
            if name == "score":
                state |= {JOBS: self.jobs[:, index], SERVICE_RATE: self.rates[:, index]}
            entry = self.dispatcher.settings[name][option.target]
            columns.append(self.values.in_states(entry, state, len(self.jobs)))
        return stack(columns).swapaxes(0, 1)

    def _rate(self, option: Option) -> np.ndarray:
        rates = []
        for index in self.network.stations_behind(option.place):
            station = self.network.stations[index]
            copies = self.values(station.copies) if option.copy is None else 1
            rate = self.values.service_rate(station, self.job_class)
            rates.append(copies * self.values(station.servers) * rate)
        return sum_of(rates)


class Policy(NamedTuple):
    weights: Callable[[View], np.ndarray]
    # "jobs" at each option, "own" jobs of the class in each branch, "all" jobs everywhere, its
    # "turn", or "nothing".
    sees: str = "jobs"
    # Whether each copy of a target is an option, and whether the copies are then treated alike.
    splits_copies: bool = True
    symmetric: bool = True


def chances(view: View) -> np.ndarray:
    """The probability of each option, and NaN where the weights make none."""
    with np.errstate(all="ignore"):
        weights = POLICIES[view.dispatcher.policy].weights(view)
        found = weights / weights.sum(axis=1, keepdims=True)
    found = np.where((weights >= 0).all(axis=1, keepdims=True), found, np.nan)
    return np.broadcast_to(found, (*view.jobs.shape[:2], found.shape[-1]))


def options_of(dispatcher: Dispatcher, copies: Sequence[int]) -> list[Option]:
    """`copies` has an entry for each station."""
    splits = POLICIES[dispatcher.policy].splits_copies
    return [
        Option(target, place, copy)
        for target, place in enumerate(dispatcher.targets)
        for copy in (range(copies[place]) if splits and place < len(copies) else [None])
    ]


def stations_read(network: Network, dispatcher: Dispatcher) -> dict[str, int]:
    """The stations whose jobs the dispatcher's expressions read, by the name that they use."""
    names = {name for each in quantities_in(dispatcher.settings) for name in each.expression.names}
    found = {jobs_at(station.name): index for index, station in enumerate(network.stations)}
    return {name: index for name, index in found.items() if name in names}


def is_blind(network: Network, dispatcher: Dispatcher) -> bool:
    """Whether it chooses without looking at any queue."""
    sees = POLICIES[dispatcher.policy].sees
    return sees in ("nothing", "turn") and not stations_read(network, dispatcher)


def _ahead(scores: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether `scores` are lower by more than rounding."""
    return scores < other - _TIE * np.minimum(np.abs(scores), np.abs(other))


def _lowest(scores: np.ndarray, view: View) -> np.ndarray:
    """Ties go to the faster option, and then split evenly."""
    best = scores.min(axis=1, keepdims=True)
    rates = np.where(_ahead(best, scores), 0, view.rates)
    return np.where(np.isnan(best), np.nan, ~_ahead(rates, rates.max(axis=1, keepdims=True)))


def _only(chosen: np.ndarray | int, view: View) -> np.ndarray:
    return (np.arange(len(view.options))[None, :, None] == chosen).astype(float)


def _max_ratio(view: View) -> np.ndarray:
    return _lowest((view.jobs + 1) / view.rates, view)


def _power_of_d(view: View) -> np.ndarray:
    """An option's group of equals wins if the sample has none better and one of the group."""
    jobs, rates = view.jobs[:, :, None], view.rates[:, :, None]
    others, their_rates = view.jobs[:, None], view.rates[:, None]
    better = ((others < jobs) | ((others == jobs) & _ahead(rates, their_rates))).sum(axis=2)
    worse = ((others > jobs) | ((others == jobs) & _ahead(their_rates, rates))).sum(axis=2)
    rest, sample = len(view.options) - better, np.minimum(view.setting("d"), len(view.options))
    return (special.comb(rest, sample) - special.comb(worse, sample)) / (rest - worse)


def _max_throughput(view: View) -> np.ndarray:
    """The highest (rate / (arrivals + rate)) ** (jobs + 1), compared as logarithms."""
    streams = [each.arrival_rate for each in view.network.classes if each.arrival_rate]
    if "arrival_rate" in view.dispatcher.settings:
        arrivals = view.setting("arrival_rate")
    elif streams:
        arrivals = sum_of(view.values.against_jobs(each, np.zeros(1)) for each in streams)[None]
    else:
        arrivals = view.rates.sum(axis=1, keepdims=True)
    return _lowest((view.jobs + 1) * np.log1p(arrivals / view.rates), view)


def _min_system_time(view: View) -> np.ndarray:
    """One more job delays the end of all work by its service time, if its queue ends last."""
    rates = plain(view.rates)
    if len(view.options) != 2:
        return _lowest(_ends_last(view.jobs, rates) / rates, view)
    other, share = view.jobs[:, ::-1], rates[:, ::-1] / rates.sum(axis=1, keepdims=True)
    last = np.where(other > 0, special.betainc(np.maximum(other, 1), view.jobs + 1, share), 1.0)
    return _lowest(last / view.rates, view)


def _ends_last(jobs: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The chance that an option with one more job finishes last.

    The integrand is smooth and dies off quickly against log(time), so the trapezoidal rule there
    is exact to rounding. Its grid is the same for all states, and rounds alike for equal options.
    """
    counts = jobs[..., 0].astype(int)
    most = counts.max()
    step = 0.35 / np.sqrt(counts.sum(axis=1).max() + 2)
    distinct, lane_of = np.unique(rates[0], axis=1, return_inverse=True)
    found = np.empty((*counts.shape, distinct.shape[1]))
    held = np.arange(most + 1)[:, None, None]
    for lane, rate in enumerate(distinct.T):
        longest = (most + 10 * np.sqrt(most) + 40) / rate.min()
        work = rate[:, None] * np.exp(np.arange(np.log(1e-16 / rate.max()), np.log(longest), step))
        done = np.where(held > 0, special.gammainc(np.maximum(held, 1), work), 1.0)
        ending = np.exp(special.xlogy(held + 1, work) - work - special.gammaln(held + 1))
        for option in range(len(rate)):
            integrand = ending[counts[:, option], option]
            for other in set(range(len(rate))) - {option}:
                integrand *= done[counts[:, other], other]
            found[:, option, lane] = step * integrand.sum(axis=1)
    return found[..., lane_of.ravel()]


def _overflow(view: View) -> np.ndarray:
    has_room = view.jobs < view.setting("thresholds")
    has_room[:, -1] = True
    return 1.0 * (has_room & (has_room.cumsum(axis=1) == 1))


def _linear(view: View) -> np.ndarray:
    return linear_weights(view.setting("offsets"), view.setting("slope"), view.jobs)


def linear_weights(offsets: np.ndarray, slope: np.ndarray, jobs: np.ndarray) -> np.ndarray:
    weights = offsets + slope * jobs
    return np.where(np.abs(weights) <= _TIE * offsets, 0.0, weights)


def _table(view: View) -> np.ndarray:
    """Counts past the table's largest are read as that; a state that it lacks is undefined."""
    table = view.dispatcher.table
    if view.dispatcher.table_is_partial:
        chosen = np.array(
            [table.get(tuple(state), -1) for state in view.jobs[..., 0].astype(int).tolist()]
        )
        return np.where(
            chosen[:, None, None] < 0, _max_ratio(view), _only(chosen[:, None, None], view)
        )
    counts = np.minimum(view.jobs[..., 0], np.max(list(table), axis=0)).astype(int)
    chosen = np.array([table.get(tuple(state), -1) for state in counts.tolist()])
    return _only(chosen[:, None, None], view)


POLICIES = {
    "random": Policy(lambda view: view.expression("weights"), "nothing", splits_copies=False),
    "proportional": Policy(lambda view: view.rates, "nothing", splits_copies=False),
    "round-robin": Policy(lambda view: _only(view.turn, view), "turn", symmetric=False),
    "shortest-queue": Policy(lambda view: _lowest(view.jobs, view)),
    "power-of-d": Policy(_power_of_d),
    "max-ratio": Policy(_max_ratio),
    "min-system-time": Policy(_min_system_time),
    "max-throughput": Policy(_max_throughput),
    "overflow": Policy(_overflow, symmetric=False),
    "score": Policy(lambda view: _lowest(view.expression("score"), view)),
    "linear": Policy(_linear, "own", splits_copies=False),
    "table": Policy(_table, splits_copies=False),
    # Where policy iteration starts. No weight is 0, so that the chain has every choice.
    "optimal": Policy(lambda view: _max_ratio(view) + 1e-100, "all", symmetric=False),
}
