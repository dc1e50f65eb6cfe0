"""Solve a study at any points. Each combination of text parameters has a solver of its own."""

import functools
from collections.abc import Sequence

import numpy as np

from qsweep.model.metrics import ERROR_ESTIMATE, PASSAGE_METRICS, VARIABLES, reported_metrics
from qsweep.model.schema import Study
from qsweep.model.submodels import closed_study, within_submodel
from qsweep.solvers.batch import Batch, Points
from qsweep.solvers.hierarchy.solver import HierarchySolver
from qsweep.solvers.interface import Estimate, Outline, Problem, Solver, combined
from qsweep.solvers.methods import method_named
from qsweep.solvers.passages.solver import PassageSolver
from qsweep.solvers.variants import variants


def check(study: Study, outline: Outline) -> None:
    """Raise what is wrong with a study, short of choosing its methods."""
    list(variants(study, outline))
    for name in dict.fromkeys(each.submodel for each in study.stations.values() if each.submodel):
        with within_submodel(name):
            check(closed_study(study, name).study, outline._replace(texts={}, report={}))


class StudySolver:
    def __init__(self, study: Study, outline: Outline) -> None:
        self._solvers: list[tuple[dict[str, str], Solver]] = []
        self.delay_stations: set[str] = set()
        self.problems: list[Problem] = []
        # Why the answers are not exact, if so.
        self.approximation = ""
        for texts, method, problem in variants(study, outline):
            make = functools.partial(_solver_for, method)
            if any(each.submodel for each in problem.network.stations):
                hierarchy = HierarchySolver(study, texts, problem, make, StudySolver)
                self.approximation = self.approximation or hierarchy.approximation
                solver: Solver = hierarchy
            else:
                solver = make(problem)
            self._solvers.append(({name: texts[name] for name in outline.texts}, solver))
            self.problems.append(problem)
            self.delay_stations |= {each.name for each in problem.network.stations if each.is_delay}
        if study.solver.step is not None and {"time", "quantile"} & outline.report.keys():
            self.approximation = "solver.step discretises time"
        solvers = [solver for _, solver in self._solvers]
        self.shared = frozenset.intersection(*(solver.shared for solver in solvers))
        names = reported_metrics(study)
        if any(solver.truncates for solver in solvers):
            names += (ERROR_ESTIMATE,)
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
        return combined([solver.estimate(points, requests) for _, solver in self._solvers])

    def solve(self, points: Points) -> Batch:
        """Every variable, with NaN wherever the status is not `solved`."""
        if len(self._solvers) == 1:
            return self._solve_with(self._solvers[0][1], points)
        batch = Batch(points.shape)
        for texts, solver in self._solvers:
            matches = np.ones(points.shape[1], bool)
            for name, value in texts.items():
                matches &= points.values[name][0] == value
            if (lanes := np.flatnonzero(matches)).size:
                batch.replace(1, lanes, self._solve_with(solver, points.take(1, lanes)))
        return batch

    def _solve_with(self, solver: Solver, points: Points) -> Batch:
        batch = solver.solve(points)
        failed, found = batch.failed, batch.metrics
        if "useful_utilization" in self.variables and "utilization" in found:
            found["useful_utilization"] = found["utilization"] - found.get(
                "repeated_utilization", 0
            )
        batch.metrics = {}
        for name, variable in self.variables.items():
            values = found.get(name)
            if values is None:
                shape = (len(self.labels[each]) for each in variable.dimensions)
                values = np.full((*shape, *points.shape), variable.neutral)
            batch.metrics[name] = np.where(failed, np.nan, values) if failed.any() else values
        return batch


def _solver_for(method: str, problem: Problem) -> Solver:
    make = method_named(method)
    timed = PASSAGE_METRICS.keys() & problem.metrics
    return PassageSolver(problem, method, make) if timed else make(problem)
