"""Mixtures without a meaning are refused, and points without an answer get a status."""

import re

import numpy as np
import pytest

import qsweep
from studies import causes, grid, queue, repairman


@pytest.mark.parametrize(
    ("station", "job_class", "key"),
    [
        ({"discipline": "ps", "patience": 1}, {}, "stations.app.patience"),
        ({"patience_distribution": {"scv": 2}}, {}, "stations.app.patience"),
        ({"when_full": "block"}, {}, "stations.app.when_full"),
        ({"when_full": "wait", "capacity": 2}, {}, "stations.app.when_full"),
        ({"when_full": "block", "accept": 0.5}, {}, "stations.app.when_full"),
        ({"discipline": "srpt", "batch": {"max": 2}}, {}, "stations.app.batch"),
        ({"batch": {"min": 3, "max": 2}}, {}, "stations.app.batch.min"),
        ({"service_time": "batch_size"}, {}, "stations.app.service_time"),
        ({"server_speeds": [1, 2], "servers": 3}, {}, "stations.app.servers"),
        ({"server_speeds": [1, 2], "discipline": "ps"}, {}, "stations.app.server_speeds"),
        ({"discipline": "dps"}, {}, "stations.app.weights"),
        ({"weights": {"jobs": 1}}, {}, "stations.app.weights"),
        ({"distribution": {"type": "uniform", "scv": 0.5}}, {}, "stations.app.distribution.scv"),
        ({"distribution": {"other": {"scv": 2}}}, {}, "stations.app.distribution.other"),
        (
            {"distribution": {"type": "empirical", "times": [-1, 2]}},
            {},
            "stations.app.distribution.times",
        ),
        ({}, {"bursts": {"peak": 3, "share": 0.5, "duration": 1}}, "classes.jobs.bursts"),
        ({}, {"cancel": True}, "classes.jobs.timeout"),
        ({}, {"backoff": 1}, "classes.jobs.retries"),
        ({}, {"arrival_batch": 0}, "classes.jobs.arrival_batch"),
    ],
)
def test_a_refusal_names_the_key_and_the_fix(station, job_class, key):
    with pytest.raises(qsweep.StudyError, match=re.escape(key) + ": .*; "):
        qsweep.solve(queue(station, job_class))


def test_what_only_a_simulation_covers_says_so():
    with pytest.raises(qsweep.StudyError, match=r"classes.jobs.timeout.*--approximate"):
        qsweep.solve(queue(job_class={"timeout": 1}))


def test_a_closed_job_has_to_leave_its_pool():
    with pytest.raises(qsweep.StudyError, match=r"pools.all.stations.*leave a station out"):
        qsweep.solve(repairman(pools={"all": {"stations": ["think", "cpu"], "size": 2}}))


@pytest.mark.parametrize("method", ["auto", "markov", "simulation"])
def test_a_bad_value_spoils_only_its_point(method):
    study = queue({"batch": {"min": "x", "max": 2}}, {"limit": 4}, parameters={"rate": 1, "x": 1})
    found = qsweep.sweep(
        study | {"sweep": grid(x=[2, 3]), "solver": {"method": method, "precision": 0.2}}
    )
    assert causes(found) == {"stations.app.batch.min is above max": 1}
    assert found["status"].values.tolist() == [0, 2]


def test_new_names_stay_free_where_their_keys_are_not_used(tmp_path):
    names = dict.fromkeys(["wait", "batch_size", "attempt", "resource", "goodput"], 1)
    study = queue({"service_time": " * ".join(names)}, parameters=names | {"rate": 0.5})
    found = qsweep.sweep(study | {"sweep": grid(wait=[0.5, 1], goodput=[1])})
    np.testing.assert_allclose(found["response_time"].values.ravel(), [2 / 3, 2])
    with pytest.raises(qsweep.StudyError, match="rename the parameter"):
        qsweep.sweep(study | {"sweep": grid(wait=[0.5, 1]), "report": {"waits": [1]}})


def ring(**tables):
    """Jobs go back and forth between p and q. Station r has a life of its own."""
    routing = {"source": {"p": 1}, "p": {"q": 1}, "q": {"p": 0.5, "sink": 0.5}}
    return {
        "stations": {name: {"service_time": 1} for name in "pqr"},
        "classes": {
            "jobs": {"arrival_rate": 0.4, "limit": 6, "routing": routing},
            "other": {"arrival_rate": 0.5, "limit": 1, "visits": {"r": 1}},
        },
    } | tables


@pytest.mark.parametrize("method", ["markov", "simulation"])
def test_a_deadlock_names_its_stations(method):
    blocking = ring(solver={"method": method})
    for name in "pq":
        blocking["stations"][name] |= {"capacity": 2, "when_full": "block"}
    nested = ring(solver={"method": method})
    nested["stations"] |= {name: {"service_time": 1} for name in "st"}
    nested["pools"] = {
        "a": {"stations": ["p", "q"], "size": 1},
        "b": {"stations": ["q", "s"], "size": 1},
    }
    nested["classes"]["jobs"]["routing"] = {
        "source": {"p": 0.5, "s": 0.5},
        "p": {"q": 1},
        "s": {"q": 1},
        "q": {"sink": 1},
    }
    for study, names in ((blocking, "'p', 'q'"), (nested, "'q'")):
        (cause,) = causes(qsweep.solve(study))
        assert cause.startswith("deadlock") and names in cause and "'r'" not in cause


@pytest.mark.parametrize("method", ["auto", "markov", "simulation"])
def test_a_pool_can_be_what_overloads_a_network(method):
    study = queue({"discipline": "delay"}, pools={"slots": {"stations": ["app"], "size": 2}})
    found = qsweep.sweep(study | {"sweep": grid(rate=[1, 2.5]), "solver": {"method": method}})
    assert found["status"].values.tolist() == [0, 1]
    assert found["response_time"][0].item() == pytest.approx(4 / 3, rel=0.04)


@pytest.mark.parametrize("method", ["markov", "simulation"])
def test_a_long_line_of_patient_callers_is_not_unstable(method):
    study = queue({"patience": 200}, solver={"method": method})
    found = qsweep.solve(study, rate=3)
    assert found["queue_length"].item() == pytest.approx(401, rel=0.03)
