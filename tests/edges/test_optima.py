"""Each optimum against trying every design, and what a result claims of it."""

import math

import numpy as np
import pytest

import qsweep
from qsweep.model.expressions import parse
from qsweep.model.intervals import bounds
from qsweep.optimization import solver
from studies import grid, queue

NAMES, MOST = ["a", "b", "c", "d"], 16


def erlang_c_time(time, servers):
    if time >= servers:
        return np.inf
    top = time**servers / math.factorial(servers) * servers / (servers - time)
    waits = top / (top + sum(time**k / math.factorial(k) for k in range(servers)))
    return time + waits * time / (servers - time)


def budgeted(seed, objective="response_time(jobs)", jobs=None, sign="<="):
    rng = np.random.default_rng(seed)
    times, prices = rng.uniform(1, 5, 4).round(2), rng.integers(2, 12, 4)
    budget = int(prices @ np.ceil(times + 0.01) + rng.integers(0, 30))
    cost = " + ".join(f"{price} * {name}" for price, name in zip(prices, NAMES, strict=True))
    size = {"population": jobs} if jobs else {"arrival_rate": 1}
    study = {
        "parameters": dict.fromkeys(NAMES, 1) | {"cost": cost},
        "stations": {
            name: {"service_time": time, "servers": name}
            for name, time in zip(NAMES, times, strict=True)
        },
        "classes": {"jobs": size | {"visits": dict.fromkeys(NAMES, 1)}},
        "optimize": {
            "minimize": objective,
            "subject_to": f"cost {sign} {budget}",
            "over": {name: {"min": 1, "max": MOST, "integer": True} for name in NAMES},
        },
    }
    servers = np.indices([MOST] * 4) + 1
    costs = np.tensordot(prices, servers, 1)
    tables = [np.array([erlang_c_time(time, count + 1) for count in range(MOST)]) for time in times]
    response = sum(table[own - 1] for table, own in zip(tables, servers, strict=True))
    return study, response, costs, costs <= budget if sign == "<=" else costs == budget


@pytest.mark.parametrize("sign", ["<=", "=="])
@pytest.mark.parametrize("seed", range(4))
def test_a_sum_over_stations(seed, sign):
    study, response, _, allowed = budgeted(seed, sign=sign)
    found, best = qsweep.optimize(study), response[allowed].min(initial=np.inf)
    if best == np.inf:
        assert found["status"] != 0
        return
    np.testing.assert_allclose(found["objective"], best, rtol=1e-9)
    assert found["proven"] == found["converged"] == 1


@pytest.mark.parametrize("seed", range(2))
def test_a_goal_that_is_monotone_but_no_sum(seed):
    study, response, costs, allowed = budgeted(seed, "response_time(jobs) * sqrt(cost)")
    found = qsweep.optimize(study)
    np.testing.assert_allclose(
        found["objective"], (response * costs**0.5)[allowed].min(), rtol=1e-9
    )
    assert found["proven"] == 1


def test_a_closed_network():
    study, _, _, allowed = budgeted(5, jobs=12)
    every = qsweep.sweep(study | {"sweep": grid(**dict.fromkeys(NAMES, range(1, MOST + 1)))})
    found = qsweep.optimize(study)
    np.testing.assert_allclose(found["objective"], every["response_time"].values[allowed].min())
    assert found["proven"] == 1


def test_without_a_proof_it_says_so(monkeypatch):
    monkeypatch.setattr(solver, "EXHAUSTIVE", (1, 1))
    monkeypatch.setattr(solver, "_PROOF_OPERATIONS", 0)
    study, response, costs, allowed = budgeted(1, "response_time(jobs) * sqrt(cost)")
    found = qsweep.optimize(study)
    assert found["proven"] == found["converged"] == 0
    np.testing.assert_allclose(
        found["objective"], (response * costs**0.5)[allowed].min(), rtol=1e-9
    )


@pytest.mark.parametrize(
    "text",
    [
        "x - y * x",
        "x / y",
        "abs(x) ** y",
        "max(x, -y) + floor(y)",
        "sqrt(y * y) - exp(-x)",
        "x < y",
    ],
)
def test_bounds_hold_inside_their_box(text):
    rng, expression = np.random.default_rng(0), parse(text, "")
    ends = {name: np.sort(rng.integers(-4, 5, (2, 500)) / 2, axis=0) for name in "xy"}
    low, high = bounds(expression.tree, {name: tuple(each) for name, each in ends.items()})
    inside = expression({name: rng.uniform(*each, (50, 500)) for name, each in ends.items()})
    assert not ((inside < low - 1e-12) | (inside > high + 1e-12)).any()
    assert np.isfinite(low).any()


def test_a_constraint_against_zero_in_a_finished_sweep():
    result = qsweep.sweep(queue(sweep=grid(rate=[0.1, 0.3, 0.7])))
    found = qsweep.best(result, "rate", subject_to="utilization(app) - 3 * 0.1 == 0")
    assert found["rate"].item() == 0.3


def test_a_whole_label_that_reads_a_decision():
    wanted = {"minimize": "room", "subject_to": "queue_at_least(app, room + 1) <= 0.01"}
    study = queue(parameters={"rate": 0.5, "room": 1}, sweep=grid(rate=[0.5, 0.9]))
    over = {"room": {"min": 0, "max": 100, "integer": True}}
    assert qsweep.optimize(study | {"optimize": wanted | {"over": over}})[
        "room"
    ].values.tolist() == [6, 43]
    swept = study | {"sweep": grid(room=range(10)), "report": {"metrics": ["queue_at_least"]}}
    assert qsweep.best(qsweep.sweep(swept), **wanted)["room"].item() == 6


def test_a_time_that_reads_a_decision():
    study = queue(
        parameters={"rate": 0.5, "deadline": 1},
        passages={"trip": {"start": ["source", "*"], "end": ["*", "sink"]}},
        report={"metrics": ["response_time"]},
        optimize={
            "minimize": "deadline + 20 * passage_tail(trip, deadline)",
            "over": {"deadline": {"min": 0, "max": 30}},
        },
    )
    found = qsweep.optimize(study)
    np.testing.assert_allclose(found["deadline"], 2 * np.log(10), rtol=1e-4)
    assert (found["converged"], found["proven"]) == (1, 0)
