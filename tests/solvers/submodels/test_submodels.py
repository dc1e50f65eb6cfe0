"""Flow-equivalent stations against the networks that they stand for."""

import tomllib

import numpy as np
import pytest

import qsweep
from studies import ROOT, causes, grid

OUTSIDE = {"station": ["think", "cpu"]}


def system(classes, policy="linear"):
    routing = {
        "think": {"cpu": 1},
        "cpu": {"think": 0.2, "lb": "0.8 * split", "c": "0.8 * (1 - split)"},
        **{name: {"cpu": 1} for name in "abc"},
    }
    times = {
        name: {each: 0.2 + 0.1 * (i + j) for j, each in enumerate(classes)}
        for i, name in enumerate("abc")
    }
    keys = {"slope": -1, "offsets": [2, 3]} if policy == "linear" else {}
    return {
        "parameters": {"split": 0.6, "users": 3},
        "stations": {
            "think": {"discipline": "delay", "service_time": 2},
            "cpu": {"service_time": 0.1},
        }
        | {name: {"discipline": "ps", "service_time": each} for name, each in times.items()},
        "dispatchers": {"lb": {"policy": policy, "targets": ["a", "b"]} | keys},
        "classes": {
            name: {"population": size, "routing": routing} for name, size in classes.items()
        },
        "sweep": grid(split=[0.3, 0.9], users=[1, 3]),
    }


def assert_same_outside(found, expected):
    for name in ("queue_length", "throughput"):
        np.testing.assert_allclose(found[name].sel(OUTSIDE), expected[name].sel(OUTSIDE), rtol=1e-9)
    np.testing.assert_allclose(found["response_time"], expected["response_time"], rtol=1e-9)


@pytest.mark.parametrize("classes", [{"x": "users"}, {"x": "users", "y": 2}])
def test_nortons_theorem(classes):
    flat = system(classes)
    study, expected = qsweep.aggregate(flat, "abc", "io"), qsweep.sweep(flat)
    assert list(study.stations) == ["think", "cpu", "io"]
    found = qsweep.sweep(study)
    assert found.attrs["exact"] == 1
    assert_same_outside(found, expected)
    assert_same_outside(qsweep.sweep(dict(study) | {"solver": {"method": "markov"}}), expected)


def test_several_ways_in_and_out():
    flat = system({"x": "users"}) | {"dispatchers": {}, "sweep": grid(users=[1, 3])}
    flat["classes"]["x"]["routing"] = {
        "think": {"cpu": 0.7, "b": 0.3},
        "cpu": {"a": 0.5, "c": 0.5},
        "a": {"b": 0.5, "cpu": 0.5},
        "b": {"think": 1},
        "c": {"a": 0.2, "think": 0.8},
    }
    assert_same_outside(qsweep.sweep(qsweep.aggregate(flat, "abc")), qsweep.sweep(flat))


def test_without_a_product_form_the_result_says_so():
    flat = system({"x": "users", "y": 1}, "shortest-queue")
    found = qsweep.sweep(qsweep.aggregate(flat, "abc"))
    assert found.attrs["exact"] == 0
    assert "has no product form" in found.attrs["approximation"]
    np.testing.assert_allclose(
        found["response_time"], qsweep.sweep(flat)["response_time"], rtol=0.03
    )


def test_a_limit_is_a_pool_of_servers():
    submodel = {
        "limit": "most",
        "stations": {"work": {"discipline": "delay", "service_time": "time"}},
        "classes": {"jobs": {"visits": {"work": 1}}},
    }
    study = {
        "parameters": {"most": 1, "time": 1},
        "stations": {"pool": {"submodel": "inner"}},
        "classes": {"jobs": {"arrival_rate": 1, "visits": {"pool": 1}}},
        "submodels": {"inner": submodel},
        "sweep": grid(most=[1, 2], time=[1, -1]),
    }
    result = qsweep.sweep(study)
    np.testing.assert_allclose(result["response_time"][:, 0, 0], [np.nan, 4 / 3])
    assert result["status"].values.tolist() == [[1, 2], [0, 2]]
    assert any(cause.startswith("in submodels.inner, stations.work") for cause in causes(result))
    del submodel["limit"]
    with pytest.raises(qsweep.StudyError, match=r"submodels\.inner: class 'jobs' is open"):
        qsweep.sweep(study)
    submodel["stations"]["work"]["service_time"] = "tiem"
    with pytest.raises(qsweep.StudyError, match=r"submodels\.inner\.stations\.work\.service_time"):
        qsweep.load(study)


def test_yus_two_levels_come_near_his_tables():
    study = tomllib.loads((ROOT / "configs/yu/two-level-paging.toml").read_text())
    found = qsweep.sweep(study | {"passages": {}, "report": {}})["response_time"]
    printed = [
        [326, 438, 332, 443],
        [540, 737, 553, 745],
        [766, 1048, 823, 1070],
        [1028, 1373, 1318, 1445],
    ]
    np.testing.assert_allclose(found.values.reshape(4, 4), printed, rtol=0.04)
