"""Dispatcher policies, each defined once for chains and for simulation.

An option is a target, or one copy of it. Most policies are a formula for one option, which reads
`n`, its `service_rate` and `servers`, its `position`, the `last` position and the dispatcher's own
keys. The others are a function of all that the dispatcher sees. Arrays are [state, option, lane],
with length 1 along whatever they do not depend on.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from qsweep.dynamics.last_to_finish import ends_last
from qsweep.model.arrays import xp
from qsweep.model.expressions import Tree, evaluate, jobs_at, names_in, parse
from qsweep.model.network import JOBS, SERVICE_RATE, Dispatcher, Network, Station, quantities_in
from qsweep.model.quantities import Domain, Quantity, derived
from qsweep.runtime.values import Values, stack, sum_of

# Scores that are this close are a tie: 3 / 0.3 is not quite 10 / 1.
TIE = 1e-13
POSITION, LAST, SERVERS = "position", "last", "servers"
# The keys that hold a user's expressions in the state.
WRITTEN = "weights", "score"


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

    @property
    def arrival_rate(self) -> np.ndarray:
        """The dispatcher's own, that of the open classes, or else the most that it could send."""
        streams = [each.arrival_rate for each in self.network.classes if each.arrival_rate]
        if "arrival_rate" in self.dispatcher.settings:
            return self.setting("arrival_rate")
        if streams:
            return sum_of(self.values.against_jobs(each, np.zeros(1)) for each in streams)[None]
        return self.rates.sum(axis=1, keepdims=True)

    def formula(self, tree: Tree) -> np.ndarray:
        return evaluate(tree, {name: self._named(name) for name in names_in(tree)})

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

    def _named(self, name: str) -> np.ndarray:
        if name in WRITTEN:
            return self.expression(name)
        if name in (POSITION, LAST):
            positions = np.arange(len(self.options), dtype=float)[None, :, None]
            return positions if name == POSITION else positions[:, -1:]
        if name == "arrival_rate":
            return self.arrival_rate
        if name == SERVERS:
            return stack([self._servers(option) for option in self.options])[None]
        return (
            self.jobs
            if name == JOBS
            else self.rates
            if name == SERVICE_RATE
            else self.setting(name)
        )

    def _servers(self, option: Option) -> np.ndarray:
        stations = (self.network.stations[at] for at in self.network.stations_behind(option.place))
        return sum_of(
            np.full(1, np.inf)
            if each.is_delay
            else self.values(each.servers)
            * (self.values(each.copies) if option.copy is None else 1)
            for each in stations
        )

    def _rate(self, option: Option) -> np.ndarray:
        stations = (self.network.stations[at] for at in self.network.stations_behind(option.place))
        rates = (total_rate(each, self.job_class, option.copy is None) for each in stations)
        return sum_of(map(self.values, rates))


class Policy(NamedTuple):
    """It has a `score`, of which the lowest wins, a `weight`, or a function for all `weights`."""

    score: Tree | None = None
    weight: Tree | None = None
    weights: Callable[[View], np.ndarray] | None = None
    # Whether only `d` options, drawn at random, are scored.
    samples: bool = False
    # "jobs" at each option, "own" jobs of the class in each branch, "all" jobs everywhere, the
    # "work" left at each option, which it then reads as `n`, its
    # "turn", or "nothing".
    sees: str = "jobs"
    # Whether each copy of a target is an option, and whether the copies are then treated alike.
    splits_copies: bool = True
    symmetric: bool = True
    # Whether a tie goes to the faster option, unless the dispatcher says otherwise.
    favours_faster: bool = True
    # Whether it can prefer a queue for being long.
    may_herd: bool = False
    # Whether only the host can work out its weights. They have no derivative then.
    needs_host: bool = False
    # The most jobs that it lets each option hold, when `view.jobs` are to be placed in all.
    longest: Callable[[View], np.ndarray] | None = None


def chances(view: View) -> np.ndarray:
    """The probability of each option, and NaN where the weights make none."""
    with np.errstate(all="ignore"):
        weights = _weights(POLICIES[view.dispatcher.policy], view)
        found = weights / weights.sum(axis=1, keepdims=True)
    found = xp.where((weights >= 0).all(axis=1, keepdims=True), found, np.nan)
    return xp.broadcast_to(found, (*view.jobs.shape[:2], found.shape[-1]))


def options_of(dispatcher: Dispatcher, copies: Sequence[int]) -> list[Option]:
    """`copies` has an entry for each station."""
    splits = POLICIES[dispatcher.policy].splits_copies
    return [
        Option(target, place, copy)
        for target, place in enumerate(dispatcher.targets)
        for copy in (range(copies[place]) if splits and place < len(copies) else [None])
    ]


def total_rate(station: Station, job_class: int, all_copies: bool = True) -> Quantity:
    """Of its servers together."""
    service = station.service[job_class]
    assert service is not None
    parts, each = [station.servers, station.copies, service], station.servers.expression.tree
    if kinds := station.server_kinds:
        speeds: list[Tree] = [
            ("Mult", speed.expression.tree, float(count)) for speed, count in kinds
        ]
        each = functools.reduce(lambda a, b: ("Add", a, b), speeds)
        parts += [speed for speed, _ in kinds]
    if batch := station.batch:
        each, parts = ("Mult", each, batch.most.expression.tree), [*parts, batch.most]
    servers = "Mult", each, station.copies.expression.tree if all_copies else 1.0
    tree = ("Mult" if station.service_is_rate else "Div", servers, service.expression.tree)
    return derived(tree, parts, service.key, Domain.POSITIVE)


def stations_read(network: Network, dispatcher: Dispatcher) -> dict[str, int]:
    """The stations whose jobs the dispatcher's expressions read, by the name that they use."""
    names = {name for each in quantities_in(dispatcher.settings) for name in each.expression.names}
    found = {jobs_at(station.name): index for index, station in enumerate(network.stations)}
    return {name: index for name, index in found.items() if name in names}


def is_blind(network: Network, dispatcher: Dispatcher) -> bool:
    """Whether it chooses without looking at any queue."""
    sees = POLICIES[dispatcher.policy].sees
    return sees in ("nothing", "turn") and not stations_read(network, dispatcher)


def favours_faster(dispatcher: Dispatcher) -> bool:
    """Whether a tie goes to the faster option."""
    return POLICIES[dispatcher.policy].favours_faster and not dispatcher.has_random_ties


def _ahead(scores: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether `scores` are lower by more than rounding."""
    return (scores < other - TIE * abs(scores)) | (scores < other - TIE * abs(other))


def _weights(policy: Policy, view: View) -> np.ndarray:
    if policy.score is not None:
        return (_lowest_of_sample if policy.samples else _lowest)(view.formula(policy.score), view)
    if policy.weight is not None:
        return view.formula(policy.weight)
    assert policy.weights is not None
    return policy.weights(view)


def _lowest(scores: np.ndarray, view: View) -> np.ndarray:
    """Ties go to the faster option, and then split evenly."""
    scores = xp.fixed(scores)
    best = scores.min(axis=1, keepdims=True)
    speeds = xp.fixed(view.rates) if favours_faster(view.dispatcher) else 1.0
    rates = xp.where(_ahead(best, scores), 0, speeds)
    return xp.where(xp.isnan(best), np.nan, ~_ahead(rates, rates.max(axis=1, keepdims=True)))


def _lowest_of_sample(scores: np.ndarray, view: View) -> np.ndarray:
    """An option's group of equals wins if the sample has none better and one of the group."""
    speeds = view.rates if favours_faster(view.dispatcher) else np.ones((1, 1, 1))
    own, rates = scores[:, :, None], speeds[:, :, None]
    others, their_rates = scores[:, None], speeds[:, None]
    is_lower, is_higher = _ahead(others, own), _ahead(own, others)
    better = (is_lower | (~is_higher & _ahead(rates, their_rates))).sum(axis=2)
    worse = (is_higher | (~is_lower & _ahead(their_rates, rates))).sum(axis=2)
    rest, sample = len(view.options) - better, xp.minimum(view.setting("d"), len(view.options))
    return (xp.comb(rest, sample) - xp.comb(worse, sample)) / (rest - worse)


def _only(chosen: np.ndarray | int, view: View) -> np.ndarray:
    return np.where(chosen == np.arange(len(view.options))[None, :, None], 1.0, 0.0)


def _max_ratio(view: View) -> np.ndarray:
    return _weights(POLICIES["max-ratio"], view)


def _min_system_time(view: View) -> np.ndarray:
    """One more job delays the end of all work by its service time, if its queue ends last."""
    rates = view.rates
    if len(view.options) != 2:
        return _lowest(ends_last(view.jobs, rates) / rates, view)
    other, share = view.jobs[:, ::-1], rates[:, ::-1] / rates.sum(axis=1, keepdims=True)
    last = np.where(
        other > 0, scipy.special.betainc(np.maximum(other, 1), view.jobs + 1, share), 1.0
    )
    return _lowest(last / view.rates, view)


def linear_weights(offsets: np.ndarray, slope: np.ndarray, jobs: np.ndarray) -> np.ndarray:
    return evaluate(_LINEAR, {"offsets": offsets, "slope": slope, JOBS: jobs})


def _table(view: View) -> np.ndarray:
    """Counts past the table's largest are read as that; a state that it lacks is undefined."""
    table, is_partial = view.dispatcher.table, view.dispatcher.table_is_partial
    # Each state as one number, with a digit for each target.
    most = np.max(list(table), axis=0) + is_partial
    digits = np.cumprod([1, *(most[:-1] + 1)])
    listed, targets = np.array(sorted(zip(list(table) @ digits, table.values(), strict=True))).T
    counts = xp.minimum(view.jobs.astype(int), most[:, None])
    state = (counts * digits[:, None]).sum(axis=1, keepdims=True)
    row = np.searchsorted(listed[:-1], state)
    otherwise = _max_ratio(view) if is_partial else 0.0
    chosen = _only(targets[row], view)
    return xp.where(listed[row] == state, chosen, otherwise)


def _by_rate(view: View) -> np.ndarray:
    """In proportion, but a slower option gets a job only once it is due a whole one."""
    lag = 0.9 * (1 - view.rates / view.rates.max(axis=1, keepdims=True))
    return np.maximum(view.jobs * view.rates / view.rates.sum(axis=1, keepdims=True) - lag, 0)


def _up_to_thresholds(view: View) -> np.ndarray:
    held = np.ceil(view.setting("thresholds")) + 0 * view.jobs
    before = held.cumsum(axis=1) - held
    held[:, -1] = np.inf
    return np.clip(view.jobs - before, 0, held)


def _formula(text: str) -> Tree:
    return parse(text, "policy").tree


_LINEAR = _formula(f"(offsets + slope * n) * (abs(offsets + slope * n) > {TIE} * offsets)")
POLICIES = {
    "random": Policy(weight="weights", sees="nothing", splits_copies=False, may_herd=True),
    "proportional": Policy(weight=SERVICE_RATE, sees="nothing", splits_copies=False),
    "round-robin": Policy(
        weights=lambda view: _only(view.turn, view), sees="turn", symmetric=False
    ),
    "shortest-queue": Policy(JOBS, longest=lambda view: view.jobs / len(view.options)),
    "power-of-d": Policy(
        _formula("where(by_speed, (n + 1) / service_rate, n)"),
        samples=True,
        longest=lambda view: view.jobs / np.minimum(view.setting("d"), len(view.options)),
    ),
    "join-idle-queue": Policy(_formula("n >= servers"), favours_faster=False),
    "least-work": Policy(JOBS, sees="work"),
    "max-ratio": Policy(_formula("(n + 1) / service_rate"), longest=_by_rate),
    "min-system-time": Policy(weights=_min_system_time, needs_host=True, longest=_by_rate),
    # The highest (rate / (arrivals + rate)) ** (jobs + 1), compared as logarithms.
    "max-throughput": Policy(
        ("Mult", _formula("n + 1"), ("log1p", _formula("arrival_rate / service_rate"))),
        longest=_by_rate,
    ),
    "overflow": Policy(
        _formula("where((n < thresholds) + (position == last), position, last + 1)"),
        symmetric=False,
        longest=_up_to_thresholds,
    ),
    "score": Policy("score", may_herd=True),
    "linear": Policy(weight=_LINEAR, sees="own", splits_copies=False, may_herd=True),
    "table": Policy(weights=_table, splits_copies=False, may_herd=True),
    # Where policy iteration starts. No weight is 0, so that the chain has every choice.
    "optimal": Policy(
        weights=lambda view: _max_ratio(view) + 1e-100, sees="all", symmetric=False, needs_host=True
    ),
}
