"""Evaluate the objectives and the constraints of many designs at once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qsweep.optimization.decisions import Decisions
from qsweep.optimization.goal_metrics import GoalMetrics
from qsweep.optimization.slack import SLACK, size_of
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.derivatives import moving, slopes_of
from qsweep.runtime.padding import padded_lanes

_MOST_LANES = 2**14


class Designs(NamedTuple):
    """One entry for each: the point of the sweep that it is for, and its decisions."""

    owners: np.ndarray
    units: np.ndarray  # [design, continuous]
    picks: np.ndarray  # [design, discrete]

    def take(self, chosen: np.ndarray) -> "Designs":
        return Designs(*(each[chosen] for each in self))


class Evaluation(NamedTuple):
    """NaN where a design has no answer."""

    cost: np.ndarray  # [design]: to be minimised
    slacks: np.ndarray  # [design, constraint]
    sizes: np.ndarray  # [design, constraint]: what a slack is measured against
    slopes: np.ndarray  # [design, 1 + constraint, continuous], if asked for
    is_open: np.ndarray  # [design]: whether it has an answer that no method could find


class Functions(NamedTuple):
    """The first three are [design, each, 1 + slope]."""

    objectives: np.ndarray  # signed, to be minimised
    larger: np.ndarray  # the sides of the constraints
    smaller: np.ndarray
    sizes: np.ndarray  # [design, constraint]
    is_open: np.ndarray


class Evaluator:
    """For one batch of points, which `given` holds the parameters of, [owner]."""

    def __init__(
        self,
        metrics: GoalMetrics,
        decisions: Decisions,
        given: Mapping[str, np.ndarray],
        count: int,
    ) -> None:
        self.decisions, self.given, self.count = decisions, dict(given), count
        self.metrics, self.parameters, self.goals = (
            metrics,
            metrics.parameters,
            (goals := metrics.goals),
        )
        self.equalities = np.array([each.is_equality for each in goals.constraints], bool)
        # [owner, objective]: the cost is their weighted sum, and all but the first may have bounds.
        self.weights = np.eye(1, len(goals.objectives)).repeat(count, axis=0)
        self.bounds = np.zeros((count, 0))

    def narrowed(self, owners: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> "Evaluator":
        given = {name: each[owners] for name, each in self.given.items()}
        evaluator = Evaluator(self.metrics, self.decisions, given, len(owners))
        evaluator.weights, evaluator.bounds = weights, bounds
        evaluator.equalities = np.append(evaluator.equalities, np.zeros(bounds.shape[1], bool))
        return evaluator

    def points(self, designs: Designs, room: int = 1) -> Points:
        values = {name: each[designs.owners] for name, each in self.given.items()}
        values |= self.decisions.values(designs.units, designs.picks)
        rows = {name: each[None] for name, each in values.items()}
        return Points(rows, (1, len(designs.owners)), (1, room))

    def __call__(self, designs: Designs, slopes: bool = False, room: int = 1) -> Evaluation:
        """Batches are padded to `room`, so that a shrinking one does not compile again."""
        objectives, larger, smaller, sizes, is_open = self.functions(designs, slopes, room)
        bounds = np.zeros((len(objectives), self.bounds.shape[1], objectives.shape[2]))
        bounds[..., 0] = self.bounds[designs.owners]
        larger = np.concatenate([larger, bounds], axis=1)
        smaller = np.concatenate([smaller, objectives[:, 1 : 1 + bounds.shape[1]]], axis=1)
        cost = (objectives * self.weights[designs.owners, :, None]).sum(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            both = np.concatenate([cost, larger - smaller], axis=1)
        both[~np.isfinite(both[..., 0]).all(axis=1)] = np.nan
        sides = np.maximum(np.abs(larger[..., 0]), np.abs(smaller[..., 0]))
        sizes = np.concatenate([sizes, sides[:, sizes.shape[1] :]], axis=1)
        found = self.decisions.chain_rule(designs.units, both[..., 1:]) if slopes else both[..., 1:]
        return Evaluation(
            both[:, 0, 0], both[:, 1:, 0], np.where(sizes > 0, sizes, 1), found, is_open
        )

    def functions(self, designs: Designs, slopes: bool = False, room: int = 1) -> Functions:
        parts = []
        for lanes in _blocks(designs):
            points = self.points(designs.take(lanes), padded_lanes(min(room, _MOST_LANES)))
            if slopes:
                points = moving(self.parameters, points, list(self.decisions.continuous))
            parts.append(self._solve(points).transpose(2, 0, 1))
        ends = len(self.goals.objectives) + len(self.goals.constraints) * np.arange(4)
        objectives, larger, smaller, sizes, is_open = np.split(np.concatenate(parts), ends, axis=1)
        return Functions(objectives, larger, smaller, sizes[..., 0], is_open[:, 0, 0] > 0)

    def readings(self, designs: Designs) -> Batch:
        batch = Batch((1, len(designs.owners)))
        for lanes in _blocks(designs):
            batch.replace(1, lanes, self.metrics(self.points(designs.take(lanes))))
        return batch

    def may_be_feasible(self, designs: Designs, is_final: bool = False) -> np.ndarray:
        """[design]: whether it meets the constraints that need no solving.

        Unless the design `is_final`, a descent may yet meet those on continuous decisions.
        """
        known = self.parameters.evaluate(self.points(designs).values)
        found = np.ones((1, len(designs.owners)), bool)
        for each in self.goals.constraints:
            names = each.larger.names
            if names <= known.keys() and (
                is_final or not self.parameters.sources(names, self.decisions.continuous)
            ):
                missed = each.smaller(known) - each.larger(known)
                found &= (np.abs(missed) if each.is_equality else missed) <= SLACK * size_of(
                    each, known
                )
        return found[0]

    def violation(self, evaluated: Evaluation) -> np.ndarray:
        """[design]: the largest relative one; 0 if it is feasible, infinite without an answer."""
        shares = evaluated.slacks / evaluated.sizes
        worst = np.where(self.equalities, np.abs(shares), -shares).max(axis=1, initial=0)
        return np.where(np.isnan(evaluated.cost), np.inf, np.where(worst > SLACK, worst, 0))

    def _solve(self, points: Points) -> np.ndarray:
        """[function, 1 + direction, lane]"""
        batch, goals = self.metrics(points), self.goals
        known = (
            self.parameters.evaluate(points.values) if goals.parameters else {}
        ) | batch.metrics
        sides = (
            [each.larger for each in goals.constraints],
            [each.smaller for each in goals.constraints],
        )
        functions = [*goals.objectives, *sides[0], *sides[1]]
        values = [each(known) for each in functions]
        values += [size_of(each, known, self.decisions.spans) for each in goals.constraints]
        found = np.zeros((len(values) + 1, 1 + points.directions, points.shape[1]))
        for row, value in zip(found, values, strict=False):
            row[:1] = value
        for row, slope in zip(
            found,
            slopes_of(functions, self.parameters, points, batch) if points.tangents else (),
            strict=False,
        ):
            row[1:] = slope[:, 0]
        found[: len(goals.signs)] *= np.reshape(goals.signs, (-1, 1, 1))
        found[..., batch.failed[0]] = np.nan
        found[-1, :1] = batch.is_given_up
        return found


def _blocks(designs: Designs) -> list[np.ndarray]:
    count = len(designs.owners)
    return np.split(np.arange(count), range(_MOST_LANES, count, _MOST_LANES))
