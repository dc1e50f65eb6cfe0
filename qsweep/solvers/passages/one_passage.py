"""Solve one passage: get a chain that ends, with its start, and then the time until it does."""

import numpy as np

from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.solvers.interface import Estimate, Problem
from qsweep.solvers.markov import truncation
from qsweep.solvers.markov.initial_states import NoRoomError
from qsweep.solvers.markov.prepared_chain import PRODUCT_DISTRIBUTION
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.passages.absorption_time import absorption_times
from qsweep.solvers.passages.chain_source import BATCH_ENTRIES, ChainShapes, ChainSource
from qsweep.solvers.passages.overtake_free import OvertakeFree, is_overtake_free
from qsweep.solvers.passages.relevance import Relevance
from qsweep.solvers.passages.request import request_of
from qsweep.solvers.passages.visits import VisitGraph
from qsweep.solvers.product_form.conditions import product_form_obstacle

_TYPICAL_STEPS = 100
_FINEST = 1e-15


class OnePassage:
    def __init__(self, problem: Problem, method: str, visits: VisitGraph) -> None:
        self._problem = problem = problem._replace(network=visits.network)
        self._key = visits.key
        # Yu's recurrence depends on all that happens in a state, relevant or not.
        relevance = Relevance(visits, forgets=problem.step is None)
        if not method.startswith("markov"):
            method = (
                "markov"
                if product_form_obstacle(problem, everywhere=False)
                else PRODUCT_DISTRIBUTION
            )
        self._short_cut = None
        if (
            method == PRODUCT_DISTRIBUTION
            and problem.step is None
            and is_overtake_free(visits, relevance)
        ):
            self._short_cut = OvertakeFree(visits)
        self._sensitivity = request_of(problem).sensitivity
        tolerance = max(problem.tolerance / self._sensitivity, _FINEST)
        untagged = problem._replace(metrics=(), tolerance=tolerance)
        self._source = ChainSource(
            untagged, method, visits, relevance, max(request_of(problem).moments, 1)
        )

    def estimate(self, points: Points) -> Estimate:
        reason, entries = "is free of overtaking", 10
        too_large, fitting = "", bool(self._short_cut)
        for extents, values in () if fitting else self._source.extremes(points):
            try:
                chain = self._source.states(extents, values)
            except TooLargeError as error:
                too_large = (
                    f"needs for {self._key} a Markov chain with {error}; "
                    "use fewer jobs or stations, or remove the passage"
                )
                if not fitting:
                    break
            except NoRoomError:
                fitting = True
            else:
                reason, entries = f"has {chain.states:,} tagged states", chain.targets.size
                fitting = True
                if extents[0].level:
                    reason, entries = f"{reason} or more", 30 * entries
        return Estimate(
            method="uniformization",
            reason=f"{self._key} {reason}",
            lane_bytes=0,
            lane_operations=_TYPICAL_STEPS * (entries + 100),
            workspace_bytes=200 * (BATCH_ENTRIES + entries),
            too_large=too_large,
            all_too_large=bool(too_large) and not fitting,
        )

    def solve(self, points: Points) -> Batch:
        if self._short_cut:
            terms, flows = self._short_cut.at(self._problem.values_at(points))
            return absorption_times(
                self._problem, self._key, self._short_cut.absorbing, terms, flows
            )
        batch, groups = self._source.groups(points)
        truncated = self._sensitivity * batch.metrics.pop(ERROR_ESTIMATE)
        for extents, members in groups.items():
            lanes = np.array(members)
            step = self._source.lanes_at_a_time(
                extents, self._problem.values_at(points.take(1, lanes))
            )
            for block in np.split(lanes, range(step, len(lanes), step)):
                batch.replace(1, block, self._block(extents, points.take(1, block)))
        batch.metrics[ERROR_ESTIMATE] = np.maximum(batch.metrics.get(ERROR_ESTIMATE, 0), truncated)
        return batch

    def _block(self, extents: ChainShapes, points: Points) -> Batch:
        values = self._problem.values_at(points)
        batch = values.batch
        try:
            chain, terms, flows, capped = self._source.prepare(extents, values)
        except TooLargeError as error:
            for lanes in error.parts:
                batch.replace(1, lanes, self._block(extents, points.take(1, lanes)))
            cause = Cause(Status.TOO_LARGE, f"{self._key} needs a Markov chain with {error}")
            if extents[0].level:
                cause = truncation.not_converged(f"{error} for {self._key}")
            batch.flag(np.full(points.shape, not error.parts), cause)
            return batch
        found = absorption_times(self._problem, self._key, chain, terms, flows)
        batch.flag_like(found)
        errors = np.maximum(found.metrics.get(ERROR_ESTIMATE, 0), self._sensitivity * capped)
        batch.metrics = found.metrics | {ERROR_ESTIMATE: errors + np.zeros(points.shape)}
        return batch
