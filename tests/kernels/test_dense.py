import jax
import numpy as np
import pytest

from qsweep.kernels.dense import solve


@pytest.mark.parametrize(("outer", "size"), [((3,), 2), ((37,), 30), ((4, 8), 96)])
def test_two_large_batches_in_one_program_are_solved(outer, size):
    """With `jnp.linalg.solve` the largest of these hangs on two cores."""
    matrices = np.random.default_rng(0).random((*outer, size, size)) + size * np.eye(size)
    both = jax.jit(lambda each: (solve(each, each[0, ..., :1]), solve(each + 1, each)))
    with jax.enable_x64():
        first, second = map(np.asarray, both(matrices))
    np.testing.assert_allclose(first, np.linalg.solve(matrices, matrices[0, ..., :1]), atol=1e-12)
    np.testing.assert_allclose(second, np.linalg.solve(matrices + 1, matrices), atol=1e-12)
