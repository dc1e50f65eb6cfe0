"""The best continuous decisions for given discrete ones: screen many starts, descend from a few."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qsweep.optimization.evaluator import Designs, Evaluation, Evaluator
from qsweep.optimization.sqp import minimise_together

_SCREENED = (32, 512)
# The cost of a design without an answer, over that at the start. The line search backs off.
_REPELLING = 1e3
_AT_BOUND = 1e-12
_FLAT = 1e-5


class Found(NamedTuple):
    designs: Designs
    cost: np.ndarray
    violation: np.ndarray
    converged: np.ndarray
    is_open: np.ndarray  # whether no method could answer it, or some rival of it

    def take(self, chosen: np.ndarray) -> "Found":
        return Found(self.designs.take(chosen), *(each[chosen] for each in self[1:]))

    def ranked(self, groups: np.ndarray, keep: int = 1) -> np.ndarray:
        """The positions of the best in each group: the nearest to feasible, then the cheapest."""
        # Of runs that reach the same cost, one that has converged vouches for the others.
        cost = np.nan_to_num(self.cost - 1e-9 * np.abs(self.cost) * self.converged, nan=np.inf)
        order = np.lexsort((cost, self.violation, groups))
        return order[np.arange(len(order)) - np.searchsorted(groups[order], groups[order]) < keep]


def joined(parts: list[Found]) -> Found:
    designs, *others = zip(*parts, strict=True)
    return Found(
        Designs(*map(np.concatenate, zip(*designs, strict=True))), *map(np.concatenate, others)
    )


def screened(evaluator: Evaluator, designs: Designs, room: int = 1) -> Found:
    evaluated = evaluator(designs, room=room)
    return Found(
        designs,
        evaluated.cost,
        evaluator.violation(evaluated),
        np.zeros(len(evaluated.cost), bool),
        evaluated.is_open,
    )


class Descent(NamedTuple):
    starts: int
    accuracy: float
    # Moves designs that are unstable to where they are not, if it can.
    stabilise: Callable[[Evaluator, Designs], Designs] | None = None

    def best(self, evaluator: Evaluator, designs: Designs) -> Found:
        """One for each of `designs`, whose continuous decisions are ignored."""
        count, decisions = len(designs.owners), evaluator.decisions
        if not decisions.continuous:
            return screened(evaluator, designs)._replace(converged=np.ones(count, bool))
        parts, groups, lacking = [], [], np.arange(count)
        for candidates in _SCREENED:
            units = decisions.spread(max(candidates, 2 * self.starts))
            units[1] = decisions.stated()
            group = lacking.repeat(len(units))
            tried = designs.take(group)._replace(units=np.tile(units, (len(lacking), 1)))
            found = screened(evaluator, tried)
            kept = found.ranked(group, self.starts)
            parts.append(found.take(kept))
            groups.append(group[kept])
            lacking = np.setdiff1d(lacking, group[np.isfinite(found.cost)])
            if not lacking.size:
                break
        if lacking.size and self.stabilise:
            parts.append(screened(evaluator, self.stabilise(evaluator, designs.take(lacking))))
            groups.append(lacking)

        found, group = joined(parts), np.concatenate(groups)
        if (usable := np.flatnonzero(np.isfinite(found.cost))).size:
            found = joined([found, self.descend(evaluator, found.designs.take(usable))])
            group = np.append(group, group[usable])
        return found.take(found.ranked(group))

    def descend(self, evaluator: Evaluator, starts: Designs) -> Found:
        """Each run gives where it ended, or the best design that it met if that is better."""
        count, size = starts.units.shape
        sums = np.array(
            [np.isin(np.arange(size), group) for group in evaluator.decisions.groups], float
        ).reshape(-1, size)
        order = np.argsort(~evaluator.equalities, kind="stable")
        scales: list[np.ndarray] = []
        best = Found(
            starts._replace(units=starts.units.copy()),
            np.full(count, np.inf),
            np.full(count, np.inf),
            np.zeros(count, bool),
            np.zeros(count, bool),
        )

        def evaluate(runs: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            evaluated = evaluator(starts.take(runs)._replace(units=units), slopes=True, room=count)
            violation = evaluator.violation(evaluated)
            better = (violation < best.violation[runs]) | (
                (violation == best.violation[runs]) & (evaluated.cost < best.cost[runs])
            )
            for whole, part in (
                (best.designs.units, units),
                (best.cost, evaluated.cost),
                (best.violation, violation),
            ):
                whole[runs[better]] = part[better]
            if not scales:
                scales.append(np.full((count, 1 + len(order)), np.nan))
            fresh = np.isnan(scales[0][runs, 0])
            scales[0][runs[fresh]] = _scales(evaluated)[fresh]
            values, slopes = _scaled(evaluated, scales[0][runs], order)
            return (
                np.concatenate([values[:, :1], units @ sums.T - 1, values[:, 1:]], axis=1),
                np.concatenate(
                    [slopes[:, :1], np.tile(sums, (len(runs), 1, 1)), slopes[:, 1:]], axis=1
                ),
            )

        equalities = len(sums) + int(evaluator.equalities.sum())
        units, converged = minimise_together(evaluate, starts.units, equalities, self.accuracy)
        units = np.where(units < _AT_BOUND, 0, np.where(units > 1 - _AT_BOUND, 1, units))
        ended = screened(evaluator, starts._replace(units=units), count)._replace(
            converged=converged
        )
        # A run that stalls in rounding has converged too, if nothing is left to gain.
        if (stalled := np.flatnonzero(~converged & (best.violation == 0))).size:
            best.converged[stalled] = _is_stationary(evaluator, best.designs.take(stalled), count)
        both = joined([ended, best])
        return both.take(both.ranked(np.tile(np.arange(count), 2)))


def _scales(evaluated: Evaluation) -> np.ndarray:
    """[design, 1 + constraint]. A cost that starts near 0 takes its scale from its slope."""
    steep = np.nan_to_num(np.abs(evaluated.slopes[:, 0]).max(axis=1))
    cost = np.maximum(np.abs(evaluated.cost), 1e-3 * steep)
    return np.column_stack([np.where(cost > 0, cost, 1), evaluated.sizes])


def _scaled(
    evaluated: Evaluation, scales: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values = np.column_stack([evaluated.cost, evaluated.slacks]) / scales
    slopes = evaluated.slopes / scales[..., None]
    lost = ~(np.isfinite(values).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2)))
    values[lost], slopes[lost] = np.append(_REPELLING, np.full(len(order), -_REPELLING)), 0
    columns = np.append(0, 1 + order)
    return values[:, columns], slopes[:, columns]


def _is_stationary(evaluator: Evaluator, designs: Designs, room: int) -> np.ndarray:
    """Whether the cost slopes only against constraints and bounds that bind."""
    from scipy.optimize import nnls

    evaluated = evaluator(designs, slopes=True, room=room)
    slopes = evaluated.slopes / _scales(evaluated)[..., None]
    binding = np.abs(evaluated.slacks) <= 1e-7 * evaluated.sizes
    found = np.zeros(len(slopes), bool)
    for at, (units, own) in enumerate(zip(designs.units, slopes, strict=True)):
        axes = np.eye(len(units))
        normals = [
            own[1:][binding[at]],
            -own[1:][evaluator.equalities],
            axes[units < 1e-9],
            -axes[units > 1 - 1e-9],
            0 * axes[:1],
        ]
        found[at] = np.isfinite(own).all() and nnls(np.concatenate(normals).T, own[0])[1] <= _FLAT
    return found
