"""The host's side of a Markov solve: group the lanes by structure, and deepen truncations."""

from collections.abc import Iterator

import numpy as np

from qsweep.dynamics import stability
from qsweep.dynamics.feedback import Pressures
from qsweep.dynamics.routing import with_routing
from qsweep.model.errors import Obstacle, StudyError
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import DIVERGES, NO_ROOM, Batch, Cause, Points, Status
from qsweep.runtime.padding import bucket
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Estimate, Problem
from qsweep.solvers.markov import truncation
from qsweep.solvers.markov.accuracy import PassageStart
from qsweep.solvers.markov.chain import ChainShape, explore
from qsweep.solvers.markov.chain_cache import ChainCache
from qsweep.solvers.markov.divergence import History
from qsweep.solvers.markov.evaluation import BATCH_ENTRIES, evaluate
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.initial_states import NoRoomError
from qsweep.solvers.markov.prepared_chain import PreparedChain
from qsweep.solvers.markov.queue_bounds import QueueBounds, queue_bounds_for
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.markov.stationary import Pattern
from qsweep.solvers.markov.structure import Structure, structures

# Above this many states a closer fit of the level is worth building and compiling for.
COSTLY_STATES = 3000
# Where approximation is allowed, a chain of this many states is not deepened.
_PATIENT_STATES = 20_000
_ADVICE = "use fewer jobs, phases or stations, copies for identical stations, or capacities"


class MarkovSolver:
    shared: frozenset[str] = frozenset()
    truncates = True

    def __init__(
        self,
        problem: Problem,
        method: str,
        obstacle: Obstacle | None,
        ignored: frozenset[int] = frozenset(),
        costly: int = COSTLY_STATES,
        start: PassageStart | None = None,
    ) -> None:
        """`obstacle` is why there is no product form, if so. Jobs vanish at `ignored` stations."""
        for station in problem.network.stations:
            if (shape := station.distribution) and not shape.has_phases:
                raise StudyError(
                    f"a Markov chain has no {shape.type} times; fit phases by giving only scv",
                    shape.key,
                )
        self._problem = problem
        self._method = method
        self._obstacle = obstacle
        self._ignored = ignored
        self._costly = costly
        self._start = start
        self._network, self._total_visits = with_routing(problem.network, obstacle)
        self._chains: ChainCache[PreparedChain] = ChainCache()

    def prepared(self, extent: ChainShape, values: Values) -> PreparedChain:
        def build(factors: Factors) -> PreparedChain:
            chain = explore(self._network, extent, factors, self._start and self._start.move)
            return PreparedChain(
                chain, self._total_visits, self._method, self._problem.metrics, self._start
            )

        return self._chains.get(extent, values, build)

    def extremes(self, points: Points) -> Iterator[tuple[ChainShape, Values]]:
        """The smallest and the largest structure, at their first levels, with a few lanes."""
        groups = list(structures(self._network, self._problem.values_at(points)))
        groups.sort(
            key=lambda group: (
                sum(n for _, n in group[0].counts) + sum(group[0].phases),
                -len(group[0].unused),
            )
        )
        for structure, lanes in groups[:1] + groups[1:][-1:]:
            few = points.take(1, lanes[:: max(len(lanes) // 16, 1)])
            level = truncation.first_level(self._network, structure)
            yield ChainShape(structure, level, self._ignored), self._problem.values_at(few)

    def estimate(self, points: Points, requests: int) -> Estimate:
        pattern, too_large, fitting = Pattern(1, np.zeros(0, int), np.zeros(0, int)), "", False
        for extent, values in self.extremes(points):
            try:
                pattern, fitting = self.prepared(extent, values).pattern, True
            except TooLargeError as error:
                too_large = f"has a Markov chain with {error}; {_ADVICE}"
                if not fitting:
                    break
            except NoRoomError:
                fitting = True

        direct = pattern.eliminates(self._method)
        operations = 0.3 * pattern.operations if direct else 1e4 * len(pattern.origins)
        reason = f"{pattern.states:,} states by {'elimination' if direct else 'iteration'}"
        if any(chain.is_open for chain in self._network.chains):
            operations, reason = 100 * operations, f"{reason}, and more as the load needs"
        if self._obstacle:
            reason = f"{self._obstacle.key}: {self._obstacle.reason}; {reason}"
        tables = 200 * len(pattern.origins) + direct * pattern.lane_bytes
        return Estimate(
            method=self._method,
            reason=reason,
            lane_bytes=1000,
            lane_operations=operations + 1,
            workspace_bytes=100 * BATCH_ENTRIES + tables,
            too_large=too_large,
            all_too_large=bool(too_large) and not fitting,
        )

    def solve(self, points: Points) -> Batch:
        return self._solve(points)[0]

    def extents(self, points: Points) -> tuple[Batch, dict[int, ChainShape]]:
        """For each good lane, the chain that meets the tolerance. A closed one is not solved."""
        if any(chain.is_open for chain in self._network.chains):
            return self._solve(points)
        values = self._problem.values_at(points)
        extents: dict[int, ChainShape] = {}
        for structure, lanes in structures(self._network, values):
            extents |= dict.fromkeys(lanes.tolist(), ChainShape(structure, 0))
        return values.batch, extents

    def _solve(self, points: Points) -> tuple[Batch, dict[int, ChainShape]]:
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

    def _deepen(self, structure: Structure, points: Points) -> tuple[Batch, dict[int, ChainShape]]:
        """Solve each lane at higher and higher levels, until its own error is small enough."""
        problem, count = self._problem, points.shape[1]
        batch = Batch(points.shape)
        first = truncation.first_level(self._network, structure)
        history = History(self._network, problem.values_at(points))
        wanted, unbounded = np.full(count, float(first)), np.zeros(count, bool)
        # A queue bound would hide a queue that runs away once it is long.
        unbounded |= Pressures(self._network, problem.values_at(points)).rises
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
            found = evaluate(problem, self._method, prepared, level, part)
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

            if problem.may_approximate and prepared.states > _PATIENT_STATES:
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
