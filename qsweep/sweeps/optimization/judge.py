"""Evaluate the objectives and the constraints of many designs at once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qsweep.model.goals import Goals
from qsweep.model.parameters import Parameters
from qsweep.solvers.batch import Batch, Points
from qsweep.solvers.derivatives import with_slopes
from qsweep.solvers.padding import padded_lanes
from qsweep.solvers.study_solver import StudySolver
from qsweep.sweeps.optimization.decisions import Decisions

# A constraint that is missed by less than this share of its two sides counts as met.
SLACK = 1e-9
_MOST_LANES = 2**14


class Designs(NamedTuple):
    """One entry for each: the point of the sweep that it is for, and its decisions."""

    owners: np.ndarray
    units: np.ndarray  # [design, continuous]
    picks: np.ndarray  # [design, discrete]

    def take(self, chosen: np.ndarray) -> "Designs":
        return Designs(*(each[chosen] for each in self))


class Judged(NamedTuple):
    """NaN where a design has no answer."""

    cost: np.ndarray  # [design]: to be minimised
    slacks: np.ndarray  # [design, constraint]
    sizes: np.ndarray  # [design, constraint]: of the two sides
    slopes: np.ndarray  # [design, 1 + constraint, continuous], if asked for


class Judge:
    """For one batch of points, which `given` holds the parameters of, [owner]."""

    def __init__(
        self,
        solver: StudySolver,
        parameters: Parameters,
        goals: Goals,
        decisions: Decisions,
        given: Mapping[str, np.ndarray],
        count: int,
    ) -> None:
        self.decisions, self.given, self.count = decisions, dict(given), count
        self._solver, self._parameters, self._goals = solver, parameters, goals
        self.equalities = np.array([each.is_equality for each in goals.constraints], bool)
        # [owner, objective]: the cost is their weighted sum, and all but the first may have bounds.
        self.weights = np.eye(1, len(goals.objectives)).repeat(count, axis=0)
        self.bounds = np.zeros((count, 0))

    def narrowed(self, owners: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> "Judge":
        given = {name: each[owners] for name, each in self.given.items()}
        judge = Judge(
            self._solver, self._parameters, self._goals, self.decisions, given, len(owners)
        )
        judge.weights, judge.bounds = weights, bounds
        judge.equalities = np.append(judge.equalities, np.zeros(bounds.shape[1], bool))
        return judge

    def points(self, designs: Designs, room: int = 1) -> Points:
        values = {name: each[designs.owners] for name, each in self.given.items()}
        values |= self.decisions.values(designs.units, designs.picks)
        rows = {name: each[None] for name, each in values.items()}
        return Points(rows, (1, len(designs.owners)), (1, room))

    def __call__(self, designs: Designs, slopes: bool = False, room: int = 1) -> Judged:
        """Batches are padded to `room`, so that a shrinking one does not compile again."""
        objectives, larger, smaller = self.functions(designs, slopes, room)
        bounds = np.zeros((len(objectives), self.bounds.shape[1], objectives.shape[2]))
        bounds[..., 0] = self.bounds[designs.owners]
        larger = np.concatenate([larger, bounds], axis=1)
        smaller = np.concatenate([smaller, objectives[:, 1 : 1 + bounds.shape[1]]], axis=1)
        cost = (objectives * self.weights[designs.owners, :, None]).sum(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            both = np.concatenate([cost, larger - smaller], axis=1)
        both[~np.isfinite(both[..., 0]).all(axis=1)] = np.nan
        sizes = np.maximum(np.abs(larger[..., 0]), np.abs(smaller[..., 0]))
        found = self.decisions.chain_rule(designs.units, both[..., 1:]) if slopes else both[..., 1:]
        return Judged(both[:, 0, 0], both[:, 1:, 0], np.where(sizes > 0, sizes, 1), found)

    def functions(self, designs: Designs, slopes: bool = False, room: int = 1) -> list[np.ndarray]:
        """The signed objectives, and both sides of the constraints: [design, each, 1 + slope]."""
        count, parts = len(designs.owners), []
        for lanes in np.split(np.arange(count), range(_MOST_LANES, count, _MOST_LANES)):
            points = self.points(designs.take(lanes), padded_lanes(min(room, _MOST_LANES)))
            if slopes:
                batch, found = with_slopes(
                    self._solve, self._parameters, points, list(self.decisions.continuous)
                )
                columns = [
                    np.concatenate([each[None], found[key]]) for key, each in batch.metrics.items()
                ]
            else:
                columns = [each[None] for each in self._solve(points).metrics.values()]
            parts.append(np.stack(columns)[:, :, 0].transpose(2, 0, 1))
        first = len(self._goals.objectives)
        return np.split(
            np.concatenate(parts), [first, first + len(self._goals.constraints)], axis=1
        )

    def violation(self, judged: Judged) -> np.ndarray:
        """[design]: the largest relative one; 0 if it is feasible, infinite without an answer."""
        shares = judged.slacks / judged.sizes
        worst = np.where(self.equalities, np.abs(shares), -shares).max(axis=1, initial=0)
        return np.where(np.isnan(judged.cost), np.inf, np.where(worst > SLACK, worst, 0))

    def _solve(self, points: Points) -> Batch:
        batch, goals = self._solver.solve(points), self._goals
        known = self._parameters.evaluate(points.values) if goals.parameters else {}
        for name, reading in goals.readings.items():
            known[name] = reading.of(batch.metrics[reading.metric], self._solver.labels)
        found = [
            sign * each(known) for sign, each in zip(goals.signs, goals.objectives, strict=True)
        ]
        found += [each.larger(known) for each in goals.constraints]
        found += [each.smaller(known) for each in goals.constraints]
        failed = batch.failed
        batch.metrics = {str(at): np.where(failed, np.nan, each) for at, each in enumerate(found)}
        return batch
