"""A chain, with all that is worked out once for it."""

import functools
import hashlib
from collections.abc import Iterator

import numpy as np

from qsweep.dynamics.feedback import Pressures
from qsweep.dynamics.operational_laws import share_of
from qsweep.kernels.krylov import Iterated
from qsweep.kernels.sparse_elimination import Schedule
from qsweep.model.arrays import xp
from qsweep.model.quantities import Quantity
from qsweep.runtime.batch import Cause, Status
from qsweep.runtime.devices import tile_for
from qsweep.runtime.values import Values
from qsweep.solvers.markov.accuracy import Accuracy, PassageStart
from qsweep.solvers.markov.chain import ChainShape, MarkovChain
from qsweep.solvers.markov.elimination_order import worthwhile_schedule
from qsweep.solvers.markov.in_program import distribution_in_program, for_program
from qsweep.solvers.markov.measures import Measures, Terms, terms_at
from qsweep.solvers.markov.optimal import Improved, PolicyIteration, optimal_dispatcher
from qsweep.solvers.markov.product_distribution import ProductDistribution
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.markov.stationary import Distributions, Pattern, stationary_distributions
from qsweep.solvers.markov.truncation import window

# Not a method that a study can name: passages use it for their start.
PRODUCT_DISTRIBUTION = "product-distribution"


class PreparedChain:
    def __init__(
        self,
        chain: MarkovChain,
        shape: ChainShape,
        total_visits: dict[int, Quantity],
        method: str,
        metrics: tuple[str, ...],
        start: PassageStart | None,
    ) -> None:
        self.chain = chain
        self.states = len(chain.states)
        self.pattern = Pattern(self.states, chain.origins, chain.targets)
        self.measures = Measures(chain, total_visits)
        self.accuracy = Accuracy(chain, self.measures, metrics, start)
        self._method = method
        self._origin = chain.layout.network, shape, total_visits, method, start
        self._iteration = None
        if dispatcher := optimal_dispatcher(chain.layout.network):
            if not self.pattern.can_eliminate:
                raise TooLargeError(f"{self.states:,} states, too many for policy iteration")
            self._iteration = PolicyIteration(chain, self.pattern, dispatcher)
        self._product_form = ProductDistribution(chain) if method == PRODUCT_DISTRIBUTION else None

    @functools.cached_property
    def identity(self) -> str:
        """Of all that decides it, for the shape of a stage."""
        return hashlib.sha256(repr((self._origin, self.chain.factors.pattern)).encode()).hexdigest()

    @property
    def is_iterated(self) -> bool:
        return self._product_form is None and not self.pattern.eliminates(self._method)

    @property
    def suits_program(self) -> bool:
        """Whether a program can solve it with nothing from the host's solvers."""
        return self._iteration is None and not (
            self.is_iterated and self._method == "markov-direct"
        )

    def tile(self, lanes: int) -> int:
        if self._product_form:
            return tile_for(
                32 if lanes >= 32 and self.states < 10_000 else 1, lanes, 200 * self.states
            )
        return self.pattern.tile(lanes, not self.is_iterated)

    def schedule(self, points: float) -> Schedule | None:
        """A sparse elimination, if planning one saves that many points time."""
        if self._product_form or self.is_iterated or self.states == 1:
            return None
        return worthwhile_schedule(self.pattern, points)

    def for_program(
        self, values: Values, found: Distributions | None = None
    ) -> dict[str, np.ndarray]:
        """As `Values.from_host`. Unless the host has `found` it, the program solves the chain."""
        solved = for_program(found) if found and not self._product_form else {}
        own = {f"{self.identity} {name}": each for name, each in solved.items()}
        return own | self.chain.factors.for_program(values)

    def in_program(
        self, values: Values, tolerance: float, schedule: Schedule | None = None
    ) -> tuple[Terms, Iterated]:
        chain, prefix = self.chain, f"{self.identity} "
        terms = terms_at(chain.factors, chain.terms, values)
        if self._product_form:
            found = Iterated(self._product_form(values), *xp.zeros((2, 1)))
        else:
            given = {name.removeprefix(prefix): each for name, each in values.from_host.items()}
            rates = xp.product(chain.rates, terms.values)
            found = distribution_in_program(
                self.pattern, rates, chain.starts, self._method, tolerance, given, schedule
            )
        is_unforeseen = chain.factors.is_unforeseen(terms.factors)
        return terms, found._replace(error=xp.where(is_unforeseen, np.inf, found.error))

    def terms(self, values: Values, tolerance: float) -> tuple[Terms, Improved | None]:
        """With the best choices of an optimal dispatcher, if there is one."""
        improved = self._iteration.decide(values, tolerance) if self._iteration else None
        return terms_at(self.chain.factors, self.chain.terms, values), improved

    def distributions(
        self, values: Values, terms: np.ndarray, tolerance: float
    ) -> Iterator[Distributions]:
        if self._product_form is None:
            rates, starts = self.chain.rates @ terms, self.chain.starts
            judge = functools.partial(self.iteration_error, values, terms, tolerance)
            yield from stationary_distributions(
                self.pattern, rates, starts, self._method, tolerance, judge
            )
        else:
            lanes = terms.shape[1]
            yield Distributions(np.arange(lanes), self._product_form(values), np.zeros(lanes))

    def one_distribution(
        self, values: Values, terms: np.ndarray, tolerance: float, subject: str
    ) -> Distributions:
        """Of all lanes, for the `subject` to start from. It flags those without just one."""
        count = values.batch.shape[1]
        distribution, (found, error) = np.zeros((self.states, count)), np.zeros((2, count))
        members = None
        for each in self.distributions(values, terms, tolerance):
            distribution[:, each.lanes], error[each.lanes] = each.distribution, each.error
            found[each.lanes] += 1
            members = each.members if members is None else members
        values.invalid(found > 1, f"{subject} may depend on the order in which the jobs start")
        values.batch.flag(
            ~(error <= tolerance),
            Cause(Status.NOT_CONVERGED, f"the start of {subject} did not reach solver.tolerance"),
        )
        return Distributions(np.arange(count), distribution, error, members)

    def iteration_error(
        self,
        values: Values,
        terms: np.ndarray,
        tolerance: float,
        lanes: np.ndarray,
        weights: np.ndarray,
        change: np.ndarray,
    ) -> np.ndarray:
        totals = self.measures.totals
        doubt, whole = (totals(each, terms[:, lanes]) for each in (change, weights))
        error = self.accuracy.share(doubt, whole, tolerance)
        if self.measures.growing and Pressures(self.chain.layout.network, values).rises.any():
            # Whether such a queue runs away is read from chances that may be tiny.
            for rows in (totals.rows[queue] for queue in self.measures.growing):
                read = list(window(whole[rows]))
                shares = share_of(doubt[rows], whole[rows])[read].max(axis=0)
                error = np.maximum(error, tolerance * 1e3 * shares)
        return error
