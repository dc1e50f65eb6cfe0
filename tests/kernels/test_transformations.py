"""Every kernel under jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qsweep.kernels import squaring, step_counts
from qsweep.kernels.approximate_mva import Network, approximate_mva
from qsweep.kernels.arrivals import population_distribution
from qsweep.kernels.banded import banded_stationary
from qsweep.kernels.banded_rewards import banded_rewards
from qsweep.kernels.bounds import waiting_bounds
from qsweep.kernels.convolution import Speeds, convolution
from qsweep.kernels.jump_chain import Jumps, jump_survival, uniformized
from qsweep.kernels.krylov import iterated_stationary
from qsweep.kernels.multiclass_mva import multiclass_mva
from qsweep.kernels.multiserver_mva import multiserver_mva
from qsweep.kernels.mva import single_class_mva
from qsweep.kernels.open_load import effective_speeds
from qsweep.kernels.policy_line import policy_line
from qsweep.kernels.quantiles import quantiles
from qsweep.kernels.stationary_slopes import as_solution
from qsweep.kernels.tiles import map_tiles
from qsweep.kernels.traffic import mean_visits
from qsweep.kernels.tree_convolution import Tree, tree_convolution
from qsweep.runtime import compiled

QUICK = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
ONE_EACH = np.ones((2, 1))
TWO_CLASSES = np.array([3, 2]).reshape(2, 1, 1)
SPEEDS = np.array([1.0, 2.0, 2.5]).reshape(1, 3, 1)


def by_convolution(x):
    speeds = Speeds(jnp.asarray(SPEEDS), None, np.array([[3]]))
    return convolution(x[:4].reshape(2, 2, 1), x[4:, None], TWO_CLASSES, ONE_EACH, speeds)[:2]


ORIGINS, TARGETS = np.array([[1, 2, 0, 3, 1, 2], [0, 0, 1, 1, 2, 3]])
LINE = np.array([[0], [0], [1], [0], [1], [1]])

TIMES, LEVELS = np.array([[0.5], [3.0], [900.0]]), np.array([[0.3], [0.9999]])


def passage(curve, moments, transform):
    return *curve(TIMES), quantiles(curve, LEVELS, moments[0]), moments, transform(TIMES)


def by_steps(x):
    """Two states that lead to each other, and both to the end."""
    pace, start = np.array([2.5]), x[4:, None] / x[4:].sum()
    chances = uniformized(x[None, :2, None], x[2:4, None], pace)
    jumps = Jumps(chances, np.array([0, 1]), np.array([[1, 0]]))
    survival, _, progress = jump_survival(jumps, start, jnp.ones((2, 1)), 3)
    last = progress.last
    counts = step_counts.StepCounts(survival, 3, last, last / survival[-1, -1], pace)
    return passage(
        lambda times: step_counts.erlang_mixture(counts, times, 25),
        step_counts.erlang_moments(counts, 3),
        lambda arguments: step_counts.erlang_transform(counts, arguments),
    )


def by_squaring(x):
    rates = jnp.array([[-x[0] - x[2], x[0], x[2]], [x[1], -x[1] - x[3], x[3]], [0, 0, 0]])
    start = jnp.append(x[4:] / x[4:].sum(), 0)
    powers = squaring.squared(np.eye(3) + rates / 2.5, start, 2.5, 20)
    return passage(
        lambda times: squaring.squared_curve(powers, times),
        squaring.squared_moments(powers, 3),
        lambda arguments: squaring.squared_transform(powers, arguments),
    )


def over_a_tree(x):
    """Three single servers, two of them in a nest with a factor."""
    jobs = np.array([0, 1, 2, 3, 0])
    leaves = jobs[:, None] * jnp.log(jnp.append(x[:3], 1))[:, None, None]
    factors = jnp.zeros((4, 5, 1)).at[3, 1:4, 0].set(x[3:])
    tree = Tree(np.array([[3, 0, 1]]), 1, np.array([3, 2]), jobs[:, None], 4)
    inside, outside, constant = tree_convolution(tree, leaves, factors, factors, np.array([3]))
    return jobs[:4, None] * jnp.exp(inside + outside - constant)[0, :4]


def implicitly(x):
    found = banded_stationary(jax.lax.stop_gradient(x[:, None]), ORIGINS, TARGETS, 2, 4)
    return as_solution(found.distribution, x[:, None], ORIGINS, TARGETS, 2) ** 2


def pooled(x):
    demands, servers = x[:4].reshape(2, 2, 1), np.array([[2.0]])
    return Network(demands, x[4:, None], 1.0 * TWO_CLASSES[:, 0], ONE_EACH, servers, 0 * ONE_EACH)


KERNELS = {
    "rewards": lambda x: banded_rewards(
        x[:, None], ORIGINS, TARGETS, x[:2, None] + np.ones((4, 2, 1)), 2
    ),
    "linearizer": lambda x: approximate_mva(pooled(x), 1e-14, True, 2)[0],
    "bounds": lambda x: waiting_bounds(pooled(x), True),
    "tree": over_a_tree,
    "uniformization": by_steps,
    "squaring": by_squaring,
    "banded": lambda x: banded_stationary(x[:, None], ORIGINS, TARGETS, 2, 4).distribution ** 2,
    "implicit": implicitly,
    "krylov": lambda x: (
        iterated_stationary(x[:, None], ORIGINS, TARGETS, 4, 2, 1e-12).distribution ** 2
    ),
    "policy line": lambda x: policy_line(x[:1], x[1:3, None], LINE, np.array([6]))[:3],
    "mva": lambda x: single_class_mva(x[:5, None], x[5:], np.array([9])),
    "multiclass": lambda x: multiclass_mva(x[:4].reshape(2, 2, 1), x[4:, None], TWO_CLASSES),
    "multiserver": lambda x: multiserver_mva(
        x[:2, None], x[5:], np.array([[7], [2]]), np.array([[3]]), ONE_EACH
    ),
    "convolution": by_convolution,
    "open load": lambda x: effective_speeds(SPEEDS + x[:3, None], SPEEDS, x[5:, None], 3),
    "arrivals": lambda x: population_distribution([x[:3, None]], x[3:].reshape(1, 3, 1, 1)) ** 2,
    "traffic": lambda x: mean_visits(x[:4, None], [(0, 1), (1, 0), (1, 2), (2, 1)], [0], 3).visits,
}


def scalar(kernel):
    return jax.jit(lambda x: sum(leaf.sum() for leaf in jax.tree.leaves(kernel(x))))


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_match_differences(name):
    function = scalar(KERNELS[name])

    def both(x, nearby):
        return jax.grad(function)(x), jax.vmap(function)(nearby)

    x = np.array([0.3, 0.7, 0.5, 0.9, 1.1, 0.6])
    steps = 1e-6 * np.eye(6)
    nearby = np.concatenate([x + steps, x - steps])
    gradient, values = jax.jit(both, compiler_options=compiled.known_options(QUICK))(x, nearby)
    differences = (values[:6] - values[6:]) / 2e-6
    assert np.abs(differences).max() > 1e-3
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower_for_cuda(name):
    exported = jax.export.export(scalar(KERNELS[name]), platforms=["cuda"])(np.ones(6))
    assert exported.platforms == ("cuda",)


def test_convolution_has_a_gradient_at_no_demand():
    def convolved(x):
        return convolution(x[:4].reshape(2, 2, 1), x[4:, None], TWO_CLASSES, ONE_EACH).throughput

    x = np.array([0.0, 0.7, 0.5, 0.0, 0.0, 0.6])
    expected = jax.grad(scalar(lambda x: KERNELS["multiclass"](x).throughput))(x)
    np.testing.assert_allclose(jax.grad(scalar(convolved))(x), expected, atol=1e-12)


def test_tiles_give_what_one_call_gives():
    rng = np.random.default_rng(0)
    inputs = rng.random((3, 32)), np.ones(1), rng.integers(0, 9, 32)
    tiled = jax.jit(lambda x: map_tiles(lambda part: single_class_mva(*part), x, 8, 20))(inputs)
    whole = single_class_mva(*jax.tree.map(jnp.asarray, inputs))
    np.testing.assert_allclose(tiled.throughput[..., :24], whole.throughput[..., :24], rtol=1e-14)
    assert not tiled.throughput[..., 24:].any()
