"""All that a worker needs to make the solver of a plan."""

from typing import NamedTuple

from qsweep.model.errors import StudyError
from qsweep.model.metrics import VARIABLES, reported_metrics
from qsweep.model.schema import Study
from qsweep.solvers.interface import Outline
from qsweep.solvers.sensitivities import SensitivitySolver, reporting_solver
from qsweep.solvers.study_solver import StudySolver
from qsweep.sweeps.optimization.decisions import Decisions
from qsweep.sweeps.optimization.solver import OptimizingSolver, goals_of, judged_study
from qsweep.sweeps.report_axes import outline_of
from qsweep.sweeps.space import Space

PlanSolver = StudySolver | SensitivitySolver | OptimizingSolver


class Recipe(NamedTuple):
    study: Study
    outline: Outline
    # For an optimisation, the outline of what its goals read.
    judged: Outline | None = None

    def solver(self) -> PlanSolver:
        if self.judged is None:
            return reporting_solver(self.study, self.outline)
        return OptimizingSolver(self.study, self.outline, self.judged)


def recipe_for(study: Study, space: Space, optimizes: bool) -> Recipe:
    if not optimizes:
        return Recipe(study, outline_of(study, space))
    if study.optimize is None:
        raise StudyError("this table is missing; add it, with minimize and over", "optimize")
    if study.report.times is None:
        # No grid of times can be fitted before the decisions are known.
        metrics = [
            name for name in reported_metrics(study) if "time" not in VARIABLES[name].dimensions
        ]
        report = study.report.model_copy(update={"metrics": metrics or ["status"]})
        study = study.model_copy(update={"report": report})
    goals = goals_of(study, (*space.swept, *Decisions(study, space.swept).names))
    try:
        judged = outline_of(judged_study(study, goals), space)
    except StudyError as error:
        raise StudyError(error.problem, "optimize") from None
    return Recipe(study, outline_of(study, space), judged)
