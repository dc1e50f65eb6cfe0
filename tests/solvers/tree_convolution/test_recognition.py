"""When the forms hold, what is said when they do not, and sizes beyond any chain."""

import copy

import numpy as np
import pytest
import xarray as xr

import qsweep
from qsweep.solvers.tree_convolution import aggregates
from qsweep.sweeps.plan import Plan
from studies import causes, grid

LEVELLED = {
    "parameters": {"users": 4, "slope": -1, "work": 1},
    "stations": {name: {"service_time": 1} for name in ("cpu", "a", "b", "c")},
    "dispatchers": {"lb": {"policy": "linear", "targets": ["a", "b"], "slope": -1, "offsets": 2}},
    "classes": {
        "jobs": {
            "population": 4,
            "routing": {
                "cpu": {"lb": 0.5, "c": 0.5},
                "a": {"cpu": 1},
                "b": {"cpu": 1},
                "c": {"cpu": 1},
            },
        }
    },
}


def levelled(**changes):
    study = copy.deepcopy(LEVELLED)
    for path, value in changes.items():
        *parents, last = path.split("__")
        table = study
        for key in parents:
            table = table.setdefault(key, {})
        table[last] = value
    return study


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"classes__jobs__routing__c": {"a": 1}}, "jobs also enter a branch from 'c'"),
        ({"classes__jobs__routing__a": {"c": 1}}, "do not leave all its branches for the same"),
        ({"dispatchers__lb__branches": [["a", "c"], ["b", "c"]]}, "branches that lie apart"),
        ({"groups__g": {"stations": ["b", "c"], "speed": "n"}}, "overlap without one lying inside"),
        (
            {"stations__c__capacity": 1, "classes__jobs__routing__c": {"lb": 1}},
            "is not from one central station",
        ),
    ],
)
def test_without_the_form_there_is_a_chain_or_an_error(changes, reason):
    offer = Plan(qsweep.load(levelled(**changes))).offer
    assert offer.method == "markov"
    assert reason in dict(offer.declined)["tree convolution"]
    with pytest.raises(qsweep.StudyError, match=reason):
        qsweep.solve(levelled(**changes, solver__method="convolution"))


def test_bad_constants_are_errors():
    with pytest.raises(qsweep.StudyError, match=r"dispatchers\.lb: it gives a negative weight"):
        qsweep.solve(levelled(dispatchers__lb__offsets=[1.5, 3]))
    with pytest.raises(qsweep.StudyError, match="capacities do not hold"):
        qsweep.solve(
            levelled(
                stations={
                    name: {"service_time": 1, "capacity": 0} for name in ("cpu", "a", "b", "c")
                }
            )
        )


def test_bad_points_are_those_that_the_chain_finds():
    study = levelled(
        dispatchers__lb__slope="slope",
        classes__jobs__population="users",
        sweep=grid(slope=[-1, -0.8, 0, 2], users=[0, 3, 4, 5]),
    )
    found, expected = qsweep.sweep(study), qsweep.sweep(study | {"solver": {"method": "markov"}})
    assert found["status"].values.tolist() == [[0, 0, 0, 2], [0, 0, 2, 2], [0] * 4, [0] * 4]
    xr.testing.assert_allclose(found, expected.drop_vars("error_estimate"), rtol=1e-9)


def test_jobs_that_cannot_pass_each_other_go_to_the_chain():
    stations = {
        name: {"discipline": "ps", "service_time": 1, "capacity": 1} for name in ("cpu", "a", "b")
    }
    study = {
        "parameters": {"room": 1},
        "stations": stations | {"cpu": stations["cpu"] | {"capacity": "room"}},
        "classes": {
            "x": {"population": 2, "routing": {"cpu": {"a": 1}, "a": {"cpu": 1}}},
            "y": {"population": 1, "routing": {"cpu": {"b": 1}, "b": {"cpu": 1}}},
        },
        "sweep": grid(room=[0, 1, 3]),
    }
    result = qsweep.sweep(study)
    assert result["status"].values.tolist() == [2, 2, 0]
    assert len(causes(result)) == 2


def test_fifty_disks_and_five_hundred_jobs():
    disks = [f"disk{index}" for index in range(50)]
    study = {
        "stations": {"cpu": {"service_time": 1e-9}} | {name: {"service_time": 1} for name in disks},
        "dispatchers": {"lb": {"policy": "linear", "targets": disks, "slope": -1, "offsets": 10}},
        "classes": {
            "jobs": {
                "population": 500,
                "routing": {"cpu": {"lb": 1}} | {name: {"cpu": 1} for name in disks},
            }
        },
    }
    # Every disk is held at its offset, so none is ever idle.
    result = qsweep.solve(study)
    np.testing.assert_allclose(result["queue_length"][1:], 10, rtol=1e-8)
    np.testing.assert_allclose(result["system_throughput"], 50, rtol=1e-9)
    study["classes"]["jobs"]["population"] = 10**6
    with pytest.raises(qsweep.StudyError, match="too large"):
        qsweep.solve(study)


def test_what_is_not_swept_is_solved_once(monkeypatch):
    study = levelled(stations__a__service_time="work", sweep=grid(work=np.linspace(0.5, 2, 40)))
    study["report"] = {
        "metrics": ["queue_length", "throughput", "utilization", "queue_distribution"]
    }
    made, aggregate = [], aggregates.Aggregate
    monkeypatch.setattr(aggregates, "Aggregate", lambda *each: made.append(1) or aggregate(*each))
    found = qsweep.sweep(study, chunk_bytes=20_000)
    assert len(made) == 1
    xr.testing.assert_allclose(
        found.isel(work=-1, drop=True), qsweep.solve(study, work=2), rtol=1e-11
    )


def test_fixed_pools_among_independent_stations_are_solved_once():
    names = [f"s{index}" for index in range(12)]
    study = {
        "parameters": {"work": 1},
        "stations": {name: {"speed": "sqrt(n)"} for name in names},
        "classes": {
            "jobs": {"population": 15, "demands": dict.fromkeys(names, 0.5) | {"s0": "work"}}
        },
        "sweep": grid(work=np.linspace(0.5, 2, 1000)),
    }
    assert Plan(qsweep.load(study)).offer.reason == "what is not swept is solved once"
    found = qsweep.sweep(study).isel(work=0)
    np.testing.assert_allclose(found["queue_length"], 15 / 12, rtol=1e-11)
    np.testing.assert_allclose(
        found["throughput"][:, 0], found["system_throughput"].item(), rtol=1e-11
    )
