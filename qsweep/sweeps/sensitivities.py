"""Report the derivatives of a study's metrics beside them."""

import numpy as np

from qsweep.model.errors import StudyError, unknown
from qsweep.model.metrics import DERIVATIVES, OPTIMALITY_GAP
from qsweep.model.network import quantities_in
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Domain
from qsweep.model.schema import Study
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.derivatives import with_one_sided_slopes
from qsweep.solvers.interface import Offer, Outline
from qsweep.sweeps.study_solver import StudySolver

_KEY = "report.sensitivities"


class SensitivitySolver:
    shared: frozenset[str] = frozenset()

    def __init__(self, study: Study, outline: Outline) -> None:
        self._names = names = list(dict.fromkeys(study.report.sensitivities or ()))
        self._parameters = Parameters(study)
        for name in (each for each in names if each not in self._parameters.numbers):
            raise unknown("numeric parameter", name, sorted(self._parameters.numbers), _KEY)
        swept = tuple(dict.fromkeys((*outline.swept, *names)))
        self._solver = solver = StudySolver(
            study, outline._replace(swept=swept, differentiates=True)
        )
        for problem in solver.problems:
            for each in quantities_in(problem.network):
                if each.domain in (Domain.WHOLE, Domain.COUNT) and each.expression.tree in names:
                    raise StudyError(
                        f"{each.key} is a whole number, and has no derivative; sweep it instead",
                        _KEY,
                    )
        self.approximation, self.delay_stations = solver.approximation, solver.delay_stations
        self.labels = solver.labels | {"parameter": names}
        self._metrics = [
            name
            for name in solver.variables
            if f"{name}_elasticity" in DERIVATIVES and name != OPTIMALITY_GAP
        ]
        derived = (
            f"{name}_{kind}" for name in self._metrics for kind in ("sensitivity", "elasticity")
        )
        self.variables = solver.variables | {name: DERIVATIVES[name] for name in derived}

    def offer(self, points: Points, requests: int) -> Offer:
        found, times = self._solver.offer(self._filled(points), requests), 1 + 2 * len(self._names)
        return found._replace(
            operations=times * found.operations,
            compiling=3 * found.compiling,
            lane_bytes=times * found.lane_bytes,
            workspace_bytes=times * found.workspace_bytes,
        )

    def solve(self, points: Points) -> Batch:
        batch = with_one_sided_slopes(self._solve, self._parameters, points, self._names)
        known = self._filled(points).values
        at = np.stack([np.broadcast_to(known[name], points.shape) for name in self._names])
        for name in self._metrics:
            slope, value = (
                np.moveaxis(batch.slopes[name], 0, -3),
                batch.metrics[name][..., None, :, :],
            )
            batch.metrics[f"{name}_sensitivity"] = slope
            batch.metrics[f"{name}_elasticity"] = (
                slope * np.where(np.isinf(slope), np.nan, at) / np.where(value != 0, value, np.nan)
            )
        batch.slopes = {}
        return batch

    def _solve(self, points: Points) -> Batch:
        return self._solver.solve(self._filled(points))

    def _filled(self, points: Points) -> Points:
        known = self._parameters.evaluate(points.values)
        columns = {name: np.atleast_2d(known[name]) for name in self._names}
        return points.with_values(columns)


def reporting_solver(study: Study, outline: Outline) -> StudySolver | SensitivitySolver:
    return (SensitivitySolver if study.report.sensitivities else StudySolver)(study, outline)
