import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qsweep.kernels.traffic import mean_visits


@pytest.mark.parametrize(("nodes", "density"), [(2, 1), (7, 1), (40, 0.04)])
def test_visits_solve_the_linear_system(nodes, density):
    rng = np.random.default_rng(nodes)
    edges = (rng.random((nodes, nodes)) < density) | np.roll(np.eye(nodes, dtype=bool), 1, axis=1)
    routing = edges[..., None] * rng.random((nodes, nodes, 3))
    routing /= routing.sum(axis=1, keepdims=True)
    moves = [tuple(move) for move in np.argwhere(edges).tolist()]
    visits = jax.jit(lambda p: mean_visits(p, moves, [1], nodes).visits)(routing[edges])
    assert (visits[1] == 1).all()
    np.testing.assert_allclose(np.einsum("ip,ijp->jp", visits, routing), visits, rtol=1e-13)


def test_rare_exits_keep_their_digits():
    moves = [(0, 1), (1, 1), (1, 0)]
    visits, _ = mean_visits(jnp.array([[1], [1 - 1e-17], [1e-17]]), moves, [0], 2)
    assert visits[1, 0] == pytest.approx(1e17, rel=1e-14)


def test_a_trap_is_infinite_only_if_jobs_get_there():
    moves = [(0, 0), (0, 1), (1, 1), (1, 0)]
    visits, trapped = mean_visits(jnp.array([[1, 0.5], [0, 0.5], [1, 1], [0, 0]]), moves, [0], 2)
    assert visits[1].tolist() == [0, np.inf]
    assert trapped[1].all()
