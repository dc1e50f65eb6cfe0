"""Find stable designs where sampling finds none: balance a lighter load, then raise it."""

import numpy as np

from qsweep.model.goals import Goals
from qsweep.model.parameters import Parameters
from qsweep.model.schema import Report, Study
from qsweep.optimization.continuous import Descent
from qsweep.optimization.decisions import Decisions
from qsweep.optimization.evaluator import Designs, Evaluator
from qsweep.optimization.goal_metrics import GoalMetrics
from qsweep.solvers.interface import Outline
from qsweep.sweeps.study_solver import StudySolver

_LOAD = "_share_of_load"
_MOST_ROUNDS = 20
# The ways to close the gap to the full load that each round tries.
_STRIDES = np.append(np.linspace(1, 0.125, 8), 0.5 ** np.arange(4, 12))


class Stabiliser:
    def __init__(self, study: Study, outline: Outline, decisions: Decisions) -> None:
        classes = {
            name: each.model_copy(update={"arrival_rate": f"({each.arrival_rate}) * {_LOAD}"})
            if each.arrival_rate is not None
            else each
            for name, each in study.classes.items()
        }
        changes = {
            "parameters": study.parameters | {_LOAD: 1},
            "classes": classes,
            "report": Report(metrics=["queue_length"]),
        }
        lighter = study.model_copy(update=changes)
        solver = StudySolver(lighter, outline._replace(swept=(*outline.swept, _LOAD), report={}))
        jobs = (
            "log("
            + " + ".join(f"queue_length({at})" for at in map(str, range(len(study.stations))))
            + ")"
        )
        solver.labels = dict(solver.labels, station=list(map(str, range(len(study.stations)))))
        goals = Goals({"minimize": jobs}, solver.labels, (), lambda *_: 0)
        self._parts = GoalMetrics(goals, Parameters(lighter), lambda _: solver), decisions

    def __call__(self, evaluator: Evaluator, designs: Designs) -> Designs:
        count = len(designs.owners)
        given = {name: each[designs.owners] for name, each in evaluator.given.items()}
        units = np.tile(evaluator.decisions.spread(1), (count, 1))
        loads, active = np.zeros(count), np.arange(count)

        def at(chosen: np.ndarray, shares: np.ndarray) -> tuple[Evaluator, Designs]:
            values = {name: each[chosen] for name, each in given.items()} | {_LOAD: shares}
            own = Designs(np.arange(len(chosen)), units[chosen], designs.picks[chosen])
            return Evaluator(*self._parts, values, len(chosen)), own

        for _ in range(_MOST_ROUNDS):
            tried = loads[active, None] + (1 - loads[active, None]) * _STRIDES
            lighter, own = at(active.repeat(len(_STRIDES)), tried.ravel())
            stable = np.isfinite(lighter(own).cost).reshape(tried.shape)
            loads[active] = np.where(stable, tried, loads[active, None]).max(axis=1)
            if not (active := active[stable.any(axis=1) & ~stable[:, 0]]).size:
                break
            units[active] = Descent(1, 1e-6).descend(*at(active, loads[active])).designs.units
        return designs._replace(units=units)
