"""All that a worker needs to make the solver of an optimisation."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from qsweep.model.errors import StudyError
from qsweep.model.metrics import CLOCK, VARIABLES, reported_metrics
from qsweep.model.schema import Study
from qsweep.optimization.decisions import Decisions
from qsweep.optimization.sampled import SampledSolver
from qsweep.optimization.solver import OptimizingSolver, goal_study, goals_of
from qsweep.optimization.staffing import StaffingSolver, by_period, with_periods
from qsweep.solvers.interface import Outline
from qsweep.sweeps.recipe import Recipe
from qsweep.sweeps.report_axes import outline_of
from qsweep.sweeps.space import Space


@dataclass(frozen=True)
class OptimizingRecipe(Recipe):
    evaluated: Outline  # of what the goals read
    search: type[OptimizingSolver] = OptimizingSolver
    optimizes: ClassVar[bool] = True

    def solver(self) -> OptimizingSolver:
        return self.search(self.study, self.outline, self.evaluated)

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
        whole = with_periods(study, tuple(space.swept))
        outline, chosen = outline_of(study, space), Decisions(whole, space.swept).names
        goals = goals_of(whole, (*space.swept, *chosen), outline.report.get(CLOCK, ()))
        try:
            evaluated = outline_of(goal_study(study, goals), space)
        except StudyError as error:
            raise StudyError(error.problem, "optimize") from None
        recipe = cls(study, outline, evaluated)
        if by_period(study):
            recipe = replace(recipe, search=StaffingSolver)
            recipe.solver().check()
        elif not goals.objectives[1:] and (
            study.solver.approximate or study.solver.method != "auto"
        ):
            sampled = replace(recipe, search=SampledSolver)
            if (solver := sampled.solver()).simulates(recipe.outline.sample):
                solver.check()
                return sampled
        return recipe
