"""An optimisation in the shape of a solver, to be chunked, stored and spread like a sweep."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from qsweep.formats.studies import with_table_rows
from qsweep.model.goals import Goals
from qsweep.model.metrics import CLOCK, ERROR_ESTIMATE, REPORT_KEYS, Metric
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Domain
from qsweep.model.schema import Report, Study
from qsweep.model.spans import span_of
from qsweep.optimization.continuous import Descent, Found
from qsweep.optimization.decisions import EXHAUSTIVE, Decisions
from qsweep.optimization.discrete import Search
from qsweep.optimization.evaluator import Designs, Evaluator, Functions
from qsweep.optimization.fronts import fronts
from qsweep.optimization.goal_metrics import GoalMetrics
from qsweep.optimization.slack import SLACK
from qsweep.optimization.stability import Stabiliser
from qsweep.optimization.structure import Monotony, is_separable, monotony
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.solvers.interface import Offer, Outline, ReportAxes
from qsweep.solvers.planner import caveat_of
from qsweep.sweeps.sensitivities import reporting_solver
from qsweep.sweeps.study_solver import StudySolver

PROVEN = "proven"
_BINDS = 1e-6
# A few seconds, and what the host does for each design besides.
_PROOF_OPERATIONS, _DESIGN_OPERATIONS = 1e10, 3000
_TYPICAL_EVALUATIONS = 100
_UNDEFINED = Cause(
    Status.INVALID, "the objective or a constraint is undefined for every design tried"
)


def goals_of(study: Study, varying: tuple[str, ...], clock: Sequence[float] = ()) -> Goals:
    assert study.optimize is not None
    parameters, stations = Parameters(study), list(study.stations)
    names: dict[str, Sequence[Any]] = {
        "station": stations,
        "other_station": stations,
        "job_class": list(study.classes),
        "passage": list(study.passages),
        "resource": list(study.pools),
        CLOCK: clock,
    }

    number = functools.partial(parameters.label, swept=varying)
    span = span_of(with_table_rows(study), varying, clock[-1]) if clock else None
    return Goals(dict(study.optimize), names, parameters.numbers, number, "optimize.", span)


def goal_study(study: Study, goals: Goals) -> Study:
    """The study that reports just what the goals read."""
    axes = goals.report()
    listed = {REPORT_KEYS[name]: list(each) for name, each in axes.items() if name in REPORT_KEYS}
    metrics = sorted({each.metric for each in goals.readings.values()}) or ["queue_length"]
    fields = listed | {"metrics": metrics, "jobs": max(axes["jobs"]) if "jobs" in axes else None}
    return study.model_copy(update={"report": Report.model_validate(fields)})


def widened(outline: Outline, decisions: Decisions, needs_slopes: bool) -> Outline:
    """The decisions vary too."""
    return outline._replace(
        swept=(*outline.swept, *decisions.names),
        texts={**outline.texts, **decisions.texts},
        size=1,
        differentiates=needs_slopes and bool(decisions.continuous),
    )


class OptimizingSolver:
    shared: frozenset[str] = frozenset()
    needs_slopes: ClassVar[bool] = True

    def __init__(self, study: Study, outline: Outline, evaluated: Outline) -> None:
        """`outline` is for what is reported at the optimum, `evaluated` for what the goals read."""
        assert study.optimize is not None
        self._study, self._size = study, outline.size
        self.decisions = decisions = Decisions(study, outline.swept)
        self._outline = outline = widened(outline, decisions, self.needs_slopes)
        self.goals = goals = goals_of(study, outline.swept, outline.report.get(CLOCK, ()))
        self._parameters = Parameters(study)
        self._final = final = reporting_solver(study, outline)
        self._evaluated = widened(evaluated, decisions, self.needs_slopes)
        self._metrics = self._metrics_of(study)
        self._goal_solver = self._metrics.solver
        self.approximation, self.delay_stations = final.approximation, final.delay_stations

        starts, front = (
            int(
                self._parameters.fixed(
                    getattr(study.optimize, key), f"optimize.{key}", Domain.COUNT, outline.swept
                )
            )
            for key in ("starts", "front")
        )
        tolerance = self._goal_solver.problems[0].tolerance
        accuracy = tolerance / 100 if ERROR_ESTIMATE in self._goal_solver.variables else 1e-12
        is_open = any(each.population is None for each in study.classes.values())
        self._descent = Descent(starts, accuracy, self._stabilise if is_open else None)
        self._front = front if goals.objectives[1:] else 0

        self.labels = dict(final.labels)
        self.variables: dict[str, Metric] = {}
        own = {"objective": Metric(("goal",) * bool(self._front), "; ".join(goals.texts))}
        own |= {
            name: Metric((), "decision", choices=tuple(decisions.texts.get(name, ())))
            for name in decisions.names
        }
        own["converged"] = Metric((), "1 if the search ended at an optimum, else 0")
        # A study that already has a parameter of this name keeps it.
        self._reports_proof = PROVEN not in outline.swept
        if self._reports_proof:
            own[PROVEN] = Metric((), "1 if no other design is better, 0 if this is the best found")
        if goals.constraints:
            self.labels["constraint"] = [each.text for each in goals.constraints]
            own["slack"] = Metric(
                ("constraint",), "by how much the constraint holds; negative if it fails"
            )
            own["binding"] = Metric(
                ("constraint",), "1 if the constraint holds with no slack, else 0"
            )
        if self._front:
            self.labels |= {"front": list(range(front)), "goal": goals.texts}
        for name, each in (own | final.variables).items():
            self.variables[name] = each._replace(
                dimensions=("front",) * bool(self._front) + each.dimensions
            )

    def check(self) -> None:
        """Refuse the goals that this kind of search cannot reach."""

    def simulates(self, points: Points) -> bool:
        return "simulation" in self._one_design(points).method

    def _metrics_of(self, study: Study, goals: Goals | None = None) -> GoalMetrics:
        evaluated, reporting = self._evaluated, goal_study(study, self.goals)

        def solver_for(more: ReportAxes) -> StudySolver:
            axes = {
                name: tuple(sorted({*each, *more.get(name, ())}))
                for name, each in evaluated.report.items()
            }
            return StudySolver(reporting, evaluated._replace(report=axes))

        return GoalMetrics(goals or self.goals, self._parameters, solver_for)

    def offer(self, points: Points, requests: int) -> Offer:
        decisions, found = self.decisions, self._one_design(points)
        runs = min(decisions.combinations, EXHAUSTIVE[bool(decisions.continuous)]) * max(
            self._front, 1
        )
        runs *= _TYPICAL_EVALUATIONS * self._descent.starts if decisions.continuous else 1
        ways = ["sequential quadratic programming"] * bool(decisions.continuous)
        ways += [("every combination" if decisions.is_exhaustive else "a search")] * bool(
            decisions.sizes
        )
        return found._replace(
            reason=f"{found.reason}; optimised by {' and '.join(ways)}",
            operations=found.operations * runs,
            compiling=found.compiling * (4 if decisions.continuous else 1),
            # Many points share the host's work in each round of a search.
            fewest_lanes=int(1e10 / (found.lane_operations * runs)),
            lane_bytes=min(found.lane_bytes, 1000) * runs / 10,
        )

    def _one_design(self, points: Points) -> Offer:
        count, decisions = points.shape[1], self.decisions
        picks = np.random.default_rng(0).integers(
            decisions.sizes or 1, size=(max(count, 2), len(decisions.sizes))
        )
        picks[0], picks[-1] = 0, np.array(decisions.sizes) - 1
        designs = Designs(np.arange(len(picks)) % count, decisions.spread(len(picks)), picks)
        return self._goal_solver.offer(self._evaluator(points).points(designs), 1)

    @functools.cached_property
    def _search(self) -> Search:
        problems, names = self._goal_solver.problems, list(self.decisions.discrete)
        if self.decisions.is_exhaustive or self.decisions.continuous or self._study.timeline:
            return Search(self._descent, False, Monotony(frozenset(), {}), 0)
        operations = self._one_design(Points({}, (1, 1))).lane_operations + _DESIGN_OPERATIONS
        return Search(
            self._descent,
            not self.decisions.texts
            and all(is_separable(each, self.goals, names) for each in problems),
            monotony(problems, self.goals, names),
            max(_PROOF_OPERATIONS / operations, EXHAUSTIVE[0]),
        )

    def solve(self, points: Points) -> Batch:
        evaluator, count = self._evaluator(points), points.shape[1]
        if not self._front:
            return self._report(evaluator, self._search.best(evaluator))
        found, places = fronts(evaluator, self._search, self._front)
        flat, batch, owners = (
            self._report(evaluator, found),
            Batch(points.shape),
            found.designs.owners,
        )
        batch.methods = flat.methods
        for cause in flat.failures():
            batch.flag(np.isin(np.arange(count), owners[flat.has(cause)[0]]), cause)
        for name, values in flat.metrics.items():
            batch.metrics[name] = whole = np.full((self._front, *values.shape[:-1], count), np.nan)
            whole[places, ..., owners] = np.moveaxis(values, -1, 0)
        return batch

    def _evaluator(self, points: Points, metrics: GoalMetrics | None = None) -> Evaluator:
        count = points.shape[1]
        given = {name: np.broadcast_to(each[0], count) for name, each in points.values.items()}
        return Evaluator(metrics or self._metrics, self.decisions, given, count)

    def _stabilise(self, evaluator: Evaluator, designs: Designs) -> Designs:
        return self._stabiliser(evaluator, designs)

    @functools.cached_property
    def _stabiliser(self) -> Stabiliser:
        return Stabiliser(self._study, self._outline, self.decisions)

    def _chosen(self, designs: Designs) -> dict[str, np.ndarray]:
        """A text is its position among the choices."""
        return self.decisions.values(designs.units, designs.picks) | {
            name: designs.picks[:, list(self.decisions.discrete).index(name)]
            for name in self.decisions.texts
        }

    def _report(
        self, evaluator: Evaluator, found: Found, functions: Functions | None = None
    ) -> Batch:
        designs, constraints = found.designs, self.goals.constraints
        batch = self._final.solve(evaluator.points(designs))
        functions = functions or evaluator.functions(designs)
        objectives, larger, smaller = (each[..., 0] for each in functions[:3])
        batch.flag(np.isinf(found.violation), _UNDEFINED)
        slack, sizes = larger - smaller, np.maximum(functions.sizes, 1e-300)
        slack = np.where(evaluator.equalities, -np.abs(slack), slack)
        for lane in np.flatnonzero((found.violation > 0) & ~batch.failed[0]):
            worst = int((slack[lane] / sizes[lane]).argmin())
            amount = f" by {-slack[lane, worst]:.4g}" if self._size == 1 else ""
            message = f"the nearest design fails {constraints[worst].text!r}{amount}"
            batch.flag(np.arange(len(slack)) == lane, Cause(Status.INFEASIBLE, message))

        signed = signed = (objectives * self.goals.signs).T
        own = self._chosen(designs) | {
            "objective": signed if self._front else signed[0],
            "converged": found.converged,
        }
        if self._reports_proof:
            is_exact = not (
                self.decisions.continuous or self.approximation or caveat_of(batch.methods)
            )
            own[PROVEN] = found.converged & ~found.is_open & is_exact
        if constraints:
            own["binding"] = (np.abs(slack) <= _BINDS * sizes).T
        metrics = batch.metrics | {name: values[..., None, :] for name, values in own.items()}
        batch.metrics = {
            name: np.where(batch.failed, np.nan, each) for name, each in metrics.items()
        }
        if constraints:
            batch.metrics["slack"] = np.where(np.abs(slack) <= SLACK * sizes, 0, slack).T[:, None]
        return batch
