"""Many small convex quadratic programs at once, by block pivoting (Júdice and Pires, 1994)."""

from typing import NamedTuple

import numpy as np

# A constraint yields by this much for each unit of its multiplier, so every program has a solution.
SOFTNESS = 1e-13
_ROUNDING = 1e-13
# Pivots on all the wrong guesses at once, that may pass without making them fewer.
_PATIENCE = 3


class Program(NamedTuple):
    """Minimise `gradient @ d + d @ hessian @ d / 2`, with `values + normals @ d` 0 or more.

    Each has the problem as its first axis.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    normals: np.ndarray  # [constraint, variable]
    values: np.ndarray  # [constraint]
    low: np.ndarray  # the bounds of d
    high: np.ndarray


def solve(program: Program, equalities: int, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps d and the multipliers. The first `equalities` constraints are 0.

    `held` [problem, variable and constraint] is a guess, and is changed to the answer: -1 or 1 for
    a variable at its lower or upper bound, 1 for a constraint that binds, and otherwise 0.
    """
    (count, size), rows = program.gradient.shape, program.values.shape[1]
    matrix = np.zeros((count, size + rows, size + rows))
    matrix[:, :size, :size], matrix[:, size:, :size] = program.hessian, program.normals
    matrix[:, :size, size:] = -program.normals.swapaxes(1, 2)
    matrix[:, size:, size:] = SOFTNESS * np.eye(rows)
    right = np.hstack([program.gradient, program.values])
    low = np.hstack([program.low, np.zeros((count, rows))])
    high = np.hstack([program.high, np.full((count, rows), np.inf)])
    low[:, size : size + equalities] = -np.inf

    # As a complementarity problem: each unknown is at a bound, or its own equation holds.
    side = held.copy()
    side[:, size:] -= 1
    side[:, size : size + equalities] = 0
    found, left, identity = np.zeros(right.shape), np.arange(count), np.eye(size + rows)
    fewest, patience = np.full(count, size + rows + 1), np.zeros(count, int)
    for _ in range(20 * (size + rows)):
        own, whole, ends = side[left], matrix[left], (low[left], high[left])
        system = np.where(own[..., None] == 0, whole, identity)
        target = np.where(own == 0, -right[left], np.where(own < 0, *ends))
        found[left] = unknowns = _solved(system, target)
        push = (whole @ unknowns[..., None])[..., 0] + right[left]
        is_below, is_above = unknowns < ends[0] - _ROUNDING, unknowns > ends[1] + _ROUNDING
        is_wrong = np.where(own == 0, is_below | is_above, own * push > _ROUNDING)
        wrong = is_wrong.sum(axis=1)
        patience[left] = np.where(wrong < fewest[left], _PATIENCE, patience[left] - 1)
        fewest[left] = np.minimum(fewest[left], wrong)
        # One pivot at a time, always the first, cannot cycle (Murty, 1974).
        is_wrong &= (patience[left, None] >= 0) | (is_wrong.cumsum(axis=1) == 1)
        side[left] = np.where(is_wrong, (own == 0) * (1 * is_above - is_below), own)
        if not (left := left[wrong > 0]).size:
            break
    held[:] = side
    held[:, size:] += 1
    found = np.clip(found, low, high)
    return found[:, :size], found[:, size:]


def _solved(systems: np.ndarray, targets: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(systems, targets[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(systems) @ targets[..., None])[..., 0]
