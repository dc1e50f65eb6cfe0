"""A passage as a chain that ends: the network's own, with a tagged job."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.values import Values, sum_of
from qsweep.solvers.interface import Offer, Problem, together
from qsweep.solvers.markov.accuracy import PassageStart
from qsweep.solvers.markov.chain import ChainShape
from qsweep.solvers.markov.chain_cache import ChainCache
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.measures import terms_at
from qsweep.solvers.markov.prepared_chain import PreparedChain
from qsweep.solvers.markov.queue_bounds import QueueBounds
from qsweep.solvers.markov.solutions import weights_with_slopes
from qsweep.solvers.markov.solver import COSTLY_STATES, MarkovSolver
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.markov.stationary import Distributions
from qsweep.solvers.passages import queue_caps
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.program import Source
from qsweep.solvers.passages.relevance import Relevance
from qsweep.solvers.passages.tagged_chain import TaggedChain, explore_tagged
from qsweep.solvers.passages.tagged_rules import TaggedRules
from qsweep.solvers.passages.visits import VisitGraph

# States times lanes that are held at a time.
BATCH_ENTRIES = 2**19
# The first guess at the share of the network's moves that start a passage.
_STARTING_SHARE = 0.02

# One for each feed.
ChainShapes = tuple[ChainShape, ...]


class Prepared(NamedTuple):
    source: Source
    terms: np.ndarray  # [term, lane]
    flows: np.ndarray  # [start, lane]
    error: np.ndarray  # [lane]


class ChainSource:
    def __init__(
        self, problem: Problem, visits: VisitGraph, relevance: Relevance, order: int
    ) -> None:
        """`problem` has the tolerance that truncations have to meet, for moments up to `order`."""
        self._problem = problem
        self._visits = visits
        self._relevance = relevance
        # A level costs far more once each of its states has many places for the tagged job.
        costly = COSTLY_STATES // (10 if any(map(len, relevance.whole.values())) else 1)
        stays = frozenset(
            (station, visit.job_class)
            for visit in visits.following
            for station in visits.network.stations_behind(visit.place)
        )
        self._feeds = {
            feed: MarkovSolver(
                problem,
                feed.ignored,
                costly,
                PassageStart(visits.passage.start, feed.places, stays, order),
            )
            for feed in relevance.feeds()
        }
        self._chains: ChainCache[TaggedChain] = ChainCache(
            (visits.network.digest, visits.key, relevance.forgets, problem.method)
        )

    def forecast(self, points: Points) -> tuple[Offer, np.ndarray, np.ndarray]:
        """The offer of the chains that give the start; and [lane] the tagged states and jobs."""
        offer = together([each.offer(points, 1) for each in self._feeds.values()])
        sizes = [each.forecast(points, with_likely=True)[0] for each in self._feeds.values()]
        untagged, jobs = np.max([(each.likely_states, each.jobs) for each in sizes], axis=0)
        stations, states = self._visits.network.stations, np.zeros(len(jobs))
        for visit, whole in self._relevance.whole.items():
            in_line = (
                visit.place < len(stations)
                and stations[visit.place].discipline not in queue_caps.UNORDERED
            )
            places = 1 + in_line * jobs / (len(whole) + 1)
            # What is forgotten takes its share of the dimensions with it.
            states += places * untagged ** (len(whole) / len(stations))
        return offer, states, jobs

    def first_chains(self, points: Points, lane: int) -> tuple[ChainShapes, Values]:
        shape, values = next(iter(self._feeds.values())).first_chain(points, lane)
        return tuple(shape._replace(ignored=feed.ignored) for feed in self._feeds), values

    def groups(self, points: Points) -> tuple[Batch, dict[ChainShapes, list[int]]]:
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

    def lanes_at_a_time(self, extents: ChainShapes, values: Values) -> int:
        try:
            sources = self._sources(extents, values)
        except TooLargeError:
            return values.batch.shape[1]
        size = max(self._likely(sources, ()), *(each.states for each in sources))
        return int(max(BATCH_ENTRIES // size // 32 * 32, 16 if size < BATCH_ENTRIES else 1))

    def states(self, extents: ChainShapes, values: Values) -> Absorbing:
        """The chain alone. Only a large one needs the stationary distribution, for its caps."""
        sources = self._sources(extents, values)
        if self._is_large(extents, sources):
            return self.prepare(extents, values).source.chain
        return self._tagged(extents, sources, (), values).absorbing

    def unsolved(self, extents: ChainShapes, values: Values) -> Source | None:
        """For a program that also finds the start. The host has to, if the chain needs caps."""
        sources = self._sources(extents, values)
        if self._is_large(extents, sources) or not all(
            each.suits_program and not each.is_iterated for each in sources
        ):
            return None
        return self._source(extents, sources, (), values, [None] * len(sources))[0]

    def prepare(self, extents: ChainShapes, values: Values) -> Prepared:
        sources, tolerance = self._sources(extents, values), self._problem.tolerance
        terms = [each.terms(values, tolerance)[0].values for each in sources]
        solved = [
            each.one_distribution(values, own, tolerance, self._visits.key)
            for each, own in zip(sources, terms, strict=True)
        ]
        distributions = [each.distribution for each in solved]

        def within(bounds: QueueBounds) -> Prepared:
            source, chain = self._source(extents, sources, bounds, values, solved)
            own = terms_at(chain.factors, chain.terms, values).values
            return Prepared(source, own, chain.start_flows(distributions, own), np.zeros(1))

        if not self._is_large(extents, sources):
            return within(())
        weights = distributions
        if values.points.tangents:
            weights = [
                weights_with_slopes(self._problem, *each, values)
                for each in zip(sources, solved, strict=True)
            ]
        chains = (each.chain for each in sources)
        exposures = [
            queue_caps.Exposure(*each) for each in zip(chains, weights, terms, strict=True)
        ]
        starting = _STARTING_SHARE * exposures[0].total_flow
        for _ in range(2):
            found = within(bounds := queue_caps.caps_for(exposures, tolerance * starting))
            starting = found.flows.sum(axis=0)
            error = sum_of(each.beyond(bounds) for each in exposures) / np.maximum(starting, 1e-300)
            if (error <= tolerance).all():
                return found._replace(error=error)
        return within(())

    def _source(
        self,
        extents: ChainShapes,
        sources: list[PreparedChain],
        bounds: QueueBounds,
        values: Values,
        solved: Sequence[Distributions | None],
    ) -> tuple[Source, TaggedChain]:
        chain, tolerance = self._tagged(extents, sources, bounds, values), self._problem.tolerance

        def numbers(values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found = [each.in_program(values, tolerance)[1] for each in sources]
            terms = terms_at(chain.factors, chain.terms, values)
            flows = chain.start_flows([each.distribution for each in found], terms.values)
            error = sum_of(each.error for each in found)
            return (
                terms.values,
                flows,
                (error <= tolerance) & ~chain.factors.is_unforeseen(terms.factors),
            )

        if solved[0] and not values.points.tangents:
            return Source(chain.absorbing, numbers, (), {}), chain
        given = chain.factors.for_program(values)
        for source, found in zip(sources, solved, strict=True):
            given |= source.for_program(values, found)
        shape = self._visits.key, [each.identity for each in sources], bounds, chain.factors.pattern
        return Source(chain.absorbing, numbers, shape, given), chain

    def _sources(self, extents: ChainShapes, values: Values) -> list[PreparedChain]:
        pairs = zip(self._feeds.values(), extents, strict=True)
        return [solver.prepared(extent, values) for solver, extent in pairs]

    def _likely(self, sources: list[PreparedChain], bounds: QueueBounds) -> float:
        return queue_caps.likely_states(self._relevance, sources[0].chain, bounds)

    def _is_large(self, extents: ChainShapes, sources: list[PreparedChain]) -> bool:
        # A queue bound hides how many states there are, and the tagged chain has none.
        least = 0 if extents[0].queue_bounds else queue_caps.MANY_STATES
        return self._problem.step is None and self._likely(sources, ()) > least

    def _tagged(
        self,
        extents: ChainShapes,
        sources: list[PreparedChain],
        bounds: QueueBounds,
        values: Values,
    ) -> TaggedChain:
        def build(factors: Factors) -> TaggedChain:
            queue_caps.check_likely(self._likely(sources, bounds))
            # One more, so that no arrival that starts a passage is cut off.
            level = max(each.level for each in extents) + 1
            rules = TaggedRules(self._visits, self._relevance, extents[0].structure, level, factors)
            return explore_tagged(
                rules, dict(zip(self._feeds, sources, strict=True)), bounds, factors
            )

        patterns = tuple(each.chain.factors.pattern for each in sources)
        return self._chains.get((extents, bounds, patterns), values, build)
