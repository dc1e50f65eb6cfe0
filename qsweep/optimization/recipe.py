"""All that a worker needs to make the solver of an optimisation."""

from dataclasses import dataclass
from typing import ClassVar, Self

from qsweep.model.errors import StudyError
from qsweep.model.metrics import VARIABLES, reported_metrics
from qsweep.model.schema import Study
from qsweep.optimization.decisions import Decisions
from qsweep.optimization.solver import OptimizingSolver, goal_study, goals_of
from qsweep.solvers.interface import Outline
from qsweep.sweeps.recipe import Recipe
from qsweep.sweeps.report_axes import outline_of
from qsweep.sweeps.space import Space


@dataclass(frozen=True)
class OptimizingRecipe(Recipe):
    evaluated: Outline  # of what the goals read
    optimizes: ClassVar[bool] = True

    def solver(self) -> OptimizingSolver:
        return OptimizingSolver(self.study, self.outline, self.evaluated)

    @classmethod
    def of(cls, study: Study, space: Space) -> Self:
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
            evaluated = outline_of(goal_study(study, goals), space)
        except StudyError as error:
            raise StudyError(error.problem, "optimize") from None
        return cls(study, outline_of(study, space), evaluated)
