"""The batched optimiser, against SciPy's on random problems."""

import numpy as np
import pytest
from scipy import optimize

from qsweep.optimization.sqp import minimise_together


@pytest.mark.parametrize(
    ("size", "equalities", "others"), [(1, 0, 1), (3, 1, 2), (6, 2, 9), (20, 1, 3)]
)
def test_convex_problems(size, equalities, others):
    rng, count = np.random.default_rng(size), 12
    mixing, tilts = rng.normal(size=(count, size, size)), 3 * rng.normal(size=(count, size))
    inside = rng.uniform(0.1, 0.9, (count, size))
    planes, centres = rng.normal(size=(count, equalities, size)), rng.random((count, others, size))
    radii = ((centres - inside[:, None]) ** 2).sum(axis=2) + 0.02

    def one(at, x):
        terms, away = np.exp(mixing[at] @ x / size), x - centres[at]
        values = (
            [terms.sum() + tilts[at] @ x],
            planes[at] @ (x - inside[at]),
            radii[at] - (away**2).sum(1),
        )
        slopes = [terms @ mixing[at] / size + tilts[at]], planes[at], -2 * away
        return np.concatenate(values), np.concatenate(slopes)

    def evaluate(problems, points):
        return tuple(map(np.array, zip(*map(one, problems, points), strict=True)))

    found = minimise_together(evaluate, rng.random((count, size)), equalities, 1e-12)
    assert found.converged.all()
    for at, point in enumerate(found.points):
        kinds = {"eq": slice(1, 1 + equalities), "ineq": slice(1 + equalities, None)}
        constraints = [
            {"type": kind, "fun": lambda x, rows=rows, at=at: one(at, x)[0][rows]}
            for kind, rows in kinds.items()
        ]
        theirs = optimize.minimize(
            lambda x, at=at: one(at, x)[0][0],
            inside[at],
            bounds=[(0, 1)] * size,
            constraints=constraints,
            tol=1e-12,
        )
        values = one(at, point)[0]
        assert values[0] == pytest.approx(theirs.fun, abs=1e-6)
        assert (
            abs(values[kinds["eq"]]).max(initial=0) < 1e-9 and values[kinds["ineq"]].min() > -1e-9
        )


def test_a_curved_valley_and_an_impossible_constraint():
    def evaluate(problems, points):
        x, y = 4 * points.T - 2
        values = [(1 - x) ** 2 + 100 * (y - x**2) ** 2, 1.5 - 4 * problems - x]
        slopes = [[2 * (x - 1) - 400 * x * (y - x**2), 200 * (y - x**2)], [-1 + 0 * x, 0 * x]]
        return np.transpose(values), 4 * np.moveaxis(slopes, -1, 0)

    found = minimise_together(evaluate, np.full((2, 2), 0.2), 0, 1e-14)
    assert found.converged.tolist() == [True, False]
    np.testing.assert_allclose(found.points[0], 0.75, atol=1e-6)
    assert found.points[1, 0] == 0
