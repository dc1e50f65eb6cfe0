"""`as_function` inside a user's own JAX program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qsweep
from families import FAMILIES
from studies import queue


def has_callback(function, *arguments):
    return "callback" in jax.jit(function).lower(*arguments).as_text()


def test_a_study_is_a_function_for_jax():
    model = qsweep.as_function(queue(report={"metrics": ["response_time"]}))

    def time(rate):
        return model(rate=rate)["response_time"][0]

    rates = np.array([0.2, 0.5, 0.75])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(time)))(rates)
    np.testing.assert_allclose(values, 1 / (1 - rates), rtol=1e-5)
    np.testing.assert_allclose(slopes, 1 / (1 - rates) ** 2, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(jax.grad(time))(0.5), 16, rtol=1e-5)
    assert not has_callback(jax.grad(time), 0.5)
    assert model(rate=np.array([0.5, 2]))["status"].tolist() == [0, 1]
    assert jax.jit(lambda rate: model(rate=rate)["status"])(2.0) == 1
    assert model.dimensions == {"response_time": ("job_class",)}
    with pytest.raises(qsweep.StudyError, match="did you mean 'rate'"):
        model(rat=1)


@pytest.mark.parametrize("name", ["multiclass MVA", "open chain"])
def test_second_derivatives_match_differences(name):
    study = FAMILIES[name] | {"report": {"metrics": ["response_time"]}}
    model = qsweep.as_function(study | {"parameters": {"x": 0.5, "y": 0.7}})

    def time(at):
        return model(x=at[0], y=at[1])["response_time"][0]

    step, at = 1e-3, np.array([0.5, 0.7])
    grid = {name: each + step * np.arange(-1, 2) for name, each in zip("xy", at, strict=True)}
    near = qsweep.sweep(study | {"parameters": {"x": 0, "y": 0}, "sweep": {"grid": grid}})
    near = near["response_time"].values[..., 0]
    mixed = (near[2, 2] - near[2, 0] - near[0, 2] + near[0, 0]) / 4
    second = [[np.diff(near[:, 1], 2)[0], mixed], [mixed, np.diff(near[1], 2)[0]]]
    with jax.enable_x64(True):
        assert not has_callback(time, at)
        first, hessian = jax.grad(time)(at), jax.hessian(time)(at)
    assert hessian.dtype == np.float64
    np.testing.assert_allclose(first, np.array(np.gradient(near, step))[:, 1, 1], rtol=1e-4)
    np.testing.assert_allclose(hessian, np.array(second) / step**2, rtol=1e-3)


def test_what_picks_a_shape_goes_through_a_callback():
    model = qsweep.as_function(
        queue({"servers": "c"}, parameters={"rate": 0.5, "c": 1}),
    )

    def time(rate, servers):
        return model(rate=rate, c=jax.lax.stop_gradient(servers))["response_time"][0]

    both = jax.vmap(jax.value_and_grad(time), (None, 0))
    assert has_callback(both, 0.5, jnp.array([1.0, 2]))
    values, slopes = jax.jit(both)(0.5, jnp.array([1.0, 2]))
    np.testing.assert_allclose(values, [2, 1 / (1 - 0.25**2)], rtol=1e-5)
    np.testing.assert_allclose(slopes, [4, 0.25 / (1 - 0.25**2) ** 2], rtol=1e-5)


def test_a_truncated_chain_has_its_slope():
    model = qsweep.as_function(queue({"distribution": {"scv": 0.5}}, solver={"method": "markov"}))
    slope = jax.jit(jax.grad(lambda rate: model(rate=rate)["response_time"][0]))(0.5)
    np.testing.assert_allclose(slope, 0.75 / 0.5**2, rtol=1e-5)
