"""Solve one passage: get a chain that ends, with its start, and then the time until it does."""

import contextlib

import numpy as np

from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.solvers.interface import Offer, Problem
from qsweep.solvers.markov import limits, truncation
from qsweep.solvers.markov.forecast import TRANSITION, roughly
from qsweep.solvers.markov.initial_states import NoRoomError
from qsweep.solvers.markov.prepared_chain import PRODUCT_DISTRIBUTION
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.passages.absorption_time import absorption_times, in_one_program
from qsweep.solvers.passages.chain_source import BATCH_ENTRIES, ChainShapes, ChainSource
from qsweep.solvers.passages.overtake_free import OvertakeFree, is_overtake_free
from qsweep.solvers.passages.program import Source
from qsweep.solvers.passages.relevance import Relevance
from qsweep.solvers.passages.request import request_of
from qsweep.solvers.passages.visits import VisitGraph
from qsweep.solvers.product_form.conditions import product_form_obstacle

_METHOD = "uniformization"
# Of a forecast: how far too high its states may be, the moves of a state, and the steps.
_DOUBT, _MOVES, _FEWEST_STEPS, _STEPS_A_JOB = 20, 4, 100, 10
# Operations: of a step besides its moves, and of compiling.
_STEP, _COMPILING = 200, 2e9
# What the host would spend on a point around its kernels.
_HOST = 100_000
_FINEST = 1e-15


class OnePassage:
    def __init__(self, problem: Problem, visits: VisitGraph) -> None:
        method = problem.method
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
        untagged = problem._replace(metrics=(), tolerance=tolerance, method=method)
        self._source = ChainSource(untagged, visits, relevance, max(request_of(problem).moments, 1))

    def offer(self, points: Points) -> Offer:
        if self._short_cut:
            reason = f"{self._key} is free of overtaking"
            return Offer(_METHOD, reason, np.full(1, _STEP * _FEWEST_STEPS), compiling=_COMPILING)
        starts, states, jobs = self._source.forecast(points)
        too_large = np.isinf(starts.operations[0]) | (states > _DOUBT * limits.MOST_STATES)
        size, doubtful = (
            f"about {roughly(states.max())} states, where the limit is {limits.MOST_STATES:,}",
            (states > limits.MOST_STATES / 3) & ~too_large,
        )
        if doubtful.any() and (too_large | doubtful).all() and self._problem.budget == np.inf:
            # Whether the study can be solved at all hangs on a count that is in doubt.
            try:
                self._source.states(*self._source.first_chains(points, states.argmin().item()))
            except TooLargeError as error:
                too_large, size = too_large | doubtful, str(error)
            except NoRoomError:
                pass
        entries, verb = (
            _MOVES * np.where(too_large, 0, states),
            "needs" if too_large.any() else "may need",
        )
        advice = "use fewer jobs or stations, or remove the passage"
        steps = _FEWEST_STEPS + _STEPS_A_JOB * jobs
        return starts._replace(
            method=_METHOD,
            reason=f"{self._key} has about {roughly(entries.max() / _MOVES)} tagged states",
            operations=starts.operations + np.where(too_large, np.inf, steps * (entries + _STEP)),
            building=starts.building + 2 * TRANSITION * entries,
            compiling=starts.compiling + _COMPILING,
            compiling_alone=starts.compiling_alone + _COMPILING,
            workspace_bytes=200 * (BATCH_ENTRIES + entries.max()),
            too_large=starts.too_large
            or f"{verb} for {self._key} a Markov chain with {size}; {advice}"
            * bool((too_large | doubtful).any()),
        )

    def solve(self, points: Points) -> Batch:
        if self._short_cut:
            batch, source = Batch(points.shape), self._short_cut.source
            if (lanes := self._in_program(batch, source, points, np.arange(points.shape[1]))).size:
                part = points.take(1, lanes)
                numbers = self._short_cut.at(self._problem.values_at(part))
                batch.replace(
                    1, lanes, absorption_times(self._problem, self._key, source, part, *numbers)
                )
            return batch
        batch, groups = self._source.groups(points)
        truncated = self._sensitivity * batch.metrics.pop(ERROR_ESTIMATE)
        for extents, members in groups.items():
            lanes = np.array(members)
            if self._problem.is_large(_HOST * len(lanes) / points.shape[1], _COMPILING / 5):
                with contextlib.suppress(TooLargeError):
                    whole = self._source.unsolved(
                        extents, self._problem.values_at(points.take(1, lanes))
                    )
                    lanes = self._in_program(batch, whole, points, lanes) if whole else lanes
            if not lanes.size:
                continue
            step = self._source.lanes_at_a_time(
                extents, self._problem.values_at(points.take(1, lanes))
            )
            for block in np.split(lanes, range(step, len(lanes), step)):
                batch.replace(1, block, self._block(extents, points.take(1, block)))
        batch.metrics[ERROR_ESTIMATE] = np.maximum(batch.metrics.get(ERROR_ESTIMATE, 0), truncated)
        return batch

    def _in_program(
        self, batch: Batch, source: Source, points: Points, lanes: np.ndarray
    ) -> np.ndarray:
        """Solve into `batch` what one program can of a large sweep, and give the lanes left."""
        problem = self._problem
        if problem.step is not None or not problem.is_large(_HOST, _COMPILING / 5):
            return lanes
        done, found = in_one_program(problem, source, points.take(1, lanes))
        batch.replace(1, lanes[done], found)
        return np.delete(lanes, done)

    def _block(self, extents: ChainShapes, points: Points) -> Batch:
        values = self._problem.values_at(points)
        batch = values.batch
        try:
            source, terms, flows, capped = self._source.prepare(extents, values)
        except TooLargeError as error:
            for lanes in error.parts:
                batch.replace(1, lanes, self._block(extents, points.take(1, lanes)))
            cause = Cause(Status.TOO_LARGE, f"{self._key} needs a Markov chain with {error}")
            if extents[0].level:
                cause = truncation.not_converged(f"{error} for {self._key}")
            batch.flag(np.full(points.shape, not error.parts), cause)
            return batch
        found = absorption_times(self._problem, self._key, source, points, terms, flows)
        batch.flag_like(found)
        errors = np.maximum(found.metrics.get(ERROR_ESTIMATE, 0), self._sensitivity * capped)
        batch.metrics = found.metrics | {ERROR_ESTIMATE: errors + np.zeros(points.shape)}
        batch.slopes = found.slopes
        return batch
