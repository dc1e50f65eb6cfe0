"""SciPy's SLSQP (Kraft, 1988) on many problems in step, so that one batch evaluates them all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

# From (problems, points [problem, variable]) to values [problem, 1 + constraint] and their slopes.
Evaluate = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_ITERATIONS = 200
# `minimize` calls back for one point at a time. The routine beneath it returns instead, but it is
# private, so it is used only in the versions that it was checked against.
STEPPED_VERSIONS = ("1.17.", "1.18.")
# SLSQP first takes the curvature to be 1. Over the unit cube that of a queueing network is some
# tens of times its value, and with a first guess like that it needs a third fewer rounds.
_FLATTENING = 0.02
_WANTS_VALUES, _WANTS_SLOPES = 1, -1


class Ended(NamedTuple):
    points: np.ndarray  # [problem, variable]
    converged: np.ndarray  # [problem]


def minimise_together(
    evaluate: Evaluate, starts: np.ndarray, equalities: int, accuracy: float
) -> Ended:
    """Over the unit cube. The first constraints are 0, and the others 0 or more."""
    run = _in_step if scipy.__version__.startswith(STEPPED_VERSIONS) else _in_turn

    def flattened(problems: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = evaluate(problems, points)
        return _FLATTENING * values, _FLATTENING * slopes

    return run(flattened, starts, equalities, _FLATTENING * accuracy)


def _in_step(evaluate: Evaluate, starts: np.ndarray, equalities: int, accuracy: float) -> Ended:
    from scipy.optimize import _slsqp_py

    (count, size), points = starts.shape, starts.copy()
    active = np.arange(count)
    values, slopes = evaluate(active, points)
    rows = values.shape[1] - 1
    whole = np.int64 if getattr(_slsqp_py, "HAS_ILP64", False) else np.int32
    state: dict[str, Any] = dict.fromkeys(
        ("alpha", "f0", "gs", "h1", "h2", "h3", "h4", "t", "t0"), 0.0
    )
    state |= dict.fromkeys(("exact", "inconsistent", "reset", "iter", "line", "mode"), 0)
    state |= {"acc": accuracy, "tol": 10 * accuracy, "itermax": _MOST_ITERATIONS}
    states = [state | {"m": rows, "meq": equalities, "n": size} for _ in active]
    gradients, residuals = np.zeros((count, size)), np.zeros((count, max(rows, 1)))
    normals = np.zeros((count, size, max(rows, 1)))
    multipliers, indices = (np.zeros((count, rows + 2 * size + 2), kind) for kind in (float, whole))
    work = np.zeros((count, 16 * (size + rows + 4) ** 2))
    bounds = np.zeros(size), np.ones(size)
    arguments = [
        (
            gradients[at],
            normals[at].T,
            residuals[at],
            points[at],
            multipliers[at],
            *bounds,
            work[at],
            indices[at],
        )
        for at in active
    ]
    while True:
        # Slopes come with every value, and are only read once the line search has accepted it.
        gradients[active], residuals[active, :rows] = slopes[:, 0], values[:, 1:]
        normals[active, :, :rows] = slopes[:, 1:].swapaxes(1, 2)
        for at, cost in zip(active.tolist(), values[:, 0].tolist(), strict=True):
            _slsqp_py.slsqp(states[at], cost, *arguments[at])
            if states[at]["mode"] == _WANTS_SLOPES:
                _slsqp_py.slsqp(states[at], cost, *arguments[at])
        modes = np.array([each["mode"] for each in states])
        active = np.flatnonzero((modes == _WANTS_VALUES) & np.isfinite(points).all(axis=1))
        if not active.size:
            return Ended(np.clip(np.nan_to_num(points), 0, 1), modes == 0)
        values, slopes = evaluate(active, np.clip(points[active], 0, 1))


def _in_turn(evaluate: Evaluate, starts: np.ndarray, equalities: int, accuracy: float) -> Ended:
    def solve(problem: int) -> Any:
        known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

        def part(order: int, rows: int | slice) -> Callable[[np.ndarray], np.ndarray]:
            def at(point: np.ndarray) -> np.ndarray:
                if point.tobytes() not in known:
                    known[point.tobytes()] = evaluate(
                        np.array([problem]), np.clip(point, 0, 1)[None]
                    )
                return known[point.tobytes()][order][0, rows].copy()

            return at

        kinds = {"eq": slice(1, 1 + equalities), "ineq": slice(1 + equalities, None)}
        constraints = [
            {"type": kind, "fun": part(0, rows), "jac": part(1, rows)}
            for kind, rows in kinds.items()
        ]
        return scipy.optimize.minimize(
            part(0, 0),
            starts[problem],
            jac=part(1, 0),
            method="SLSQP",
            bounds=[(0, 1)] * starts.shape[1],
            constraints=constraints,
            options={"ftol": accuracy, "maxiter": _MOST_ITERATIONS},
        )

    found = [solve(problem) for problem in range(len(starts))]
    return Ended(
        np.clip([each.x for each in found], 0, 1), np.array([each.success for each in found])
    )
