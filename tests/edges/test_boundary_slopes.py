"""Derivatives where a parameter is at the end of its range, against one-sided differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qsweep
from studies import dispatched, queue

TRIP = {
    "passages": {"trip": {"start": ["think", "*"], "end": ["*", "think"]}},
    "report": {"times": [2], "quantiles": [0.9]},
}
ERLANG = {"distribution": {"scv": 0.5}}


def closed(a=None, b=None, share="x", **tables):
    routing = {"think": {"a": f"1 - {share}", "b": share}, "a": {"think": 1}, "b": {"think": 1}}
    stations = {
        "a": {"service_rate": 1} | (a or {}),
        "b": {"service_rate": 0.2} | (b or {}),
        "think": {"discipline": "delay", "service_time": 1},
    }
    return {
        "stations": stations,
        "classes": {"jobs": {"population": 3, "routing": routing}},
    } | tables


def shaped(**distribution):
    return closed({"distribution": distribution}, share="0.3")


def weighted(policy):
    return dispatched(policy, [1, 0.4], jobs=3)


# Each with the boundary, and the side on which the inside lies.
STUDIES = {
    "route of a product form": (closed(), 0, 1),
    "route at 0": (closed(ERLANG), 0, 1),
    "route at 1": (closed(ERLANG), 1, -1),
    "route at 1e-13": (closed(ERLANG), 1e-13, 1),
    "route by iteration": (
        closed(ERLANG, solver={"method": "markov-iterative", "tolerance": 1e-12}),
        0,
        1,
    ),
    "route of a passage": (closed(ERLANG, **TRIP), 0, 1),
    "route with blocking": (closed({"capacity": 2}), 0, 1),
    "failures": (closed({"failure_rate": "x", "repair_rate": 0.1}, share="0.3", **TRIP), 0, 1),
    "open failures": (
        queue({"failure_rate": "x", "repair_rate": 0.1}, solver={"tolerance": 1e-12}),
        0,
        1,
    ),
    "accept of a chain": (closed({"accept": "x"} | ERLANG, share="0.3"), 1, -1),
    "accept of a product form": (closed({"accept": "x"}, share="0.3"), 1, -1),
    "scv of 1": (shaped(scv="x"), 1, 1),
    "scv of an Erlang": (shaped(scv="x"), 0.5, 1),
    "phase never skipped": (shaped(type="coxian", rates=[1, 3], probabilities=["x"]), 1, -1),
    "phase never drawn": (
        shaped(type="hyperexponential", means=[1, 4], probabilities=["1 - x", "x"]),
        0,
        1,
    ),
    "weight": (weighted({"policy": "random", "weights": [1, "x * (1 + jobs(s0))"]}), 0, 1),
    "offset": (weighted({"policy": "linear", "slope": 0.5, "offsets": [1, "x"]}), 0, 1),
    "transfer": (
        weighted("round-robin") | {"transfers": {"t": {"between": ["s0", "s1"], "rate": "x"}}},
        0,
        1,
    ),
    "no arrivals": (
        dispatched("shortest-queue", [2, 1], solver={"tolerance": 1e-13})
        | {"parameters": {"rate": "x"}},
        0,
        1,
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_slopes_match_one_sided_differences(name):
    study, at, side = STUDIES[name]
    study = study | {"parameters": study.get("parameters", {}) | {"x": at}}
    found = qsweep.solve(study | {"report": study.get("report", {}) | {"sensitivities": ["x"]}})
    step = side * 1e-6
    here, near, far = (qsweep.solve(study, x=at + each * step) for each in range(3))
    assert found["status"] == 0
    for metric in (each for each in here if f"{each}_sensitivity" in found):
        np.testing.assert_allclose(found[metric], here[metric], rtol=1e-7, err_msg=metric)
        expected = (4 * near[metric] - 3 * here[metric] - far[metric]) / (2 * step)
        slope = found[f"{metric}_sensitivity"].sel(parameter="x")
        np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-5, err_msg=metric)


def test_a_metric_that_jumps_at_the_boundary_has_no_slope():
    study = queue(ERLANG, parameters={"rate": 0}, report={"sensitivities": ["rate"]})
    found = qsweep.solve(study | {"solver": {"method": "markov"}})
    assert found["response_time"].isnull() and found["response_time_sensitivity"].isnull()
    np.testing.assert_allclose(found["utilization_sensitivity"], 1)


def test_a_swept_derived_parameter_no_longer_follows_its_definition():
    study = queue({"service_time": "y"}, parameters={"rate": 0.25, "y": "4 * rate"})
    study |= {"report": {"sensitivities": ["rate", "y"], "metrics": ["utilization"]}}
    np.testing.assert_allclose(qsweep.solve(study)["utilization_sensitivity"].squeeze(), [2, 0.25])
    swept = qsweep.sweep(study | {"sweep": {"grid": {"y": [1]}}})
    np.testing.assert_allclose(swept["utilization_sensitivity"].squeeze(), [1, 0.25])


def test_traced_float32_keeps_ties_and_rows():
    tied = qsweep.as_function(
        dispatched("max-ratio", ["a", "b"], parameters={"rate": 0.6, "a": 1, "b": 1})
    )
    time = jax.jit(lambda a, b: tied(a=a, b=b)["response_time"][0])
    np.testing.assert_allclose(time(0.9, 0.3), 2.3759738, rtol=1e-6)
    study = closed(parameters={"x": 0, "y": 1})
    study["classes"]["jobs"]["routing"]["think"]["a"] = "y"
    model = qsweep.as_function(study)

    def status(logits):
        shares = jax.nn.softmax(logits)
        return model(x=shares[0], y=shares[1])["status"]

    assert not jax.vmap(status)(jnp.array(np.random.default_rng(0).normal(size=(64, 2)))).any()
    assert model(x=0.3, y=0.7000001)["status"] == 2
