"""Optimise what only simulation can answer: race the designs, and confirm on fresh seeds."""

import functools

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.metrics import Metric
from qsweep.model.schema import Study
from qsweep.optimization.continuous import Found
from qsweep.optimization.evaluator import Designs, Functions
from qsweep.optimization.goal_metrics import GoalMetrics
from qsweep.optimization.paired import mean_and_margin, seed_of
from qsweep.optimization.racing import BUDGET, Race, Survivors
from qsweep.optimization.slack import SLACK
from qsweep.optimization.solver import OptimizingSolver
from qsweep.runtime.batch import Batch, Points
from qsweep.solvers.interface import EVENT_OPERATIONS, Offer, Outline
from qsweep.sweeps.space import simulated

RIVAL = "rival"
_RIVALS, _FRESH_SEEDS = 5, 8
_FIRST_FRESH = 1000


class SampledSolver(OptimizingSolver):
    needs_slopes = False

    def __init__(self, study: Study, outline: Outline, evaluated: Outline) -> None:
        super().__init__(study, outline, evaluated)
        self._sampling = self._goal_solver.problems[0].sampling
        self._runs_of = functools.lru_cache(256)(self._fixed_runs)
        self.labels[RIVAL] = list(range(_RIVALS))
        self.variables |= {
            "objective_lower": Metric((), "the lower end of the objective's interval"),
            "objective_upper": Metric((), "the upper end of the objective's interval"),
        }
        for name in ("objective", *self.decisions.names):
            self.variables[f"{RIVAL}_{name}"] = self.variables[name]._replace(
                dimensions=(RIVAL,), description="of the designs that cannot be told from the best"
            )

    def check(self) -> None:
        for each in self.goals.constraints:
            if each.is_equality and each.larger.names & {
                *self.goals.readings,
                *self.decisions.continuous,
            }:
                raise StudyError(
                    f"a search by simulation cannot hit {each.text!r}; write <= or >=",
                    "optimize.subject_to",
                )

    def offer(self, points: Points, requests: int) -> Offer:
        found = self._one_design(points)
        search = np.full(points.shape, EVENT_OPERATIONS * BUDGET * self._sampling.events / 3)
        return found._replace(
            reason="designs race on common random numbers, and the winner runs on fresh ones",
            operations=search + found.lane_operations,
            building=0 * search,
        )

    def solve(self, points: Points) -> Batch:
        evaluator, batch = self._evaluator(points), Batch(points.shape)
        for owner in range(evaluator.count):
            race = Race(evaluator, owner, functools.partial(self._run, points), self._sampling)
            batch.replace(1, np.array([owner]), self._confirmed(points, race.survivors()))
        return batch

    def _fixed_runs(self, events: int, number: int) -> GoalMetrics:
        seed = seed_of(self._sampling.seed, number)
        return self._metrics_of(simulated(self._study, precision=0, events=events, seed=seed))

    def _functions(self, points: Points, designs: Designs, events: int, seed: int) -> Functions:
        return self._evaluator(points, self._runs_of(events, seed)).functions(designs)

    def _run(self, points: Points, designs: Designs, events: int, seed: int) -> np.ndarray:
        return _scores(self._functions(points, designs, events, seed))

    def _confirmed(self, points: Points, survivors: Survivors) -> Batch:
        """The runs that chose the winner flatter it, so none of them is reported."""
        designs = survivors.designs.take(np.arange(len(survivors.designs.owners))[: 1 + _RIVALS])
        runs = [
            self._functions(points, designs, survivors.events, _FIRST_FRESH + seed)
            for seed in range(_FRESH_SEEDS)
        ]
        scores, confidence = np.array(list(map(_scores, runs))), self._sampling.confidence
        means, margins = mean_and_margin(scores, confidence)
        behind, margin = mean_and_margin(scores[..., 0] - scores[:, :1, 0], confidence)
        shortfall = -(means + margins)[:, 1:].min(axis=1, initial=0)
        shortfall[~np.isfinite(means).all(axis=1)] = np.inf
        is_confirmed = survivors.is_decided and (means[0, 1:] >= 0).all()
        found = Found(
            designs, means[:, 0], shortfall, np.full(len(means), is_confirmed), behind < 0
        )
        parts = [mean_and_margin(np.array(each), confidence)[0] for each in zip(*runs, strict=True)]
        winner = found.take(np.zeros(1, int))
        batch = self._report(
            self._evaluator(points), winner, Functions._make(each[:1] for each in parts)
        )

        sign, objective = self.goals.signs[0], batch.metrics["objective"]
        batch.metrics["objective_lower"] = objective - margins[0, 0]
        batch.metrics["objective_upper"] = objective + margins[0, 0]
        if "binding" in batch.metrics:
            batch.metrics["binding"] = (
                np.fmax(batch.metrics["binding"], (abs(means) < margins)[0, 1:, None, None])
                + 0 * objective
            )
        rivals = np.flatnonzero((behind <= margin) & (shortfall == 0) & ~batch.failed[0, 0])
        rivals = rivals[rivals > 0]
        for name, values in (self._chosen(designs) | {"objective": sign * means[:, 0]}).items():
            batch.metrics[f"{RIVAL}_{name}"] = own = np.full((_RIVALS, 1, 1), np.nan)
            own[: len(rivals), 0, 0] = values[rivals]
        return batch


def _scores(functions: Functions) -> np.ndarray:
    """As a `Runner` gives them."""
    objectives, larger, smaller = (each[..., 0] for each in functions[:3])
    shares = (larger - smaller) / np.where(functions.sizes > 0, functions.sizes, 1)
    found = np.hstack([objectives, np.where(abs(shares) <= SLACK, 0, shares)])
    found[~np.isfinite(found).all(axis=1)] = np.nan
    found[functions.is_open, 0] = np.inf
    return found
