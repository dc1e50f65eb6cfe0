"""Quadrature against mean value analysis, and paths without overtaking against the tagged chain."""

import math

import numpy as np
import pytest
import xarray as xr

import qsweep
from qsweep.solvers import planner
from qsweep.solvers.quadrature.laguerre import laguerre_rule
from studies import grid


def many_classes(populations, queues, seed=0, copies=1):
    demands = np.random.default_rng(seed).uniform(0.1, 1, (len(populations), queues))
    stations = {f"q{at}": {"discipline": "ps"} for at in range(queues)}
    stations["q0"]["copies"] = copies
    classes = {
        f"c{at}": {
            "population": jobs,
            "demands": {f"q{i}": f"x * {each}" for i, each in enumerate(own)} | {"think": 3 * at},
        }
        for at, (jobs, own) in enumerate(zip(populations, demands, strict=True))
    }
    stations["think"] = {"discipline": "delay"}
    return {"parameters": {"x": 1}, "stations": stations, "classes": classes}


@pytest.fixture
def only_quadrature(monkeypatch):
    kept = [each for each in planner.METHODS if each.name == "quadrature"]
    return lambda: monkeypatch.setattr(planner, "METHODS", kept)


@pytest.mark.parametrize(("queues", "copies"), [(1, 1), (2, 3), (3, 1)])
def test_quadrature_gives_what_the_recursion_gives(queues, copies, only_quadrature):
    study = many_classes([9, 0, 12, 5], queues, queues, copies) | {
        "sweep": grid(x=[1e-3, 1, 40, -1])
    }
    expected = qsweep.sweep(study)
    only_quadrature()
    found = qsweep.sweep(study)
    assert (found.attrs["method"], expected.attrs["method"]) == ("quadrature", "mva")
    xr.testing.assert_allclose(found, expected, rtol=1e-10, atol=0)


def test_quadrature_has_derivatives(only_quadrature):
    study = many_classes([4, 2, 3], 2) | {"report": {"sensitivities": ["x"]}}
    expected = qsweep.solve(study)
    only_quadrature()
    xr.testing.assert_allclose(qsweep.solve(study), expected, rtol=1e-9, atol=1e-13)


def test_twenty_classes_are_exact_and_keep_their_jobs():
    found = qsweep.solve(many_classes([40] * 20, 2), x=0.02)
    assert found.attrs["method"] == "quadrature" and found.attrs["exact"]
    np.testing.assert_allclose(found["queue_length"].sum("station"), 40, rtol=1e-10)
    assert 0.5 < found["utilization"].sum("job_class")[:2].max() <= 1 + 1e-12


@pytest.mark.parametrize("count", [3, 1500])
def test_the_rule_integrates_its_highest_power(count):
    nodes, logs = laguerre_rule(count)
    for power in (0, count, 2 * count - 1):
        found = np.logaddexp.reduce(logs + power * np.log(nodes))
        assert found == pytest.approx(math.lgamma(power + 1), abs=1e-10)


def terminals(web=None, database=None, start=("think", "web")):
    routing = {
        "think": {"web": 1},
        "web": {"app": 0.7, "think": 0.3},
        "app": {"db": 1},
        "db": {"think": 1},
    }
    return {
        "parameters": {"users": 5, "x": 1},
        "stations": {
            "think": {"discipline": "delay", "service_time": 2},
            "web": {"service_time": "0.8 * x"} | (web or {}),
            "app": {"service_time": 0.4},
            "db": {"service_time": 0.9} | (database or {}),
        },
        "classes": {"jobs": {"population": "users", "routing": routing}},
        "passages": {"trip": {"start": list(start), "end": ["*", "think"]}},
        "report": {"times": [0, 1, 12], "quantiles": [0.01, 0.99], "moments": [3], "laplace": [1]},
    }


@pytest.mark.parametrize(
    "study",
    [
        terminals(),
        terminals({"servers": 3}, {"servers": 2}),
        terminals({"copies": 2}, start=("*", "think")),
    ],
)
def test_a_path_gives_what_the_tagged_chain_gives(study):
    study = study | {"sweep": grid(users=[0, 1, 5])}
    found, expected = qsweep.sweep(study), qsweep.sweep(study | {"solver": {"method": "markov"}})
    assert "overtake-free" in found.attrs["method"]
    found, expected = (each.drop_vars("error_estimate") for each in (found, expected))
    xr.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


def test_a_path_with_a_thousand_users_obeys_littles_law():
    study = terminals({"servers": 8}) | {"report": {"quantiles": [0.5], "times": [600]}}
    found = qsweep.solve(study, users=1000)
    assert found["status"] == 0 and "overtake-free" in found.attrs["method"]
    np.testing.assert_allclose(
        found["passage_mean"].item(), found["response_time"].item(), rtol=1e-9
    )


def test_a_path_has_derivatives():
    study = terminals({"servers": 2}) | {"report": {"metrics": ["passage_tail"], "times": [4]}}
    near = qsweep.sweep(study | {"sweep": grid(x=[0.9999, 1.0001])})["passage_tail"].values.ravel()
    study["report"]["sensitivities"] = ["x"]
    found = qsweep.solve(study)
    assert found.attrs["method"] == "overtake-free"
    assert found["passage_tail_sensitivity"].item() == pytest.approx(
        np.diff(near)[0] / 2e-4, rel=1e-6
    )


def test_a_pool_in_the_middle_lets_jobs_overtake():
    study = terminals()
    study["stations"]["app"]["servers"] = 2
    assert "overtake-free" not in qsweep.solve(study, users=2).attrs["method"]
