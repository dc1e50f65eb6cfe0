"""A chain, with all that is worked out once for it."""

from collections.abc import Iterator

import numpy as np

from qsweep.model.quantities import Quantity
from qsweep.solvers.markov.chain import MarkovChain
from qsweep.solvers.markov.measures import Measures
from qsweep.solvers.markov.product_law import ProductLaw
from qsweep.solvers.markov.stationary import Laws, Pattern, stationary_laws
from qsweep.solvers.values import Values

# Not a method that a study can name: passages use it for their start.
PRODUCT_LAW = "product-law"


class Built:
    def __init__(self, chain: MarkovChain, total_visits: dict[int, Quantity], method: str) -> None:
        self.chain = chain
        self.states = len(chain.states)
        self.pattern = Pattern(self.states, chain.origins, chain.targets)
        self.measures = Measures(chain, total_visits)
        self._method = method
        self._product_law = ProductLaw(chain) if method == PRODUCT_LAW else None

    def laws(self, values: Values, terms: np.ndarray, tolerance: float) -> Iterator[Laws]:
        if self._product_law is None:
            rates, starts = self.chain.rates @ terms, self.chain.starts
            yield from stationary_laws(self.pattern, rates, starts, self._method, tolerance / 100)
        else:
            lanes = terms.shape[1]
            yield Laws(np.arange(lanes), self._product_law(values), np.zeros(lanes))
