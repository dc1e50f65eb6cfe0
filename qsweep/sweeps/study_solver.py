"""Solve a study at any points. Each combination of text parameters has a planner of its own."""

from collections.abc import Sequence

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError, StudyError
from qsweep.model.metrics import (
    ERROR_ESTIMATE,
    INTERVALS,
    IS_APPROXIMATE,
    reported_metrics,
    variable_in,
)
from qsweep.model.schema import Study
from qsweep.runtime.batch import Batch, Points
from qsweep.solvers.interface import Offer, Outline, Problem, side_by_side
from qsweep.solvers.planner import Planner, approximation_advice, completed
from qsweep.sweeps.problems import problems_of


class StudySolver:
    def __init__(self, study: Study, outline: Outline) -> None:
        self._texts, self.problems = zip(*problems_of(study, outline), strict=True)
        self._planners = planners = [_planner(each) for each in self.problems]
        self.shared = frozenset.intersection(*(each.shared for each in planners))
        stations = (each for problem in self.problems for each in problem.network.stations)
        self.delay_stations = {each.name for each in stations if each.is_delay}
        # Why the answers are not exact whatever the method, if so.
        self.approximation = next((each.caveat for each in planners if each.caveat), "")
        if study.solver.step is not None and {"time", "quantile"} & outline.report.keys():
            self.approximation = "solver.step discretises time"

        names = reported_metrics(study)
        offered = {name for each in planners for name in each.variables}
        names += tuple(
            each for each in INTERVALS if each in offered and each.rpartition("_")[0] in names
        )
        names += (ERROR_ESTIMATE,) * any(each.truncates for each in planners)
        is_mixed = any(each.may_be_exact for each in planners) and any(
            each.approximations for each in planners
        )
        names += (IS_APPROXIMATE,) * is_mixed
        self.variables = {name: variable_in(name, study.timeline is not None) for name in names}
        used = {"station", "job_class"}.union(
            *(each.dimensions for each in self.variables.values())
        )
        every: dict[str, Sequence[str | float]] = {
            "station": list(study.stations),
            "other_station": list(study.stations),
            "job_class": list(study.classes),
            "passage": list(study.passages),
            "resource": list(study.pools),
            **{dimension: list(values) for dimension, values in outline.report.items()},
        }
        self.labels = {dimension: each for dimension, each in every.items() if dimension in used}

    def offer(self, points: Points, requests: int) -> Offer:
        offers = [each.offer(points, requests) for each in self._planners]
        for at, (offer, problem) in enumerate(zip(offers, self.problems, strict=True)):
            if offer.too_large:
                offers[at] = offer._replace(
                    too_large=offer.too_large + approximation_advice(problem, points)
                )
        unused = set.intersection(*(set(dict(each.declined)) for each in offers))
        return side_by_side(offers)._replace(
            declined=tuple(line for line in offers[0].declined if line[0] in unused)
        )

    def solve(self, points: Points) -> Batch:
        """Every variable, with NaN wherever the status is not `solved`."""
        if len(self._planners) == 1:
            return self._solve(0, points)
        batch = Batch(points.shape)
        for at, texts in enumerate(self._texts):
            matches = np.ones(points.shape[1], bool)
            for name, value in texts.items():
                matches &= points.values[name][0] == value
            if (lanes := np.flatnonzero(matches)).size:
                batch.replace(1, lanes, self._solve(at, points.take(1, lanes)))
        return batch

    def traced(self, points: Points) -> Batch:
        """As `Solver.traced`."""
        batch = completed(self._planners[0].traced(points), self.problems[0], self.variables)
        batch.metrics = {
            name: xp.where(batch.failed, np.nan, each) for name, each in batch.metrics.items()
        }
        return batch

    def _solve(self, at: int, points: Points) -> Batch:
        problem = self.problems[at]
        batch = completed(self._planners[at].solve(points), problem, self.variables)
        if (failed := batch.failed).any():
            batch.metrics = {
                name: np.where(failed, np.nan, each) for name, each in batch.metrics.items()
            }
            if batch.is_given_up.any():
                batch.advise(approximation_advice(problem, problem.outline.sample))
        return batch


def _planner(problem: Problem) -> Planner:
    try:
        return Planner(problem)
    except DeclinedError as error:
        advice = approximation_advice(problem, problem.outline.sample) * (problem.method == "auto")
        raise StudyError(error.problem + advice, error.key, error.file) from None
