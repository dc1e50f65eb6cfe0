"""Distributions that hold at every point of seeded random sweeps."""

import copy

import numpy as np
import pytest
import xarray as xr

import qsweep

STUDY = {
    "parameters": {
        "a": 1,
        "b": 1,
        "p": 0.5,
        "users": 1,
        "batch": 1,
        "c": 1,
        "rate": 0.1,
        "unit": 1,
    },
    "stations": {
        "think": {"discipline": "delay", "service_time": "2 * unit"},
        "app": {"service_time": "a * unit", "servers": "c"},
        "disk": {"service_rate": "1 / (b * unit)", "copies": 2},
    },
    "classes": {
        "users": {
            "population": "users",
            "routing": {
                "think": {"app": 1},
                "app": {"think": "p", "disk": "1 - p"},
                "disk": {"app": 1},
            },
        },
        "batch": {"population": "batch", "visits": {"app": 1, "disk": 3}},
        "stream": {"arrival_rate": "rate / unit", "demands": {"app": "a * unit", "disk": "unit"}},
    },
    "sweep": {
        "sample": {
            "points": 200,
            "seed": 7,
            "over": {
                "a": {"min": 0.01, "max": 2, "log": True},
                "b": {"min": 0.01, "max": 2, "log": True},
                "p": {"min": 0.05, "max": 1},
                "users": {"min": 1, "max": 25, "integer": True},
                "batch": {"min": 1, "max": 12, "integer": True},
                "c": {"min": 1, "max": 6, "integer": True},
                "rate": {"min": 0, "max": 0.45},
            },
        }
    },
}


@pytest.fixture(scope="module")
def result():
    return qsweep.sweep(STUDY)


def test_closed_classes_keep_their_jobs(result):
    assert (result["status"] == 0).all()
    for name in ("users", "batch"):
        jobs = result["queue_length"].sel(job_class=name).sum("station")
        np.testing.assert_allclose(jobs, result[name], rtol=1e-12)


def test_littles_law(result):
    jobs = result["residence_time"] * result["system_throughput"]
    xr.testing.assert_allclose(jobs, result["queue_length"], rtol=1e-12)
    working = result["queue_length"].drop_sel(station="think").sum("station")
    xr.testing.assert_allclose(result["response_time"] * result["system_throughput"], working)


def test_utilization_law_and_flow_balance(result):
    app = result.sel(station="app")
    np.testing.assert_allclose(app["utilization"], app["throughput"] * result["a"] / result["c"])
    assert (result["utilization"].drop_sel(station="think").sum("job_class") < 1 + 1e-12).all()
    flows = result["throughput"].sel(job_class="users")
    np.testing.assert_allclose(flows[:, 1], flows[:, 0] + flows[:, 2])


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_unit_of_time_makes_no_difference(result, unit):
    scaled = qsweep.sweep(STUDY | {"parameters": STUDY["parameters"] | {"unit": unit}})
    np.testing.assert_allclose(scaled["queue_length"], result["queue_length"], rtol=1e-11)
    np.testing.assert_allclose(scaled["throughput"] * unit, result["throughput"], rtol=1e-11)


def test_a_point_of_a_sweep_equals_the_point_alone(result):
    point = result.isel(point=17)
    alone = qsweep.solve(
        STUDY, **{name: point[name].item() for name in STUDY["sweep"]["sample"]["over"]}
    )
    for name in alone:
        np.testing.assert_allclose(alone[name], point[name], rtol=1e-12)


def test_population_axes_equal_populations_point_by_point():
    study = copy.deepcopy(STUDY) | {
        "sweep": {"grid": {"batch": [2, 0], "a": [0.1, 1], "users": [5, 0, 1]}}
    }
    study["stations"]["app"]["servers"] = 1
    together = qsweep.sweep(study)
    # A population that another key reads is no longer shared between points.
    study["stations"]["think"]["service_time"] = "2 + 0 * users * batch"
    xr.testing.assert_allclose(together, qsweep.sweep(study), rtol=1e-12)
    empty = together.sel(batch=0, job_class="batch")
    assert (empty["status"] == 0).all()
    assert (empty["throughput"] == 0).all()
    assert empty["response_time"].isnull().all()


def test_completions_at_a_move_and_per_unit_visit():
    stations = {"cpu": {"service_time": 0.1}, "io": {"service_time": 0.3}}
    routing = {"cpu": {"cpu": 0.2, "io": 0.8}, "io": {"cpu": 1}}
    routed = {"population": 4, "routing": routing, "reference": ["cpu", "cpu"]}
    by_move = qsweep.solve({"stations": stations, "classes": {"jobs": routed}})
    visited = {"population": 4, "visits": {"cpu": 5, "io": 4}}
    xr.testing.assert_allclose(
        by_move, qsweep.solve({"stations": stations, "classes": {"jobs": visited}})
    )
    np.testing.assert_allclose(by_move["system_throughput"], 0.2 * by_move["throughput"][0])


@pytest.mark.parametrize("queues", [0, 32, 33])
def test_balanced_networks_of_any_width(queues):
    names = [f"q{index}" for index in range(queues)]
    over = {"jobs": {"min": 1, "max": 200, "integer": True}, "work": {"min": 1, "max": 2}}
    result = qsweep.sweep(
        {
            "parameters": {"jobs": 1, "work": 1},
            "stations": {name: {} for name in names} | {"think": {"discipline": "delay"}},
            "classes": {
                "x": {"population": "jobs", "demands": dict.fromkeys(names or ["think"], "work")}
            },
            "sweep": {"sample": {"points": 300, "method": "uniform", "over": over}},
        }
    )
    cycle = result["work"] * (result["jobs"] + queues - 1 if queues else 1)
    np.testing.assert_allclose(result["system_throughput"][:, 0], result["jobs"] / cycle, 1e-13)
