"""Optima that are known in closed form or by trying everything."""

import re

import numpy as np
import pytest
import xarray as xr

import qsweep
from qsweep.stores.files import open_result
from studies import causes, dispatched, grid, queue, repairman

RATES = np.array([8, 5, 3, 2, 1, 0.5])
SHARES = [f"p{index}" for index in range(len(RATES))]


def parallel(**keys):
    names = [f"s{index}" for index in range(len(RATES))]
    return {
        "parameters": {"rate": 10} | dict.fromkeys(SHARES, 1 / 6),
        "stations": {name: {"service_rate": rate} for name, rate in zip(names, RATES, strict=True)},
        "classes": {
            "jobs": {"arrival_rate": "rate", "visits": dict(zip(names, SHARES, strict=True))}
        },
        "optimize": {"minimize": "response_time(jobs)", "over": {"split": {"shares": SHARES}}}
        | keys,
    }


def server(**keys):
    over = {"speed": {"min": 0.1, "max": 20}}
    study = queue({"service_time": "1 / speed"}, parameters={"rate": 2, "speed": 1})
    return study | {
        "optimize": {"minimize": "speed + 4 * response_time(jobs)", "over": over} | keys
    }


def square_root_rule(rate):
    for used in range(len(RATES), 0, -1):
        roots = np.sqrt(RATES[:used])
        flows = RATES[:used] - roots * (RATES[:used].sum() - rate) / roots.sum()
        if flows.min() >= 0:
            return np.pad(flows, (0, len(RATES) - used)) / rate
    raise AssertionError


def test_shares_follow_the_square_root_rule_up_to_the_edge_of_stability():
    rates = [2, 10, 19.4, 20]
    found = qsweep.optimize(parallel() | {"sweep": grid(rate=rates)})
    assert found["status"].values.tolist() == [0, 0, 0, 1]
    assert found["converged"][:3].all()
    expected = [square_root_rule(rate) for rate in rates[:3]]
    np.testing.assert_allclose(found[SHARES].to_dataarray().T[:3], expected, atol=2e-5)


def test_constraints_that_bind_and_that_do_not():
    found = qsweep.optimize(server(subject_to=["utilization(app) <= 0.4", "speed >= 1"]))
    np.testing.assert_allclose([found["speed"], found["objective"]], [5, 5 + 4 / 3], rtol=1e-8)
    assert found["binding"].values.tolist() == [1, 0]
    np.testing.assert_allclose(found["slack"], [0, 4], atol=1e-7)
    np.testing.assert_allclose(found["response_time"], 1 / 3, rtol=1e-7)
    np.testing.assert_allclose(
        qsweep.optimize(server(subject_to="queue_length(app) == 2"))["speed"], 3
    )
    np.testing.assert_allclose(qsweep.optimize(server())["speed"], 4, rtol=1e-5)


def test_an_infeasible_problem_names_the_constraint_and_the_amount():
    found = qsweep.optimize(server(subject_to=["speed >= 1", "utilization(app) <= 0.04"]))
    assert found["status"] == 6
    assert list(causes(found)) == ["the nearest design fails 'utilization(app) <= 0.04' by 0.06"]
    np.testing.assert_allclose(found["slack"][1], -0.06, rtol=1e-6)
    assert np.isnan(found["speed"])


def test_a_front_between_speed_and_time():
    goals = {"minimize": ["speed", "response_time(jobs)"], "front": 6}
    found = qsweep.optimize(server(**goals, subject_to="response_time(jobs) <= 2"))
    speeds, times = found["objective"].values.T
    np.testing.assert_allclose(times, 1 / (speeds - 2), rtol=1e-8)
    np.testing.assert_allclose(times, np.linspace(2, 1 / 18, 6), rtol=1e-5)


def test_whole_numbers_and_texts_beside_a_continuous_decision(tmp_path):
    study = queue(
        {
            "service_time": "1 / speed",
            "servers": "servers",
            "discipline": "$kind",
            "distribution": {"scv": 1},
        },
        parameters={"rate": 2, "speed": 1, "servers": 1, "kind": "ps"},
        sweep=grid(rate=[2]),
    )
    study["stations"]["app"].pop("distribution")
    over = {
        "speed": {"min": 1, "max": 9},
        "servers": {"min": 1, "max": 3, "integer": True},
        "kind": ["ps", "fcfs"],
    }
    study["optimize"] = {
        "minimize": "response_time()",
        "over": over,
        "subject_to": "servers * speed <= 6",
    }
    for ending in ("zarr", "csv", "nc"):
        qsweep.optimize(study, tmp_path / f"best.{ending}")
        found = open_result(tmp_path / f"best.{ending}").sel(rate=2).load()
        assert (found["servers"], found["kind"].item(), found["binding"].item()) == (1, "ps", 1)
        np.testing.assert_allclose(found["objective"], 0.25)


def test_many_whole_numbers_are_searched_locally():
    sizes = {name: {"min": 1, "max": 60, "integer": True} for name in "abc"}
    study = {
        "parameters": dict.fromkeys(sizes, 1),
        "stations": {name: {"copies": name} for name in sizes},
        "classes": {"jobs": {"arrival_rate": 1, "demands": {"a": 4, "b": 9, "c": 16}}},
        "optimize": {
            "minimize": "response_time(jobs)",
            "over": sizes,
            "subject_to": "a + b + c <= 58",
        },
    }
    found = qsweep.optimize(study)
    assert [found[name] for name in (*"abc", "converged")] == [8, 18, 32, 1]


def test_the_best_points_of_a_finished_sweep():
    study = repairman(sweep=grid(users=range(1, 9), work=[0.2, 0.5]))
    study["parameters"] |= {"cost": "1 / work"}
    result = qsweep.sweep(study)
    found = qsweep.best(
        result, maximize="users - cost", subject_to="response_time(jobs) <= 1", count=2
    )
    allowed = (result["users"] - 1 / result["work"]).where(result["response_time"].squeeze() <= 1)
    assert found["objective"].values.tolist() == sorted(allowed.fillna(-9).values.ravel())[:-3:-1]
    xr.testing.assert_equal(
        found["queue_length"], result["queue_length"].sel(users=found["users"], work=found["work"])
    )
    front = qsweep.best(result, minimize="response_time(jobs)", maximize="users")
    assert (front["work"].values.tolist(), front["users"].values.tolist()) == (
        [0.2] * 8,
        [*range(1, 9)],
    )
    with pytest.raises(qsweep.StudyError, match="no solved point meets"):
        qsweep.best(result, "users", subject_to="users > 9")


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (server(minimize=None), "optimize: give minimize or maximize"),
        (
            server(minimize="respons_time(jobs)"),
            "optimize.minimize: unknown metric or function 'respons_time'",
        ),
        (server(minimize="utilization(ap)"), "optimize.minimize: unknown station 'ap'"),
        (server(minimize="utilization"), "optimize.minimize: say which one"),
        (server(subject_to="speed"), "optimize.subject_to: 'speed' compares nothing"),
        (server(over={"sped": [1]}), "optimize.over.sped: unknown parameter"),
        (server(over={"speed": {"min": 2, "max": 1}}), "optimize.over.speed: there is no value"),
        (server() | {"sweep": grid(speed=[1])}, "optimize.over.speed: 'speed' is swept"),
        (dispatched("random", [1, 1]), "optimize: this table is missing"),
    ],
)
def test_a_mistake_is_named_by_its_key(study, message):
    with pytest.raises(qsweep.StudyError, match="^" + re.escape(message)):
        qsweep.optimize(study)
