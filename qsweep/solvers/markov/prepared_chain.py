"""A chain, with all that is worked out once for it."""

import functools
from collections.abc import Iterator

import numpy as np

from qsweep.dynamics.feedback import Pressures
from qsweep.dynamics.operational_laws import share_of
from qsweep.model.quantities import Quantity
from qsweep.runtime.dual import plain
from qsweep.runtime.values import Values
from qsweep.solvers.markov.accuracy import Accuracy, PassageStart
from qsweep.solvers.markov.chain import MarkovChain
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
        self._iteration = None
        if dispatcher := optimal_dispatcher(chain.layout.network):
            if not self.pattern.can_eliminate:
                raise TooLargeError(f"{self.states:,} states, too many for policy iteration")
            self._iteration = PolicyIteration(chain, self.pattern, dispatcher)
        self._product_form = ProductDistribution(chain) if method == PRODUCT_DISTRIBUTION else None

    def terms(self, values: Values, tolerance: float) -> tuple[Terms, Improved | None]:
        """With the best choices of an optimal dispatcher, if there is one."""
        improved = self._iteration.decide(values, tolerance) if self._iteration else None
        return terms_at(self.chain.factors, self.chain.terms, values), improved

    def distributions(
        self, values: Values, terms: np.ndarray, tolerance: float
    ) -> Iterator[Distributions]:
        if self._product_form is None:
            rates, starts = self.chain.rates @ terms, self.chain.starts
            judge = functools.partial(self._iteration_error, values, plain(terms), tolerance)
            yield from stationary_distributions(
                self.pattern, rates, starts, self._method, tolerance, judge
            )
        else:
            lanes = terms.shape[1]
            yield Distributions(np.arange(lanes), self._product_form(values), np.zeros(lanes))

    def _iteration_error(
        self,
        values: Values,
        terms: np.ndarray,
        tolerance: float,
        lane: int,
        weights: np.ndarray,
        change: np.ndarray,
    ) -> float:
        totals = self.measures.totals
        doubt, whole = (totals(each, terms[:, [lane]]) for each in (change, weights))
        error = self.accuracy.share(doubt, whole, tolerance)
        if self.measures.growing and Pressures(self.chain.layout.network, values).rises.any():
            # Whether such a queue runs away is read from chances that may be tiny.
            for rows in (totals.rows[queue] for queue in self.measures.growing):
                read = list(window(whole[rows]))
                error = np.append(error, tolerance * 1e3 * share_of(doubt[rows], whole[rows])[read])
        return float(error.max())
