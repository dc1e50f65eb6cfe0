"""A passage as a chain that ends: the network's own, with a tagged job."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.solvers.batch import Batch, Cause, Points, Status
from qsweep.solvers.dual import plain
from qsweep.solvers.interface import Problem
from qsweep.solvers.markov.accuracy import PassageStart
from qsweep.solvers.markov.built import Built
from qsweep.solvers.markov.chain import Extent
from qsweep.solvers.markov.chain_cache import ChainCache
from qsweep.solvers.markov.corridor import Corridor
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.measures import terms_at
from qsweep.solvers.markov.solver import COSTLY_STATES, MarkovSolver
from qsweep.solvers.markov.tables import TooLargeError
from qsweep.solvers.passages import caps
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.legs import Legs
from qsweep.solvers.passages.relevance import Relevance
from qsweep.solvers.passages.tagged_chain import TaggedChain, explore_tagged
from qsweep.solvers.passages.tagged_rules import TaggedRules
from qsweep.solvers.values import Values, sum_of

# States times lanes that are held at a time.
BATCH_ENTRIES = 2**19
# The first guess at the share of the network's moves that start a passage.
_STARTING_SHARE = 0.02

# One for each feed.
Extents = tuple[Extent, ...]


class Prepared(NamedTuple):
    chain: Absorbing
    terms: np.ndarray  # [term, lane]
    flows: np.ndarray  # [start, lane]
    error: np.ndarray  # [lane]


class ChainSource:
    def __init__(
        self, problem: Problem, method: str, legs: Legs, relevance: Relevance, order: int
    ) -> None:
        """`problem` has the tolerance that truncations have to meet, for moments up to `order`."""
        self._problem = problem
        self._legs = legs
        self._relevance = relevance
        # A level costs far more once each of its states has many places for the tagged job.
        costly = COSTLY_STATES // (10 if any(map(len, relevance.whole.values())) else 1)
        stays = frozenset(
            (station, leg.job_class)
            for leg in legs.following
            for station in legs.network.stations_behind(leg.place)
        )
        self._feeds = {
            feed: MarkovSolver(
                problem,
                method,
                None,
                feed.ignored,
                costly,
                PassageStart(legs.passage.start, feed.places, stays, order),
            )
            for feed in relevance.feeds()
        }
        self._chains: ChainCache[TaggedChain] = ChainCache()

    def extremes(self, points: Points) -> Iterator[tuple[Extents, Values]]:
        for extent, values in next(iter(self._feeds.values())).extremes(points):
            yield tuple(extent._replace(ignored=feed.ignored) for feed in self._feeds), values

    def groups(self, points: Points) -> tuple[Batch, dict[Extents, list[int]]]:
        """The failures and the errors of truncation, and the good lanes by their chains."""
        batch, errors, found = Batch(points.shape), np.zeros(points.shape), []
        for solver in self._feeds.values():
            part, extents = solver.extents(points)
            part.methods.clear()
            batch.flag_like(part)
            errors = np.fmax(errors, part.metrics.get(ERROR_ESTIMATE, 0.0))
            found.append(extents)
        batch.metrics[ERROR_ESTIMATE] = errors
        groups = defaultdict(list)
        for lane in np.flatnonzero(~batch.failed[0]).tolist():
            groups[tuple(each[lane] for each in found)].append(lane)
        return batch, groups

    def lanes_at_a_time(self, extents: Extents, values: Values) -> int:
        try:
            sources = self._sources(extents, values)
        except TooLargeError:
            return values.batch.shape[1]
        size = max(self._likely(sources, ()), *(each.states for each in sources))
        return int(max(BATCH_ENTRIES // size // 32 * 32, 16 if size < BATCH_ENTRIES else 1))

    def states(self, extents: Extents, values: Values) -> Absorbing:
        """The chain alone. Only a large one needs the stationary law, for its caps."""
        sources = self._sources(extents, values)
        if self._is_large(extents, sources):
            return self.prepare(extents, values).chain
        return self._tagged(extents, sources, (), values).absorbing

    def prepare(self, extents: Extents, values: Values) -> Prepared:
        sources, tolerance = self._sources(extents, values), self._problem.tolerance
        terms = [each.terms(values, tolerance)[0].values for each in sources]
        laws = [self._law(*each, values) for each in zip(sources, terms, strict=True)]

        def within(walls: Corridor) -> Prepared:
            chain = self._tagged(extents, sources, walls, values)
            own = terms_at(chain.factors, chain.terms, values).values
            return Prepared(chain.absorbing, own, chain.start_flows(laws, own), np.zeros(1))

        if not self._is_large(extents, sources):
            return within(())
        chains = (each.chain for each in sources)
        exposures = [caps.Exposure(*each) for each in zip(chains, laws, terms, strict=True)]
        starting = _STARTING_SHARE * exposures[0].total_flow
        for _ in range(2):
            found = within(walls := caps.caps_for(exposures, tolerance * starting))
            starting = plain(found.flows).sum(axis=0)
            error = sum_of(each.beyond(walls) for each in exposures) / np.maximum(starting, 1e-300)
            if (error <= tolerance).all():
                return found._replace(error=error)
        return within(())

    def _sources(self, extents: Extents, values: Values) -> list[Built]:
        pairs = zip(self._feeds.values(), extents, strict=True)
        return [solver.built(extent, values) for solver, extent in pairs]

    def _likely(self, sources: list[Built], walls: Corridor) -> float:
        return caps.likely_states(self._relevance, sources[0].chain, walls)

    def _is_large(self, extents: Extents, sources: list[Built]) -> bool:
        # A corridor hides how many states there are, and the tagged chain has none.
        least = 0 if extents[0].corridor else caps.MANY_STATES
        return self._problem.step is None and self._likely(sources, ()) > least

    def _law(self, built: Built, terms: np.ndarray, values: Values) -> np.ndarray:
        key, tolerance = self._legs.key, self._problem.tolerance
        law = values.blank((built.states, values.batch.shape[1]))
        found, error = np.zeros((2, law.shape[1]))
        for lanes, own, own_error in built.laws(values, terms, tolerance):
            law[:, lanes], error[lanes] = own, own_error
            found[lanes] += 1
        values.invalid(found > 1, f"{key} may depend on the order in which the jobs start")
        values.batch.flag(
            ~(error <= tolerance),
            Cause(Status.NOT_CONVERGED, f"the start of {key} did not reach solver.tolerance"),
        )
        return law

    def _tagged(
        self, extents: Extents, sources: list[Built], walls: Corridor, values: Values
    ) -> TaggedChain:
        def build(factors: Factors) -> TaggedChain:
            caps.check_likely(self._likely(sources, walls))
            # One more, so that no arrival that starts a passage is cut off.
            level = max(each.level for each in extents) + 1
            rules = TaggedRules(self._legs, self._relevance, extents[0].structure, level, factors)
            return explore_tagged(
                rules, dict(zip(self._feeds, sources, strict=True)), walls, factors
            )

        patterns = tuple(each.chain.factors.pattern for each in sources)
        return self._chains.get((extents, walls, patterns), values, build)
