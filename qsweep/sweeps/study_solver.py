"""Solve a study at any points. Each combination of text parameters has a solver of its own."""

import functools
from collections.abc import Sequence

import numpy as np

from qsweep.model.metrics import (
    ERROR_ESTIMATE,
    INTERVALS,
    IS_APPROXIMATE,
    PASSAGE_METRICS,
    VARIABLES,
    reported_metrics,
)
from qsweep.model.schema import Study
from qsweep.model.submodels import closed_study, within_submodel
from qsweep.runtime.batch import Batch, Points, Status
from qsweep.solvers.interface import Estimate, Outline, Problem, Solver, combined
from qsweep.solvers.methods import APPROXIMATE, method_named
from qsweep.solvers.passages.solver import PassageSolver
from qsweep.solvers.planner import Attempt, Attempts
from qsweep.solvers.submodels.solver import SubmodelSolver
from qsweep.sweeps.problems import variants


def check(study: Study, outline: Outline) -> None:
    """Raise what is wrong with a study, short of choosing its methods."""
    list(variants(study, outline))
    for name in dict.fromkeys(each.submodel for each in study.stations.values() if each.submodel):
        with within_submodel(name):
            check(closed_study(study, name).study, outline._replace(texts={}, report={}))


class StudySolver:
    def __init__(self, study: Study, outline: Outline) -> None:
        self._variants: list[tuple[dict[str, str], Attempts]] = []
        self.delay_stations: set[str] = set()
        self.problems: list[Problem] = []
        # Why the answers are not exact whatever the method, if so.
        self.approximation = ""
        for texts, method, problem in variants(study, outline):
            attempts = Attempts(method, problem, functools.partial(_solver_for, study, texts))
            self._variants.append(({name: texts[name] for name in outline.texts}, attempts))
            self.problems.append(problem)
            self.delay_stations |= {each.name for each in problem.network.stations if each.is_delay}
            if isinstance(first := attempts.each[0].solver, SubmodelSolver):
                self.approximation = self.approximation or first.approximation
        if study.solver.step is not None and {"time", "quantile"} & outline.report.keys():
            self.approximation = "solver.step discretises time"
        tried = [each for _, attempts in self._variants for each in attempts.each]
        self.shared = frozenset.intersection(
            *(attempts.each[0].solver.shared for _, attempts in self._variants)
        )
        names = reported_metrics(study)
        inexact = [APPROXIMATE[each.method] for each in tried if each.method in APPROXIMATE]
        if any(each.has_intervals for each in inexact):
            names += tuple(each for each in INTERVALS if each.rpartition("_")[0] in names)
        names += (ERROR_ESTIMATE,) * any(each.solver.truncates for each in tried)
        names += (IS_APPROXIMATE,) * (0 < len(inexact) < len(tried))
        used = {"station", "job_class"}.union(*(VARIABLES[name].dimensions for name in names))
        every: dict[str, Sequence[str | float]] = {
            "station": list(study.stations),
            "other_station": list(study.stations),
            "job_class": list(study.classes),
            "passage": list(study.passages),
            **{dimension: list(values) for dimension, values in outline.report.items()},
        }
        self.labels = {dimension: each for dimension, each in every.items() if dimension in used}
        self.variables = {name: VARIABLES[name] for name in names}

    def estimate(self, points: Points, requests: int) -> Estimate:
        return combined([attempts.estimate(points, requests) for _, attempts in self._variants])

    def solve(self, points: Points) -> Batch:
        """Every variable, with NaN wherever the status is not `solved`."""
        if len(self._variants) == 1:
            return self._solve_in_turn(self._variants[0][1], points)
        batch = Batch(points.shape)
        for texts, attempts in self._variants:
            matches = np.ones(points.shape[1], bool)
            for name, value in texts.items():
                matches &= points.values[name][0] == value
            if (lanes := np.flatnonzero(matches)).size:
                batch.replace(1, lanes, self._solve_in_turn(attempts, points.take(1, lanes)))
        return batch

    def _solve_in_turn(self, attempts: Attempts, points: Points) -> Batch:
        batch = self._solve_with(attempts.each[0], points)
        for attempt in attempts.each[1:]:
            left = np.flatnonzero(np.isin(batch.status, (Status.TOO_LARGE, Status.NOT_CONVERGED)))
            if left.size:
                batch = batch.reshaped((1, batch.status.size))
                batch.methods = set() if left.size == batch.status.size else batch.methods
                batch.replace(1, left, self._solve_with(attempt, points.flattened().take(1, left)))
                batch = batch.reshaped(points.shape)
        return batch

    def _solve_with(self, attempt: Attempt, points: Points) -> Batch:
        batch, is_exact = attempt.solver.solve(points), attempt.method not in APPROXIMATE
        failed, found = batch.failed, batch.metrics
        if "useful_utilization" in self.variables and "utilization" in found:
            found.setdefault("useful_utilization", found["utilization"])
        neutral = {IS_APPROXIMATE: float(not is_exact), ERROR_ESTIMATE: 0.0 if is_exact else np.nan}
        batch.metrics = {}
        for name, variable in self.variables.items():
            values, metric = found.get(name), name.rpartition("_")[0]
            if values is None and name in INTERVALS and metric in found:
                values = found[metric] * (1.0 if is_exact else np.nan)
            if values is None:
                shape = (len(self.labels[each]) for each in variable.dimensions)
                values = np.full((*shape, *points.shape), neutral.get(name, variable.neutral))
            batch.metrics[name] = np.where(failed, np.nan, values) if failed.any() else values
        return batch


def _solver_for(study: Study, texts: dict[str, str], method: str, problem: Problem) -> Solver:
    if any(each.submodel for each in problem.network.stations):
        flat = functools.partial(_solver_for, study, texts, method)
        return SubmodelSolver(study, texts, problem, flat, StudySolver)
    make = method_named(method)
    timed = PASSAGE_METRICS.keys() & problem.metrics and method not in APPROXIMATE
    return PassageSolver(problem, method, make) if timed else make(problem)
