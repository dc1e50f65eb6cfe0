"""The best choices of an `optimal` dispatcher, by policy iteration (Howard, 1960)."""

from typing import NamedTuple

import numpy as np
import scipy

from qsweep.dynamics.policies import POLICIES
from qsweep.model.errors import StudyError
from qsweep.model.network import Dispatcher, Network
from qsweep.runtime.values import Decisions, Values, stack
from qsweep.solvers.markov.chain import MarkovChain
from qsweep.solvers.markov.factors import ONE
from qsweep.solvers.markov.measures import terms_at
from qsweep.solvers.markov.stationary import Pattern, rewards_until, stationary_distributions
from qsweep.solvers.markov.tallies import COMPLETED, OUT_OF_BOUNDS

OPTIMAL = "optimal"
_MOST_ROUNDS = 100
_ROUNDING = 1e-13
# Relative values are differences of costs until a state is reached, and lose digits if it is rarer.
_SELDOM = 1e-4


class Improved(NamedTuple):
    gap: np.ndarray  # [lane]: by what share the best policy of this chain may still be cheaper
    forced: np.ndarray  # [term]: choices that a queue bound leaves no alternative to


def optimal_dispatcher(network: Network) -> Dispatcher | None:
    """Refuses a network whose state is more than the jobs at each station, which is all it sees."""
    found = [each for each in network.dispatchers if each.policy == OPTIMAL]
    if not found:
        return None
    hidden = [
        *(("a second optimal dispatcher", f"dispatchers.{each.name}") for each in found[1:]),
        *(("refresh", f"dispatchers.{each.name}") for each in network.dispatchers if each.refresh),
        *(("pools", f"pools.{each.name}") for each in network.pools),
        *(
            ("such arrivals or clients", f"classes.{each.name}")
            for each in network.classes
            if each.client or not each.is_poisson
        ),
        *(("forks", f"forks.{each.name}") for each in network.forks),
        *(
            ("round-robin", f"dispatchers.{each.name}")
            for each in network.dispatchers
            if POLICIES[each.policy].sees == "turn"
        ),
    ]
    for index, station in enumerate(network.stations):
        classes = sum(index in each.stations for each in network.classes)
        unordered = station.discipline in ("ps", "dps", "delay", "priority-preemptive")
        features = {
            "phases of service": station.shapes,
            "patience": station.patience,
            "batches": station.batch,
            "unequal servers": station.server_kinds,
            "failures": station.failures,
            "rejection": station.admissions,
            f"several classes at a {station.discipline} station": classes > 1 and not unordered,
        }
        hidden += [(name, f"stations.{station.name}") for name, has in features.items() if has]
    for feature, key in hidden:
        raise StudyError(f"the policy 'optimal' does not support {feature}; remove either", key)
    return found[0]


class PolicyIteration:
    """The cost is a ratio: jobs over completions, or the holding cost over time."""

    def __init__(self, chain: MarkovChain, pattern: Pattern, dispatcher: Dispatcher) -> None:
        self._chain, self._pattern, self._dispatcher = chain, pattern, dispatcher
        network = chain.layout.network
        self._views = chain.factors.views_of(f"dispatchers.{dispatcher.name}")
        numbers = [
            np.add.outer(list(firsts.values()), np.arange(each.options))
            for each, firsts in self._views
        ]
        self._numbers = np.concatenate(numbers or [np.zeros((0, 1), int)])  # [view, option]
        position = np.full(chain.factors.count, -1)
        position[self._numbers.ravel()] = np.arange(self._numbers.size)
        # For each term its choice, if it has one, and the rest of its factors.
        self._choice = position[chain.terms].max(axis=1)
        self._others = np.where(position[chain.terms] >= 0, ONE, chain.terms)
        (terms,) = np.nonzero(self._choice >= 0)
        shape = self._numbers.size, len(chain.terms)
        self._by_choice = scipy.sparse.csr_array(
            (np.ones(len(terms)), (self._choice[terms], terms)), shape
        )

        def groups_of(name: str) -> np.ndarray:
            return np.array([each[0] == name for each in chain.tallies], float) @ chain.counted

        stopped = self._choice[chain.group_terms[groups_of(OUT_OF_BOUNDS) > 0]]
        self._barred = np.isin(np.arange(self._numbers.size), stopped).reshape(self._numbers.shape)
        self._barred &= ~self._barred.all(axis=1, keepdims=True)
        self._forced = np.append(self._barred.any(axis=1).repeat(self._numbers.shape[1]), False)[
            self._choice
        ]
        self._completing = (scipy.sparse.diags_array(groups_of(COMPLETED)) @ chain.groups).T.tocsr()
        self._leaving = scipy.sparse.csr_array(
            (np.ones(len(chain.origins)), (chain.origins, np.arange(len(chain.origins)))),
            (pattern.states, len(chain.origins)),
        )
        stations = range(len(network.stations))
        # [state, station and class]
        self._jobs = np.hstack(
            [chain.layout.present(chain.states, [each])[:, :-1] for each in stations]
        )
        (empty,) = np.nonzero(~self._jobs.any(axis=1))
        self._empty = int(empty[0]) if empty.size else None

    def decide(self, values: Values, tolerance: float) -> Improved:
        """Find the best choices, and leave them in `values` for whatever is evaluated next."""
        chain, lanes = self._chain, values.batch.shape[1]
        others = terms_at(chain.factors, self._others, values).values
        first = terms_at(chain.factors, self._numbers.reshape(-1, 1), values).values
        chosen = (first.reshape(*self._numbers.shape, lanes) - 2 * self._barred[..., None]).argmax(
            axis=1
        )
        costs = np.broadcast_to(self._jobs @ self._weights(values), (self._pattern.states, lanes))
        gap, active = np.zeros(lanes), np.arange(lanes * bool(len(chosen)))
        for _ in range(_MOST_ROUNDS):
            if not active.size:
                break
            better, gap[active] = self._improve(
                chosen[:, active], others[:, active], costs[:, active]
            )
            going = (gap[active] > tolerance / 10) & (better != chosen[:, active]).any(axis=0)
            active = active[going]
            chosen[:, active] = better[:, going]

        offset = 0
        for choices, firsts in self._views:
            rows = dict(zip(firsts, range(offset, offset + len(firsts)), strict=True))
            values.decisions[choices.job_class] = Decisions(rows, chosen)
            offset += len(firsts)
        return Improved(gap, self._forced)

    def _improve(
        self, chosen: np.ndarray, others: np.ndarray, costs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The choices that are best against this policy's relative values, and its gap (Odoni)."""
        chain, (views, options) = self._chain, self._numbers.shape
        taken = (chosen[:, None] == np.arange(options)[:, None]).reshape(views * options, -1)
        terms = others * np.where(self._choice[:, None] >= 0, taken[self._choice], True)
        rates = chain.rates @ terms
        paces = np.ones(costs.shape)
        if "costs" not in self._dispatcher.settings:
            paces = self._completing @ terms[chain.group_terms]
        relative, cost_rate = self._relative_values(rates, np.stack([costs, paces], axis=1))

        def by_option(changes: np.ndarray) -> np.ndarray:
            return (self._by_choice @ (others * (chain.rates.T @ changes))).reshape(
                views, options, -1
            )

        change = by_option(relative[chain.targets] - relative[chain.origins])
        change[self._barred] = np.inf
        gain = np.take_along_axis(change, chosen[:, None], axis=1)[:, 0] - change.min(axis=1)
        noise = _ROUNDING * by_option(np.abs(relative[chain.origins])).max(axis=1)
        # A state has at most one choice to make for each way into the dispatcher.
        ways = len(self._views) * (chain.layout.width + 1)
        with np.errstate(invalid="ignore", divide="ignore"):
            gap = np.where(
                cost_rate > 0, ways * np.maximum(gain - noise, 0).max(axis=0) / cost_rate, 0
            )
        return np.where(gain > noise, change.argmin(axis=1), chosen), gap

    def _relative_values(
        self, rates: np.ndarray, earning: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each state's excess cost until a much visited one, and the mean cost per unit time."""
        if self._empty is not None:
            *found, at_home = self._from_home(rates, earning, np.full(rates.shape[1], self._empty))
            if (at_home >= _SELDOM).all():
                return found[0], found[1]
        home = np.zeros(rates.shape[1], int)
        for own, distribution, *_ in stationary_distributions(
            self._pattern, rates, self._chain.starts, "markov-direct", 1
        ):
            home[own] = distribution.argmax(axis=0)
        return self._from_home(rates, earning, home)[:2]

    def _from_home(
        self, rates: np.ndarray, earning: np.ndarray, home: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, and the share of the time that is spent in the state `home`."""
        chain, lanes = self._chain, np.arange(rates.shape[1])
        ends, begins = chain.targets[:, None] == home, chain.origins[:, None] == home
        away = np.arange(self._pattern.states)[:, None] != home
        absorbed = self._leaving @ (rates * ends) + ~away
        columns = [absorbed[:, None], earning * away[:, None], 1.0 * away[:, None]]
        until = rewards_until(
            self._pattern, rates * ~(ends | begins), np.concatenate(columns, axis=1)
        )
        # What one round trip from home earns, times the rate at which those begin.
        (first,) = np.nonzero(begins.any(axis=1))
        trips = ((rates * begins)[first, None] * until[chain.targets[first]]).sum(axis=0)
        cost, pace = earning[home, :, lanes].T + trips[:2]
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = np.where(pace > 0, cost / pace, 0)
            return until[:, 0] - ratio * until[:, 1], cost / (1 + trips[2]), 1 / (1 + trips[2])

    def _weights(self, values: Values) -> np.ndarray:
        """[station and class, lane]"""
        network = self._chain.layout.network
        if costs := self._dispatcher.settings.get("costs"):
            return stack([values(each) for each in costs])
        stations = range(len(network.stations))
        return np.array(
            [[float(network.thinks_at(each) != at)] for at in stations for each in network.classes]
        )
