"""Improve discrete designs by steps, where there are too many to prove one the best."""

import itertools

import numpy as np

from qsweep.optimization.continuous import Descent, Found, joined
from qsweep.optimization.evaluator import Designs, Evaluator

# Without continuous decisions and with them: the designs that a round solves at most, and the
# best ones whose neighbours it tries.
_SOLVED, _LEADERS = (4096, 128), (8, 2)
# Constraints on the decisions alone cost nothing, so this many more are drawn and filtered.
_DRAWN = 16
_MOST_ROUNDS, _PATIENCE = 200, (3, 1)


def first_guesses(evaluator: Evaluator, descent: Descent, owner: int) -> Found:
    sizes, count = (
        np.array(evaluator.decisions.sizes),
        _SOLVED[bool(evaluator.decisions.continuous)],
    )
    drawn = np.random.default_rng(0).integers(sizes, size=(_DRAWN * count, len(sizes)))
    # The corners are solved even if they are infeasible, since they may alone be stable.
    corners = _designs(evaluator, owner, np.array([0 * sizes, sizes // 2, sizes - 1]))
    return _leaders(
        evaluator, [descent.best(evaluator, _worth_solving(evaluator, owner, drawn, corners))]
    )


def improved(evaluator: Evaluator, descent: Descent, leaders: Found) -> Found:
    """From the best few, best first, to the best that their steps lead to."""
    last, owner = np.array(evaluator.decisions.sizes) - 1, leaders.designs.owners[0]
    generator, fruitless, is_mixed = (
        np.random.default_rng(0),
        0,
        bool(evaluator.decisions.continuous),
    )
    steps, shape = _steps(last), (_DRAWN * _SOLVED[is_mixed], len(last))
    for _ in range(_MOST_ROUNDS):
        picks = leaders.designs.picks
        # Any number of decisions at once, at several scales, to get round a budget's corners.
        scales = 2.0 ** generator.uniform(-1, np.log2(max(last.max() / 4, 2)), (shape[0], 1))
        leaps = np.rint(generator.normal(size=shape) * scales).astype(int)
        leaps += picks[generator.integers(len(picks), size=shape[0])]
        near = np.clip(np.concatenate([*(picks[:, None] + steps), leaps]), 0, last)
        tried = _worth_solving(
            evaluator, owner, near, leaders.designs.take(np.zeros(0, int)), len(steps)
        )
        before, leaders = leaders, _leaders(evaluator, [leaders, descent.best(evaluator, tried)])
        gains = leaders.violation[0] < before.violation[0] or (
            before.cost[0] - leaders.cost[0] > 1e-9 * abs(leaders.cost[0])
        )
        if (fruitless := 0 if gains else fruitless + 1) >= _PATIENCE[is_mixed]:
            break
    return leaders.take(np.zeros(1, int))


def _designs(evaluator: Evaluator, owner: int, picks: np.ndarray) -> Designs:
    units = np.zeros((len(picks), len(evaluator.decisions.continuous)))
    return Designs(np.full(len(picks), owner), units, picks)


def _worth_solving(
    evaluator: Evaluator, owner: int, picks: np.ndarray, anyway: Designs, least: int = 0
) -> Designs:
    """The first that differ, and that meet the constraints which need no solving if any does."""
    allowed = evaluator.may_be_feasible(_designs(evaluator, owner, picks))
    picks = _distinct(picks[allowed] if allowed.any() else picks)
    most = max(_SOLVED[bool(evaluator.decisions.continuous)], least)
    return _designs(evaluator, owner, np.concatenate([anyway.picks, picks[:most]]))


def _distinct(picks: np.ndarray) -> np.ndarray:
    return picks[_firsts(picks)]


def _firsts(picks: np.ndarray) -> np.ndarray:
    hashes = picks @ np.random.default_rng(0).integers(2**62, size=picks.shape[1])
    return np.sort(np.unique(hashes, return_index=True)[1])


def _leaders(evaluator: Evaluator, parts: list[Found]) -> Found:
    found = joined(parts)
    found = found.take(found.ranked(found.designs.owners, len(found.cost)))
    return found.take(
        _firsts(found.designs.picks)[: _LEADERS[bool(evaluator.decisions.continuous)]]
    )


def _steps(last: np.ndarray) -> np.ndarray:
    """Along each decision by powers of two, and along any two, to follow a constraint."""
    axes = np.eye(len(last), dtype=int)
    lengths = [[s * 2**k for k in range(int(each).bit_length()) for s in (1, -1)] for each in last]
    steps = [length * axes[at] for at, own in enumerate(lengths) for length in own]
    small = (1, -1, 2, -2, 3, -3)
    for first, second in itertools.combinations(axes, 2):
        steps += [a * first + b * second for a, b in itertools.product(small, small)]
    return np.array(steps)
