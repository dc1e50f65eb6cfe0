"""Linear routing, rejection and speeds by class or group: convolution against the Markov engine."""

import numpy as np
import pytest
import xarray as xr

import qsweep

EXTRA = ["queue_distribution", "queue_at_least", "joint_busy", "rejection_probability"]
METRICS = ["throughput", "queue_length", "utilization", "response_time", "system_throughput"]
REPORT = {"metrics": [*METRICS, *EXTRA, "useful_utilization", "repeated_utilization"]}


def random_station(rng, classes):
    kind = str(rng.choice(["fcfs", "random", "ps", "lcfs-pr", "delay"]))
    if kind in ("fcfs", "random"):
        extra = rng.choice([{}, {"servers": 2}, {"speed": [1, 1.4]}])
        return {"discipline": kind, "service_time": rng.uniform(0.2, 1)} | extra
    table = {"discipline": kind, "service_time": {each: rng.uniform(0.2, 1) for each in classes}}
    erlang = {"distribution": {"type": "erlang", "phases": 2}}
    return table | rng.choice([{}, erlang, {"copies": 2}, {"class_speed": {"x": "1 + n / 2"}}])


def linear(rng, targets, **keys):
    slope = float(rng.choice([-1, -1, 0.7]))
    offsets = rng.integers(2, 4, len(targets)).tolist()
    return {"policy": "linear", "targets": targets, "slope": slope, "offsets": offsets} | keys


def assert_agreement(study):
    study |= {"report": REPORT}
    found = qsweep.solve(study)
    assert (found.attrs["method"], found.attrs["failures"]) == ("convolution", "[]")
    expected = qsweep.solve(study | {"solver": {"method": "markov"}})
    xr.testing.assert_allclose(found, expected.drop_vars("error_estimate"), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("seed", range(10))
def test_nested_branches(seed):
    rng = np.random.default_rng(seed)
    classes = {"x": 3} if seed % 2 else {"x": 2, "y": 1}
    routing = {
        "cpu": {"outer": 0.7, "cpu": 0.3},
        "a": {"cpu": 1},
        "b": {"cpu": 1},
        "seek": {"read": 1},
        "read": {"cpu": 0.6, "seek": 0.4},
    }
    study = {
        "stations": {name: random_station(rng, classes) for name in routing},
        "dispatchers": {
            "outer": linear(rng, ["inner", "seek"], branches=[["a", "b"], ["seek", "read"]]),
            "inner": linear(rng, ["a", "b"]),
        },
        "classes": {name: {"population": n, "routing": routing} for name, n in classes.items()},
    }
    study["classes"]["x"]["reference"] = ["cpu", ["cpu", "cpu"], "outer"][seed % 3]
    if seed % 4 < 2:
        study["groups"] = {"bus": {"stations": ["a", "b", "seek", "read"], "speed": "1 / n ** 0.3"}}
    assert_agreement(study)


@pytest.mark.parametrize("seed", range(12))
def test_central_servers_with_rejection(seed):
    rng = np.random.default_rng(seed)
    classes = {"x": 4} if seed % 3 == 0 else {"x": 2, "y": 2}
    stations = {name: random_station(rng, classes) for name in ("cpu", "a", "b")}
    stations["cpu"] |= rng.choice([{}, {"capacity": 3}, {"accept": "1 / (1 + n)"}])
    stations["a"] |= rng.choice([{"capacity": 2}, {"class_accept": {"x": "0.9 ** (n + 1)"}}])
    stations["b"] |= rng.choice([{"accept": 0.7}, {"class_capacity": {"x": 2}}])
    routing = {"cpu": {"lb": 0.8, "cpu": 0.2}, "a": {"cpu": 0.9, "a": 0.1}, "b": {"cpu": 1}}
    for name in ("cpu", "a"):
        stations[name].pop("copies", None)
    study = {
        "stations": stations,
        "dispatchers": {"lb": linear(rng, ["a", "b"])},
        "classes": {name: {"population": n, "routing": routing} for name, n in classes.items()},
    }
    study["classes"]["x"]["reference"] = ["a", ["cpu", "lb"], ["cpu", "cpu"], "lb"][seed % 4]
    if seed % 5 == 0:
        study["groups"] = {"io": {"stations": ["a", "b"], "speed": "2 - 1 / n"}}
    assert_agreement(study)


def test_dispatchers_side_by_side_with_switching_outside():
    rng = np.random.default_rng(0)
    names = ["cpu", "a", "b", "c", "d"]
    study = {
        "stations": {
            name: {"discipline": "ps", "service_time": rng.uniform(0.2, 1)} for name in names
        },
        "dispatchers": {"first": linear(rng, ["a", "b"]), "second": linear(rng, ["c", "d"])},
        "classes": {
            "x": {
                "population": 3,
                "routing": {"cpu": {"first": 0.5, "cpu:y": 0.5}, "a": {"cpu": 1}, "b": {"cpu": 1}},
            },
            "y": {
                "population": 0,
                "routing": {"cpu": {"second": 1}, "c": {"first:x": 1}, "d": {"first:x": 1}},
            },
        },
    }
    assert_agreement(study)


@pytest.mark.parametrize(
    "classes",
    [
        {"x": {"population": 2}, "y": {"population": 2}},
        {"x": {"arrival_rate": 0.1}, "y": {"arrival_rate": 0.05}},
        {"x": {"population": 2}, "y": {"arrival_rate": 0.05}},
    ],
    ids=["closed", "open", "mixed"],
)
def test_laws_of_independent_stations(classes):
    demands = {"x": {"a": 0.5, "b": 0.8}, "y": {"a": 0.7, "b": 0.2}}
    study = {
        "stations": {
            "a": {"discipline": "ps", "servers": 2, "copies": 2},
            "b": {"discipline": "delay"},
        },
        "classes": {name: size | {"demands": demands[name]} for name, size in classes.items()},
        "report": {"metrics": [*EXTRA[:3], "queue_length"], "jobs": 12},
    }
    found = qsweep.solve(study)
    expected = qsweep.solve(study | {"solver": {"method": "markov"}})
    for name in EXTRA[:3]:
        np.testing.assert_allclose(found[name], expected[name], atol=1e-8)
    means = (found["queue_distribution"] * found["jobs"]).sum("jobs")
    np.testing.assert_allclose(means, found["queue_length"].sum("job_class"), rtol=1e-7)
