"""The host's side of a Markov solve: group the lanes by structure, and deepen truncations."""

import functools
from typing import ClassVar

import numpy as np

from qsweep.dynamics import stability
from qsweep.dynamics.feedback import Pressures
from qsweep.dynamics.policies import POLICIES
from qsweep.dynamics.routing import with_routing
from qsweep.model import keys
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.activity import doing
from qsweep.runtime.batch import DIVERGES, NO_ROOM, Batch, Cause, Points, Status
from qsweep.runtime.padding import bucket
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Offer, Problem, Solver, costs_at
from qsweep.solvers.markov import limits, truncation
from qsweep.solvers.markov.accuracy import PassageStart
from qsweep.solvers.markov.chain import ChainShape, explore
from qsweep.solvers.markov.chain_cache import ChainCache
from qsweep.solvers.markov.conditions import check_mixture
from qsweep.solvers.markov.counting import HUGE, Counter
from qsweep.solvers.markov.divergence import History
from qsweep.solvers.markov.evaluation import evaluate
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.forecast import TRANSITION, Forecast, dispatch_caps, forecast, roughly
from qsweep.solvers.markov.initial_states import NoRoomError
from qsweep.solvers.markov.optimal import optimal_dispatcher
from qsweep.solvers.markov.prepared_chain import PRODUCT_DISTRIBUTION, PreparedChain
from qsweep.solvers.markov.queue_bounds import QueueBounds, queue_bounds_for
from qsweep.solvers.markov.solutions import BATCH_ENTRIES, traced_solution
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.markov.stationary import closed_classes
from qsweep.solvers.markov.structure import Structure, structures
from qsweep.solvers.product_form.conditions import ADAPTIVE_KEYS, product_form_obstacle
from qsweep.solvers.tree_convolution.conditions import tree_convolution_obstacle

# Above this many states a closer fit of the level is worth building and compiling for.
COSTLY_STATES = 3000
_ADVICE = "use fewer jobs, phases or stations, copies for identical stations, or capacities"
_TOO_LARGE = Cause(Status.TOO_LARGE, "the Markov chain is past the limits on its size")
_SHARING_LANES, _LONGEST_CHUNK = 256, 3e10
_OVERRUN, _POLICY_ROUNDS, _COMPILING = 3, 6, 1.2e9


class MarkovSolver(Solver):
    understands = (
        (ADAPTIVE_KEYS - keys.OTHER_SHAPES)
        | keys.DISPATCHING
        | keys.OPTIMAL_DISPATCHING
        | keys.FAILURES
        | keys.TRANSFERS
        | keys.FORKS
        | keys.QUEUE_LENGTHS
        | keys.REAL_SYSTEMS
        | keys.IDLE_OR_FAST
        | keys.RANDOM_TIES
        | keys.MEAN_WAITS
        | keys.GOODPUT
        | keys.POOL_MEANS
    )
    advice: ClassVar = dict.fromkeys(
        keys.OTHER_SHAPES | keys.OTHER_GAPS | keys.OTHER_PATIENCE, "fit phases by giving only scv"
    )
    subject = "a Markov chain"
    truncates = True

    def __init__(
        self,
        problem: Problem,
        ignored: frozenset[int] = frozenset(),
        costly: int = COSTLY_STATES,
        start: PassageStart | None = None,
    ) -> None:
        """Jobs vanish at `ignored` stations."""
        obstacle = product_form_obstacle(problem, everywhere=False)
        self._tracks_waits = not keys.WAITS.isdisjoint(problem.metrics)
        if problem.method == "auto" and not (
            obstacle or self._tracks_waits or "goodput" in problem.metrics
        ):
            raise DeclinedError("the network has a product form, which costs far less")
        super().__init__(problem)
        check_mixture(problem.network)
        # With a product form, any routing with the right visits gives the same means.
        if obstacle and not any(each.admissions for each in problem.network.stations):
            obstacle = tree_convolution_obstacle(problem, everywhere=False)
        self._method = "markov" if problem.method == "auto" else problem.method
        self._ignored, self._costly, self._start = ignored, costly, start
        self._network, self._total_visits = with_routing(problem.network, obstacle)
        self._chains: ChainCache[PreparedChain] = ChainCache(
            (self._network.digest, repr((self._total_visits, start)), self._method, problem.metrics)
        )
        self._counter = functools.lru_cache(1024)(
            functools.partial(Counter, self._network, ignored=ignored)
        )

    def prepared(self, extent: ChainShape, values: Values) -> PreparedChain:
        def build(factors: Factors) -> PreparedChain:
            chain = explore(
                self._network, extent, factors, self._start and self._start.move, self._tracks_waits
            )
            return PreparedChain(
                chain, extent, self._total_visits, self._method, self._problem.metrics, self._start
            )

        return self._chains.get(extent, values, build)

    def forecast(self, points: Points, with_likely: bool = False) -> tuple[Forecast, Values]:
        """The values have the bad and the overloaded points flagged. Those get a forecast of 1."""
        values, found = (
            self._problem.values_at(points),
            np.ones((len(Forecast._fields), points.shape[1])),
        )
        groups = list(structures(self._network, values))
        stability.flag_overloads(self._network, values)
        found[Forecast._fields.index("excess")] = 0
        for structure, lanes in groups:
            if (lanes := lanes[~values.batch.failed[0, lanes]]).size:
                found[:, lanes] = self._forecast(structure, points.take(1, lanes), with_likely)
        return Forecast(*found), values

    def first_chain(self, points: Points, lane: int) -> tuple[ChainShape, Values]:
        values = self._problem.values_at(points.take(1, np.array([lane])))
        ((structure, _),) = structures(self._network, values)
        return ChainShape(
            structure, truncation.first_level(self._network, structure), self._ignored
        ), values

    def offer(self, points: Points, requests: int) -> Offer:
        found, values = self.forecast(points.flattened())
        too_large, size = found.is_too_large, found.describe(found.excess.argmax())
        doubtful = found.may_be_too_large & ~too_large & (found.level == 0)
        if (
            doubtful.any()
            and (too_large | doubtful | values.batch.failed[0]).all()
            and self._problem.budget == np.inf
            and not self._problem.has_rival
        ):
            # Whether the study can be solved at all hangs on a count that is in doubt.
            try:
                self.prepared(
                    *self.first_chain(
                        points.flattened(), np.where(doubtful, found.excess, np.inf).argmin().item()
                    )
                )
                found.excess[doubtful] *= doubtful.sum() > 1
            except TooLargeError as error:
                too_large, size = too_large | doubtful, str(error)
            except NoRoomError:
                pass
        states, operations = found.states[~too_large].max(initial=1), found.solving(self._method)
        rounds = 1
        if optimal_dispatcher(self._network):
            operations = (rounds := _POLICY_ROUNDS) * found.solving("markov-direct")
        elif self._method == PRODUCT_DISTRIBUTION:
            operations = 30 * found.transitions
        # Chains of about the same size share a program.
        programs = len(np.unique(np.log2(np.maximum(found.states[~too_large], 32)) // 1))
        verb = "has" if too_large.any() else "may have"
        return Offer(
            method=self._method,
            reason=f"a chain of about {roughly(states)} states",
            operations=costs_at(values, operations, too_large).reshape(points.shape),
            building=np.where(too_large, 0, found.building).reshape(points.shape),
            compiling=_COMPILING * (programs + (found.level > 0).any() * np.log10(states) / 2),
            compiling_alone=_COMPILING
            * (1 + (found.level > 0) * np.log10(np.maximum(found.states, 1)) / 2).reshape(
                points.shape
            ),
            # The points of a chunk share its deeper chains.
            fewest_lanes=int(
                min(
                    _SHARING_LANES,
                    rounds * _LONGEST_CHUNK / max(np.where(too_large, 0, operations).mean(), 1),
                    self._problem.size / 2,
                )
            )
            * bool(found.level.any()),
            lane_bytes=1000,
            workspace_bytes=100 * BATCH_ENTRIES
            + 300 * found.transitions[~too_large].max(initial=0),
            too_large=f"{verb} a Markov chain with {size}; {_ADVICE}"
            * bool(found.may_be_too_large.any()),
        )

    def solve(self, points: Points) -> Batch:
        return self.solve_with_shapes(points)[0]

    def traced(self, points: Points) -> Batch:
        """A finite chain, with every move that some value of the traced numbers could need."""
        problem, network = self._problem, self._network
        fitted = [each for each in network.shapes if each.type == "fitted"]
        problem.require_known(points, fitted)
        values = problem.values_at(points)
        for structure, lanes in structures(network, values):
            jobs = truncation.most_open_jobs(network, structure)
            if jobs == np.inf:
                raise DeclinedError("the host picks its truncation")
            part, shape = (
                points.take(1, lanes),
                ChainShape(structure, int(jobs + (jobs > 0)), self._ignored),
            )
            values.batch.replace(
                1, lanes, traced_solution(problem, self._finite(shape, part), part)
            )
        values.batch.methods.add(self._method)
        return values.batch

    def _finite(self, shape: ChainShape, points: Points) -> PreparedChain:
        """It declines a chain that needs the host at the study's own values of what is traced."""
        problem, known = self._problem, points.values.keys() - points.traced
        if any(POLICIES[each.policy].needs_host for each in self._network.dispatchers):
            raise DeclinedError("the host works out this policy")
        try:
            self._check_size(
                shape, usual := Points({n: points.values[n] for n in known}, points.shape)
            )
            prepared = self.prepared(shape, problem.values_at(points))
        except (NoRoomError, TooLargeError) as error:
            raise DeclinedError(str(error)) from None
        values = problem.values_at(usual.take(1, np.zeros(1, int)))
        rates = prepared.chain.rates @ prepared.terms(values, problem.tolerance)[0].values
        classes = closed_classes(prepared.pattern, used := rates[:, 0] > 0)
        is_plain = self._method == PRODUCT_DISTRIBUTION or len(list(classes)) == 1
        if not (prepared.suits_program and is_plain) or (prepared.is_iterated and not used.all()):
            raise DeclinedError("the host has to sort out its closed classes")
        return prepared

    def extents(self, points: Points) -> tuple[Batch, dict[int, ChainShape]]:
        """For each good lane, the chain that meets the tolerance. A closed one is not solved."""
        if any(chain.is_open for chain in self._network.chains):
            return self.solve_with_shapes(points)
        values = self._problem.values_at(points)
        extents: dict[int, ChainShape] = {}
        for structure, lanes in structures(self._network, values):
            extents |= dict.fromkeys(lanes.tolist(), ChainShape(structure, 0))
        return values.batch, extents

    def solve_with_shapes(self, points: Points) -> tuple[Batch, dict[int, ChainShape]]:
        values = self._problem.values_at(points)
        extents: dict[int, ChainShape] = {}
        groups = list(structures(self._network, values))
        stability.flag_overloads(self._network, values)
        for structure, lanes in groups:
            if (lanes := lanes[~values.batch.failed[0, lanes]]).size:
                batch, used = self._deepen(structure, points.take(1, lanes))
                values.batch.replace(1, lanes, batch)
                extents |= dict(zip(lanes[list(used)].tolist(), used.values(), strict=True))
        return values.batch, extents

    def _forecast(
        self, structure: Structure, points: Points, with_likely: bool = False
    ) -> Forecast:
        values, level = (
            self._problem.values_at(points),
            truncation.first_level(self._network, structure),
        )
        try:
            limits.check_structure(self._network, structure, level)
        except TooLargeError:
            return Forecast(*np.full((len(Forecast._fields), points.shape[1]), HUGE))._replace(
                doubt=np.ones(points.shape[1])
            )
        return forecast(
            self._network,
            structure,
            self._counter(structure),
            values,
            self._problem.tolerance,
            with_likely,
        )

    def _check_size(self, shape: ChainShape, points: Points) -> None:
        """Before a deeper chain is searched for."""
        if shape.queue_bounds:
            return
        counter, values = self._counter(shape.structure), self._problem.values_at(points)
        jobs = np.full(points.shape[1], shape.level + sum(counter.closed_jobs))
        caps = dispatch_caps(self._network, shape.structure, values, jobs)[0]
        count = counter.count(shape.level, tuple(caps.min(axis=1).tolist()))
        if count.states > counter.doubt * limits.MOST_STATES:
            raise TooLargeError(f"over {limits.MOST_STATES:,} states")

    def _deepen(self, structure: Structure, points: Points) -> tuple[Batch, dict[int, ChainShape]]:
        """Solve each lane at higher and higher levels, until its own error is small enough."""
        problem, count = self._problem, points.shape[1]
        batch = Batch(points.shape)
        first = truncation.first_level(self._network, structure)
        foreseen = self._forecast(structure, points)
        batch.flag(foreseen.is_too_large, _TOO_LARGE)
        history = History(self._network, problem.values_at(points))
        wanted, unbounded = np.where(foreseen.is_too_large, np.inf, first), np.zeros(count, bool)
        # A queue bound would hide a queue that runs away once it is long.
        unbounded |= Pressures(self._network, problem.values_at(points)).rises
        unbounded |= not self._network.is_plain
        bounds_by_level: dict[int, QueueBounds] = {}
        used: dict[int, ChainShape] = {}
        while wanted.min() < np.inf:
            level, free = int(wanted.min()), unbounded[wanted.argmin()]
            lanes = np.flatnonzero((wanted == level) & (unbounded == free))
            part = points.take(1, lanes)
            extent = ChainShape(
                structure, level, self._ignored, () if free else bounds_by_level.get(level, ())
            )
            try:
                self._check_size(extent, part)
                prepared = self.prepared(extent, problem.values_at(part))
            except (NoRoomError, TooLargeError) as error:
                parts = error.parts if isinstance(error, TooLargeError) else ()
                for own in (lanes[each] for each in parts):
                    apart, extents = self._deepen(structure, points.take(1, own))
                    batch.replace(1, own, apart)
                    used |= {own[at].item(): each for at, each in extents.items()}
                if not parts:
                    batch.flag(np.isin(np.arange(count), lanes), _cause_of(error, level == first))
                wanted[lanes] = np.inf
                continue

            used |= dict.fromkeys(lanes.tolist(), extent)
            with doing(f"solving a chain of {prepared.states:,} states"):
                found = evaluate(problem, self._method, prepared, level, part, len(lanes) / count)
            errors = found.batch.metrics[ERROR_ESTIMATE][0]
            rough = (~(errors <= problem.tolerance) | found.is_unfinished) & ~found.batch.failed[0]
            too_tight = rough & (
                found.bounds > np.maximum(errors - found.bounds, problem.tolerance / 2)
            )
            found.batch.flag(
                rough & ~too_tight & history.diverges(lanes, level, found.top, found.growth),
                DIVERGES,
            )
            batch.replace(1, lanes, found.batch)
            rough &= ~found.batch.failed[0] & ~too_tight

            # The next chain is some times larger than this one.
            if TRANSITION * len(prepared.pattern.origins) > problem.budget / _OVERRUN:
                found.batch.flag(rough | too_tight, truncation.not_converged("too many states"))
                batch.replace(1, lanes, found.batch)
                rough[:] = too_tight[:] = False
            steps = 8 if prepared.states > self._costly else 2
            needed = truncation.wanted_level(level, found.ratio, errors, problem.tolerance)[rough]
            higher = [bucket(int(np.ceil(each)), steps) for each in needed]
            wanted[lanes], unbounded[lanes] = np.where(too_tight, level, np.inf), free | too_tight
            wanted[lanes[rough]] = higher
            chain = prepared.chain
            for each in set(higher):
                bounds_by_level[each] = queue_bounds_for(
                    chain.layout, chain.states, found.support, problem.tolerance, each
                )
        return batch, used


def _cause_of(error: Exception, at_first_level: bool) -> Cause:
    if isinstance(error, NoRoomError):
        return NO_ROOM
    if at_first_level:
        return Cause(Status.TOO_LARGE, f"the Markov chain has {error}")
    return truncation.not_converged(str(error))
