"""Solve a study at any points. Each combination of text parameters has a solver of its own."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.metrics import ERROR_ESTIMATE, PASSAGE_METRICS, VARIABLES, reported_metrics
from qsweep.model.parameters import Parameters, text
from qsweep.model.quantities import Domain
from qsweep.model.resolve import resolve
from qsweep.model.schema import Study
from qsweep.solvers.batch import Batch, Points
from qsweep.solvers.interface import Estimate, Problem, ReportAxes, Solver, combined
from qsweep.solvers.methods import method_named
from qsweep.solvers.passages.legs import legs_of
from qsweep.solvers.passages.solver import PassageSolver

MOST_VARIANTS = 1000

Texts = Mapping[str, Sequence[str]]


def variants(
    study: Study, swept: Collection[str], texts: Texts, report: ReportAxes
) -> Iterator[tuple[tuple[str, ...], str, Problem]]:
    """For each combination of `texts`: the combination, its method and its problem."""
    if (count := math.prod(map(len, texts.values()))) > MOST_VARIANTS:
        raise StudyError(
            f"the text parameters have {count:,} combinations and the limit is "
            f"{MOST_VARIANTS:,}; split the sweep",
            "sweep",
        )
    parameters = Parameters(study)
    metrics = reported_metrics(study)
    tolerance = parameters.fixed(study.solver.tolerance, "solver.tolerance", Domain.POSITIVE, swept)
    if not 1e-14 <= tolerance < 1:
        raise StudyError("give a relative error of 1e-14 or more, below 1", "solver.tolerance")
    step = None
    if study.solver.step is not None:
        if not study.passages:
            raise StudyError("it applies to passages; add one, or remove it", "solver.step")
        step = parameters.fixed(study.solver.step, "solver.step", Domain.POSITIVE, swept)
    for combination in itertools.product(*texts.values()):
        chosen = parameters.texts | dict(zip(texts, combination, strict=True))
        method = text(study.solver.method, chosen)
        method_named(method)
        network = resolve(study, chosen)
        legs_of(network)
        yield (
            combination,
            method,
            Problem(network, parameters, frozenset(swept), metrics, tolerance, report, step),
        )


class StudySolver:
    def __init__(
        self, study: Study, swept: Collection[str], texts: Texts, report: ReportAxes
    ) -> None:
        """`texts` lists the values that each swept text parameter takes."""
        self._texts = tuple(texts)
        self._solvers: dict[tuple[str, ...], Solver] = {}
        self.delay_stations: set[str] = set()
        for combination, method, problem in variants(study, swept, texts, report):
            make = method_named(method)
            timed = PASSAGE_METRICS.keys() & problem.metrics
            self._solvers[combination] = (
                PassageSolver(problem, method, make) if timed else make(problem)
            )
            self.delay_stations |= {each.name for each in problem.network.stations if each.is_delay}
        solvers = self._solvers.values()
        self.shared = frozenset.intersection(*(solver.shared for solver in solvers))
        names = reported_metrics(study)
        self.labels: dict[str, Sequence[str | float]] = {
            "station": list(study.stations),
            "job_class": list(study.classes),
        }
        if PASSAGE_METRICS.keys() & names:
            self.labels |= {"passage": list(study.passages)}
        self.labels |= {dimension: list(values) for dimension, values in report.items()}
        self.is_exact = study.solver.step is None or not {"time", "quantile"} & report.keys()
        if any(solver.truncates for solver in solvers):
            names += (ERROR_ESTIMATE,)
        # The shape of each variable at one point.
        self.variables = {
            name: tuple(len(self.labels[each]) for each in VARIABLES[name].dimensions)
            for name in names
        }

    def estimate(self, points: Points, requests: int) -> Estimate:
        return combined([solver.estimate(points, requests) for solver in self._solvers.values()])

    def solve(self, points: Points) -> Batch:
        """Every variable, with NaN wherever the status is not `solved`."""
        if len(self._solvers) == 1:
            batch = self._solve_with(next(iter(self._solvers.values())), points)
        else:
            batch = Batch(points.shape)
            for combination, solver in self._solvers.items():
                matches = np.ones(points.shape[1], bool)
                for name, value in zip(self._texts, combination, strict=True):
                    matches &= points.values[name][0] == value
                if (lanes := np.flatnonzero(matches)).size:
                    batch.replace(1, lanes, self._solve_with(solver, points.take(1, lanes)))
        return batch

    def _solve_with(self, solver: Solver, points: Points) -> Batch:
        batch = solver.solve(points)
        failed = batch.failed
        for name, shape in self.variables.items():
            values = batch.metrics.get(name)
            if values is None:
                values = np.full((*shape, *points.shape), VARIABLES[name].neutral)
            batch.metrics[name] = np.where(failed, np.nan, values) if failed.any() else values
        return batch
