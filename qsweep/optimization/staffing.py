"""Decisions that are made anew for each period of a timeline, such as a day's staff."""

import functools

import numpy as np

from qsweep.formats.studies import with_table_rows
from qsweep.model.errors import StudyError, unknown
from qsweep.model.metrics import CLOCK, Metric
from qsweep.model.resolve.timelines import AT, start_times
from qsweep.model.schema import ByPeriod, Interval, Study
from qsweep.optimization.continuous import Found, joined
from qsweep.optimization.evaluator import Designs, Evaluator
from qsweep.optimization.goal_metrics import GoalMetrics
from qsweep.optimization.solver import OptimizingSolver, goals_of
from qsweep.runtime.batch import Batch, Points
from qsweep.solvers.interface import Offer, Outline

PERIOD = "period"
MOST_PERIODS = 400


def by_period(study: Study) -> list[str]:
    assert study.optimize is not None
    return [name for name, each in study.optimize.over.items() if isinstance(each, ByPeriod)]


def with_periods(study: Study, swept: tuple[str, ...]) -> Study:
    """With a parameter and a decision for each period, in place of those `by_period`."""
    if not (names := by_period(study)):
        return study
    study, key = with_table_rows(study), f"optimize.over.{names[0]}"
    if study.timeline is None or AT not in dict(study.timeline.changes):  # type: ignore[arg-type]
        raise StudyError("the periods are those of timeline.changes; add it, with at", key)
    assert study.optimize is not None and isinstance(study.timeline.changes, dict)
    starts, changes = start_times(study, swept), dict(study.timeline.changes)
    if len(starts) > MOST_PERIODS:
        raise StudyError(f"the limit is {MOST_PERIODS} periods; make them longer", key)
    if len(starts) > len(changes[AT]):
        changes = {name: [0 if name == AT else name, *each] for name, each in changes.items()}
    parameters, over = dict(study.parameters), dict(study.optimize.over)
    for name in names:
        spec = over.pop(name)
        if name not in parameters:
            raise unknown("parameter", name, parameters, f"optimize.over.{name}")
        if name in swept:
            raise StudyError(f"{name!r} is swept already; keep one of the two", key)
        assert isinstance(spec, ByPeriod)
        changes[name] = own = [_in_period(name, at) for at in range(len(starts))]
        parameters |= dict.fromkeys(own, parameters[name])
        over |= dict.fromkeys(own, Interval(min=spec.min, max=spec.max, integer=True))
    return study.model_copy(
        update={
            "parameters": parameters,
            "timeline": study.timeline.model_copy(update={"changes": changes}),
            "optimize": study.optimize.model_copy(update={"over": over}),
        }
    )


def _in_period(name: str, at: int) -> str:
    return f"{name}__{at}"


class StaffingSolver(OptimizingSolver):
    """It takes for granted that more of a decision costs more, and helps the constraints."""

    def __init__(self, study: Study, outline: Outline, evaluated: Outline) -> None:
        self.by_period = by_period(study)
        super().__init__(with_periods(study, outline.swept), outline, evaluated)
        timeline = self._goal_solver.problems[0].network.timeline
        assert timeline is not None
        self._periods = len(timeline.starts)
        # [period, clock]: whether that time lies in it.
        self._holds = np.equal.outer(
            range(self._periods), list(map(timeline.epoch_at, timeline.clock))
        )
        self.labels[PERIOD] = list(timeline.starts)
        for name in self.by_period:
            for at in range(self._periods):
                del self.variables[_in_period(name, at)]
            self.variables[name] = Metric((PERIOD,), "decision, from the start of each period")

    def check(self) -> None:
        (objective, *others), goals = self.goals.objectives, self.goals
        if others or objective.names & goals.readings.keys() or not goals.readings:
            raise StudyError(
                f"minimise one cost, such as mean({self.by_period[0]}), "
                "and put metrics in subject_to",
                "optimize",
            )
        if len(self.decisions.names) > len(self.by_period) * self._periods:
            raise StudyError(
                "beside by_period no other decision is possible; sweep it", "optimize.over"
            )
        for at in np.flatnonzero(~self._holds.any(axis=1)).tolist():
            raise StudyError(
                f"no time lies in the period from {self.labels[PERIOD][at]:g}; add one",
                f"timeline.{CLOCK}",
            )

    def offer(self, points: Points, requests: int) -> Offer:
        found = self._one_design(points)
        search = np.full(points.shape, found.lane_operations * (30 + 4 * self._periods))
        reason = f"{found.reason}; optimised by bisection in all periods at once"
        return found._replace(reason=reason, operations=search, building=0 * search, too_large="")

    def solve(self, points: Points) -> Batch:
        evaluator = self._evaluator(points)
        found = joined([self._lowest(evaluator, owner) for owner in range(evaluator.count)])
        batch = self._report(evaluator, found, evaluator.functions(found.designs))
        for name in self.by_period:
            own = [batch.metrics.pop(_in_period(name, at)) for at in range(self._periods)]
            batch.metrics[name] = np.stack(own)
        return batch

    def _lowest(self, evaluator: Evaluator, owner: int) -> Found:
        """A design in which no period can do with one less."""

        def designs(picks: np.ndarray) -> Designs:
            return Designs(np.full(len(picks), owner), np.zeros((len(picks), 0)), picks)

        def judged(picks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found = evaluator(designs(picks))
            return found.cost, evaluator.violation(found), (found.slacks / found.sizes).sum(axis=1)

        def failing(picks: np.ndarray) -> np.ndarray:
            return self._failing(evaluator.points(designs(picks[None])))

        top = np.array(self.decisions.sizes) - 1
        low, picks = 0 * top, top
        while (low < picks).any():
            middle = (low + picks) // 2
            fails = failing(middle)
            low, picks = (
                np.where(fails, np.minimum(middle + 1, picks), low),
                np.where(fails, picks, middle),
            )
        # Each period was judged beside neighbours that have changed since. A queue that is left
        # over comes from the period before, and a wait may last into the next.
        while (picks < top).any() and judged(picks[None])[1][0] > 0:
            fails = failing(picks)
            stuck = fails & (picks == top)
            raised = (fails | np.roll(stuck, 1) | np.roll(stuck, -1)) & (picks < top)
            picks = picks + raised if raised.any() else (picks + top + 1) // 2
        cost, violation, _ = judged(picks[None])
        tried = np.flatnonzero(picks > 0)
        while violation[0] == 0 and tried.size:
            steps = np.eye(len(picks), dtype=int)[tried]
            costs, violations, room = judged(picks - steps)
            (able,) = np.nonzero((violations == 0) & (costs < cost))
            if not able.size:
                break
            # Of all that could each go lower, as many as can do so together.
            able = able[np.argsort(-room[able], kind="stable")]
            together = picks - steps[able].cumsum(axis=0)
            costs, violations, _ = judged(together)
            best = np.where(violations == 0, costs, np.inf).argmin()
            picks, cost = together[best], costs[best : best + 1]
            tried = tried[able][picks[tried[able]] > 0]
        return Found(designs(picks[None]), cost, violation, violation == 0, np.ones(1, bool))

    def _failing(self, point: Points) -> np.ndarray:
        """[decision]: whether a constraint fails in its period, if each time counted alone."""
        metrics = self._at_each_time
        known = metrics.parameters.evaluate(point.values) | metrics(point).metrics
        fails = np.zeros(self._holds.shape[1], bool)
        for each in metrics.goals.constraints:
            if each.larger.names & metrics.goals.readings.keys():
                fails |= ~np.ravel(each.larger(known) >= each.smaller(known))
        return np.tile((self._holds & fails).any(axis=1), len(self.by_period))

    @functools.cached_property
    def _at_each_time(self) -> GoalMetrics:
        goals = goals_of(self._study, self._outline.swept, self._outline.report[CLOCK])
        goals.readings = {name: each._replace(when=None) for name, each in goals.readings.items()}
        return self._metrics_of(self._study, goals)
