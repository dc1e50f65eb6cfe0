"""The size and the cost of the chain that each point will need, before anything is built."""

from typing import NamedTuple

import numpy as np

from qsweep.dynamics.loads import Loads
from qsweep.dynamics.policies import POLICIES, View, options_of
from qsweep.model.network import Network
from qsweep.runtime.lanes import distinct_columns
from qsweep.runtime.values import Values
from qsweep.solvers.markov import limits, truncation
from qsweep.solvers.markov.counting import HUGE, Counter
from qsweep.solvers.markov.station_states import MOST_STATION_STATES
from qsweep.solvers.markov.stationary import solving_operations
from qsweep.solvers.markov.structure import Structure

# Within queue bounds, about this many lengths of each balanced queue go with one level.
_SPREAD = 18
# Truncation goes this much deeper than the loads suggest. That makes a count doubtful by a factor.
_DEEPER, _OPEN_DOUBT = 1.15, 2
# Operations: of finding a transition, and of a round of the search.
TRANSITION, _ROUND = 700, 1e6


class Forecast(NamedTuple):
    """Each is [lane]."""

    states: np.ndarray
    likely_states: np.ndarray  # without the queue lengths that are rarer than the tolerance
    transitions: np.ndarray
    jobs: np.ndarray  # the most that a state has
    level: np.ndarray
    excess: np.ndarray  # the size over the limit that it is nearest to
    doubt: np.ndarray  # the factor by which the size may be too high

    @property
    def is_too_large(self) -> np.ndarray:
        return self.excess > self.doubt

    @property
    def may_be_too_large(self) -> np.ndarray:
        return self.excess * np.where(self.doubt > 1, 3, 1) > 1

    @property
    def building(self) -> np.ndarray:
        """Operations. Deepening builds smaller chains on the way."""
        once = (
            TRANSITION * self.transitions + _ROUND * (self.jobs + 5) * np.log2(self.states + 1) / 4
        )
        return once * np.where(self.level > 0, 2, 1)

    def solving(self, method: str) -> np.ndarray:
        band = np.clip(1.5 * self.states / (self.jobs + 1), 4, None)
        return solving_operations(self.states, band, self.transitions, method) * np.where(
            self.level > 0, 2, 1
        )

    def describe(self, lane: int | np.intp) -> str:
        states, limit = min(self.states[lane], HUGE / 100), f"{limits.MOST_STATES:,}"
        if self.excess[lane] > 1.01 * self.states[lane] / limits.MOST_STATES:
            limit += f", with {MOST_STATION_STATES:,} at one station"
            limit += f" and {limits.MOST_TRANSITIONS:,} transitions"
        size = "over" if states >= HUGE / 100 else "about"
        return f"{size} {roughly(states)} states, where the limit is {limit}"


def roughly(count: float) -> str:
    return f"{float(f'{count:.3g}'):,.0f}" if count < 1e9 else f"{count:.2g}"


def forecast(
    network: Network,
    structure: Structure,
    counter: Counter,
    values: Values,
    tolerance: float,
    with_likely: bool,
) -> Forecast:
    """For lanes that all have this structure, and no derivatives.

    Unless it is `with_likely`, every state counts as likely.
    """
    loads, lanes = Loads(network, values), values.batch.shape[1]
    first, level, doubt = (
        truncation.first_level(network, structure),
        np.zeros(lanes),
        np.full(lanes, counter.doubt),
    )
    likely = bounded = np.full(loads.open.shape, np.inf)
    if with_likely:
        likely, _ = loads.longest(tolerance, loads.open + loads.closed)
    if first:
        longest, means = loads.longest(tolerance / 10, loads.open)
        room = truncation.most_open_jobs(network, structure)
        level = np.minimum(
            _DEEPER * ((longest - means).max(axis=0) + loads.open.sum(axis=0)), room + 1
        )
        is_unknown = (level > limits.MOST_LEVEL) | _is_throttled(network)
        level = _rounded(
            np.maximum(np.where(is_unknown, np.minimum(4 * first, level), level), first)
        )
        doubt = np.where(is_unknown & (level > first), np.inf, doubt * _OPEN_DOUBT)
        # Queue bounds keep a light queue to its own lengths, once the level is well past those.
        bounded = np.where(2 * longest < level, longest, np.inf)
    jobs = level + sum(counter.closed_jobs)
    caps, pooled = dispatch_caps(network, structure, values, jobs)
    counted = level
    if pooled and first and not counter.closed_jobs:
        counted = np.minimum(level, max(_SPREAD * pooled, 32))
        caps = dispatch_caps(network, structure, values, counted)[0]
    sizes = []
    for own in (np.minimum(caps, _rounded(bounded)), np.minimum(caps, _rounded(likely + 1))):
        own = np.where(own < jobs, own, np.inf)
        distinct, which = distinct_columns(np.vstack([counted, own]))
        counts = [counter.count(int(each[0]), tuple(each[1:])) for each in distinct.T.tolist()]
        sizes.append(np.array(counts)[which].T)
    (states, largest, moves), likely_states = sizes[0], sizes[1][0]
    states, likely_states = (
        np.maximum(each, 1) * (level + 1) / (counted + 1) for each in (states, likely_states)
    )
    excess = np.maximum(states / limits.MOST_STATES, largest / MOST_STATION_STATES)
    excess = np.maximum(excess, states * moves / limits.MOST_TRANSITIONS / 1.5)
    return Forecast(
        states, np.minimum(likely_states, states), states * moves, jobs, level, excess, doubt
    )


def dispatch_caps(
    network: Network, structure: Structure, values: Values, jobs: np.ndarray
) -> tuple[np.ndarray, int]:
    """[station, lane]: the most of these jobs that one copy is sent; and the queues so capped."""
    copies = [structure.of(each.copies) for each in network.stations]
    caps, queues = np.full((len(copies), len(jobs)), np.inf), 0
    entered = [move.target.place for move in network.moves]
    entered += [at for each in network.transfers for at in each.between]
    entered += [at for each in network.forks for at in each.targets]
    for place, dispatcher in enumerate(network.dispatchers, len(copies)):
        longest, options = POLICIES[dispatcher.policy].longest, options_of(dispatcher, copies)
        others = [
            at for each in network.dispatchers if each is not dispatcher for at in each.targets
        ]
        behind = network.stations_behind(place)
        users = [at for at, each in enumerate(network.classes) if behind <= each.stations]
        if (
            not longest
            or not users
            or set(dispatcher.targets) & {*entered, *others}
            or behind != set(dispatcher.targets)
        ):
            continue
        seen = np.broadcast_to(jobs, (1, len(options), len(jobs)))
        found = np.max(
            [longest(View(network, dispatcher, options, at, values, seen))[0] for at in users],
            axis=0,
        )
        for target in dispatcher.targets:
            own = found[[each.place == target for each in options]]
            caps[target] = _rounded(np.ceil(own.mean(axis=0) - 1e-9))
        queues += len(options) * (dispatcher.policy != "overflow")
    return caps, queues


def _is_throttled(network: Network) -> bool:
    """Whether something that the loads leave out may keep the queues short."""
    return (
        bool(network.groups or network.transfers)
        or any(
            each.speed_depends_on_classes or any(one.accept for one in each.admissions)
            for each in network.stations
        )
        or any(each.arrivals_depend_on_jobs and not each.limit for each in network.classes)
    )


def _rounded(counts: np.ndarray, steps: int = 16) -> np.ndarray:
    """Down to one of a few values in each octave, so that few sizes are counted."""
    with np.errstate(all="ignore"):
        unit = np.maximum(2 ** np.floor(np.log2(counts)) / steps, 1)
        return np.where(np.isfinite(counts), np.floor(counts / unit) * unit, np.inf)
