"""Sequential quadratic programming (Powell, 1978) on many problems in step.

One batch evaluates them all in each round. JAX's optimisers have to trace their objective, and many
of ours need the host to pick a truncation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qsweep.optimization import quadratic

# From (problems, points [problem, variable]) to values [problem, 1 + constraint] and their slopes.
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_ROUNDS, _MOST_RETREATS, _MOST_RESETS = 400, 12, 2
# Over the unit cube, the curvature of a queueing network is some tens of times its value.
_CURVATURE = 50.0
# The share of the foreseen gain that a step has to achieve, and what rounding may take from it.
_SUFFICIENT, _ROUNDING = 1e-4, 1e-15
_FEASIBLE = 1e-10


class Ended(NamedTuple):
    points: np.ndarray  # [problem, variable]
    converged: np.ndarray  # [problem]


def minimise_together(
    evaluate: Evaluate, starts: np.ndarray, equalities: int, accuracy: float
) -> Ended:
    """Over the unit cube. The first constraints are 0, and the others 0 or more."""
    active = np.arange(len(starts))
    runs = _Runs(starts, *evaluate(active, starts), equalities, accuracy)
    active = runs.aim(active)
    for _ in range(_MOST_ROUNDS):
        if not active.size:
            break
        trials = np.clip(
            runs.points[active] + runs.strides[active, None] * runs.steps[active], 0, 1
        )
        moved, retreating = runs.judge(active, trials, *evaluate(active, trials))
        active = np.sort(np.append(runs.aim(moved), retreating))
    return Ended(runs.points, runs.converged)


class _Runs:
    """Every array has the problem as its first axis. Methods take the numbers of some problems."""

    def __init__(
        self,
        starts: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        equalities: int,
        accuracy: float,
    ) -> None:
        (count, size), rows = starts.shape, values.shape[1] - 1
        self._equalities, self._accuracy = equalities, accuracy
        self.points, self._values, self._slopes = starts.copy(), values, slopes
        self._hessians = np.tile(_CURVATURE * np.eye(size), (count, 1, 1))
        self._held = np.zeros((count, size + rows), int)
        self._multipliers, self._penalties = np.zeros((2, count, rows))
        self.steps, (self.strides, self._gains) = np.zeros((count, size)), np.zeros((2, count))
        self._retreats, self._resets, self._updates = np.zeros((3, count), int)
        # Where no step meets the constraints, a run only tries to come closer to them.
        self.converged, self._is_restoring = np.zeros((2, count), bool)

    def aim(self, own: np.ndarray) -> np.ndarray:
        """Choose the next steps, and give those of the problems that have one to take."""
        values, slopes, points, held = (
            each[own] for each in (self._values, self._slopes, self.points, self._held)
        )
        # Constraints yield only to a change of their multipliers, and so are met in the end.
        given = values[:, 1:] - quadratic.SOFTNESS * self._multipliers[own]
        program = quadratic.Program(
            self._hessians[own], slopes[:, 0], slopes[:, 1:], given, -points, 1 - points
        )
        steps, multipliers = quadratic.solve(program, self._equalities, held)
        foreseen = values + (slopes @ steps[..., None])[..., 0]
        is_restoring = self._violations(foreseen).max(axis=1, initial=0) > 1e4 * _FEASIBLE
        multipliers[is_restoring] = 0
        self._held[own], self.steps[own], self._multipliers[own] = held, steps, multipliers
        self._is_restoring[own], self.strides[own], self._retreats[own] = is_restoring, 1, 0
        sizes = np.abs(multipliers)
        self._penalties[own] = np.maximum(1.1 * sizes, (self._penalties[own] + sizes) / 2)
        self._gains[own] = gains = self._merits(own, values) - self._merits(own, foreseen)

        changes = np.abs(foreseen - values)
        left = changes[:, 0] + (sizes * changes[:, 1:]).sum(axis=1)
        is_feasible = self._violations(values).max(axis=1, initial=0) <= _FEASIBLE
        self.converged[own] = is_feasible & (left < self._accuracy)
        is_stuck = is_restoring & ~(gains > 1e-10 * self._merits(own, values))
        return own[~self.converged[own] & ~is_stuck & np.isfinite(gains)]

    def judge(
        self, own: np.ndarray, trials: np.ndarray, values: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The problems that need a new step, and those that try a shorter stride along theirs."""
        before, expected = (
            self._merits(own, self._values[own]),
            self.strides[own] * self._gains[own],
        )
        gained = before - self._merits(own, values)
        is_good = gained >= _SUFFICIENT * expected - _ROUNDING * np.abs(before)
        good, bad = own[is_good], own[~is_good]
        self._learn(good, trials[is_good] - self.points[good], slopes[is_good] - self._slopes[good])
        self.points[good], self._values[good], self._slopes[good] = (
            each[is_good] for each in (trials, values, slopes)
        )
        # To the lowest point of a parabola.
        shares = expected[~is_good] / (2 * (expected - gained)[~is_good])
        self.strides[bad] *= np.clip(shares, 0.1, 0.5)
        self._retreats[bad] += 1
        # A line that offers less than the accuracy is mostly noise, so the curvature starts anew.
        is_lost = (self._retreats[bad] >= _MOST_RETREATS) | (
            expected[~is_good] < self._accuracy / 100
        )
        lost = bad[is_lost & (self._resets[bad] < _MOST_RESETS)]
        self._hessians[lost], self._updates[lost] = _CURVATURE * np.eye(trials.shape[1]), 0
        self._resets[lost] += 1
        return np.append(good, lost), bad[~is_lost]

    def _learn(self, own: np.ndarray, moves: np.ndarray, changes: np.ndarray) -> None:
        """BFGS on the Lagrangian, damped so that it stays positive definite."""
        turns = changes[:, 0] - (self._multipliers[own, None] @ changes[:, 1:])[:, 0]
        hessians = self._hessians[own]
        images = (hessians @ moves[..., None])[..., 0]
        foreseen, found = (moves * images).sum(axis=1), (moves * turns).sum(axis=1)
        learns = (foreseen > 1e-300) & ~self._is_restoring[own]
        own, hessians, images, turns, foreseen, found = (
            each[learns] for each in (own, hessians, images, turns, foreseen, found)
        )
        # The first step shows how far off the first guess was, in every direction.
        scales = np.where(
            (self._updates[own] == 0) & (found > 0), np.clip(found / foreseen, 0.1, 10), 1
        )
        hessians, images, foreseen = (
            hessians * scales[:, None, None],
            images * scales[:, None],
            foreseen * scales,
        )
        weights = 0.8 * foreseen / np.maximum(foreseen - found, 0.8 * foreseen)
        turns = images + weights[:, None] * (turns - images)
        found = foreseen + weights * (found - foreseen)
        for vector, size in ((turns, found), (images, -foreseen)):
            hessians += vector[:, None] * (vector / size[:, None])[..., None]
        self._hessians[own] = hessians
        self._updates[own] += 1

    def _violations(self, values: np.ndarray) -> np.ndarray:
        found = np.maximum(-values[:, 1:], 0)
        found[:, : self._equalities] = np.abs(values[:, 1 : 1 + self._equalities])
        return found

    def _merits(self, own: np.ndarray, values: np.ndarray) -> np.ndarray:
        missed = self._violations(values)
        penalised = values[:, 0] + (self._penalties[own] * missed).sum(axis=1)
        return np.where(self._is_restoring[own], (missed**2).sum(axis=1), penalised)
