"""Each formula against the Markov chain of the same study, which shares only its rules."""

import itertools

import numpy as np
import pytest
import xarray as xr

import qsweep
from studies import queue

STAY = {"passages": {"stay": {"start": ["source", "*"], "end": ["*", "sink"]}}}
REPORT = {
    "times": [0, 0.01, 1, 6, 25],
    "quantiles": [0.001, 0.5, 0.999],
    "moments": [3],
    "laplace": [0, 0.3],
}
FAILING = {"failure_rate": 0.1, "repair_rate": 0.8}
RANKED = {"priorities": ["a", "b"], "service_time": {"a": 0.5, "b": 1.2}}


def one(**station):
    return queue(station, {"arrival_rate": f"{station.get('servers', 1)} * rate"})


def two(**station):
    rates = {"a": "0.6 * rate", "b": "0.4 * rate"}
    study = queue({"service_time": 1} | station)
    (name,) = study["stations"]
    classes = {at: {"arrival_rate": each, "visits": {name: 1}} for at, each in rates.items()}
    passages = {at: STAY["passages"]["stay"] | {"job_class": at} for at in rates}
    return study | {"classes": classes, "passages": passages}


def network(stations, routing, **tables):
    return {
        "parameters": {"rate": 0.5},
        "stations": stations,
        "classes": {"jobs": {"arrival_rate": "rate", "routing": routing}},
    } | tables


def in_turn(policy="round-robin", **station):
    return network(
        {"a": {"service_time": 2, "copies": 2} | station},
        {"source": {"lb": 1}, "a": {"sink": 1}},
        dispatchers={"lb": {"targets": ["a"], "policy": policy}},
    )


def line(*stations):
    names = ["source", *(f"s{at}" for at in range(len(stations))), "sink"]
    routing = {name: {after: 1} for name, after in itertools.pairwise(names)}
    return network(dict(zip(names[1:], stations, strict=False)), routing)


TIMED = {
    "pool": ("birth-death", one(servers=3)),
    "finite pool": ("birth-death", one(servers=2, capacity=6)),
    "loss system": ("birth-death", one(servers=4, capacity=3)),
    "shared pool": ("birth-death", one(servers=2, discipline="ps")),
    "finite shared server": ("birth-death", one(discipline="ps", capacity=5)),
    "delay": ("birth-death", one(discipline="delay", distribution={"scv": 0.4})),
    "variable server": ("pollaczek-khinchine", one(distribution={"scv": 3})),
    "two classes": ("pollaczek-khinchine", two(service_time={"a": 0.5, "b": 1.2})),
    "priority": ("pollaczek-khinchine", two(discipline="priority", **RANKED)),
    "preemption": ("pollaczek-khinchine", two(discipline="priority-preemptive", **RANKED)),
    "last come": ("pollaczek-khinchine", one(discipline="lcfs-pr")),
    "priority pool": ("cobham", two(discipline="priority", priorities=["b", "a"], servers=2)),
    "variable pool": ("quasi-birth-death", one(servers=3, distribution={"scv": 0.6})),
    "classes on a pool": ("quasi-birth-death", two(servers=2, service_time={"a": 1, "b": 3})),
    "failing pool": ("quasi-birth-death", one(servers=3, **FAILING)),
    "one repairer": ("quasi-birth-death", one(servers=2, fails_idle=True, repairers=1, **FAILING)),
    "failing server": ("quasi-birth-death", one(fails_idle=True, **FAILING)),
    "round-robin": ("takacs", in_turn()),
    "round-robin pools": ("takacs", in_turn(servers=2, service_time=3)),
    "two choices": ("fleet chain", in_turn("power-of-d", copies=4)),
    "shortest queue": ("fleet chain", in_turn("shortest-queue", copies=3)),
    "tandem": (
        "birth-death, pollaczek-khinchine",
        line(
            {"service_time": 1, "servers": 2},
            {"service_time": 0.4},
            {"service_time": 0.5, "distribution": {"scv": 0.5}},
        ),
    ),
    "split": (
        "birth-death, pollaczek-khinchine",
        network(
            {
                "a": {"service_time": 1, "capacity": 3},
                "b": {"service_time": 1, "distribution": {"scv": 2}},
            },
            {"source": {"a": 0.6, "b": 0.4}, "a": {"sink": 1}, "b": {"sink": 1}},
        ),
    ),
}
MEANS = {
    "speeds": (
        "birth-death",
        one(servers=2, capacity=7, speed="n ** 0.7", accept="1 / (1 + n / 4)"),
    ),
    "shared classes": (
        "birth-death",
        two(discipline="ps", capacity=4, service_time={"a": 1, "b": 3}),
    ),
    "no waiting room": ("birth-death", one(servers=2, capacity=2, distribution={"scv": 5})),
    "no room": ("birth-death", one(capacity=0)),
    "preempting pool": (
        "cobham",
        two(discipline="priority-preemptive", priorities=["b", "a"], servers=2),
    ),
    "interrupted phases": ("quasi-birth-death", one(servers=2, distribution={"scv": 2}, **FAILING)),
    "interrupted classes": ("quasi-birth-death", two(service_time={"a": 0.5, "b": 1}, **FAILING)),
    "round-robin phases": ("quasi-birth-death", in_turn(distribution={"scv": 0.5})),
    "behind a loop": (
        "birth-death, pollaczek-khinchine",
        network(
            {"a": {"service_time": 0.4}, "b": {"service_time": 1, "distribution": {"scv": 2}}},
            {"source": {"a": 1}, "a": {"a": 0.4, "b": 0.6}, "b": {"sink": 1}},
        ),
    ),
}


def study_of(name):
    if name in MEANS:
        method, study = MEANS[name]
        return method, study | {"passages": {}}
    method, study = TIMED[name]
    return method, STAY | study | {"report": REPORT}


@pytest.mark.parametrize("name", TIMED | MEANS)
def test_a_formula_gives_what_the_chain_gives(name):
    method, study = study_of(name)
    found = qsweep.sweep(study | {"sweep": {"grid": {"rate": [0.35, 0.05]}}})
    assert found.attrs["method"] == method and not found["status"].any()
    expected = qsweep.solve(study | {"solver": {"method": "markov"}}, rate=0.35)
    found, expected = (
        each.drop_vars("error_estimate") for each in (found.isel(rate=0, drop=True), expected)
    )
    xr.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["finite pool", "shared pool", "priority", "variable pool", "round-robin pools", "speeds"],
)
def test_slopes_match_differences(name):
    method, study = study_of(name)
    names = ["response_time", *["passage_quantile"] * (name in TIMED)]
    report = {"metrics": names} | ({"quantiles": [0.9]} if name in TIMED else {})
    found = qsweep.solve(study | {"report": report | {"sensitivities": ["rate"]}}, rate=0.4)
    near = qsweep.sweep(study | {"report": report, "sweep": {"grid": {"rate": [0.39999, 0.40001]}}})
    assert found.attrs["method"] == method
    for each in names:
        slope = found[f"{each}_sensitivity"].values[..., 0]
        np.testing.assert_allclose(slope, np.diff(near[each], axis=0)[0] / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("name", TIMED | MEANS)
def test_a_bad_point_has_a_status_and_spoils_no_other(name):
    _, study = study_of(name)
    found = qsweep.sweep(study | {"sweep": {"grid": {"rate": [-1, 0.3, 50]}}})
    is_bounded = found["status"][2] == 0
    assert found["status"].values.tolist() == [2, 0, 0 if is_bounded else 1]
    stations = study["stations"].values()
    assert is_bounded == all("capacity" in e or e.get("discipline") == "delay" for e in stations)
    alone = qsweep.solve(study, rate=0.3)
    np.testing.assert_allclose(found["response_time"][1], alone["response_time"], rtol=1e-9)
