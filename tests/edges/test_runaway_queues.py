"""A queue that looks stable while it is short is still judged by what it does once it is long."""

import numpy as np
import pytest

import qsweep
from oracles.rare import stationary
from studies import dispatched, queue

ERLANG = {"distribution": {"scv": 0.5}}


def behind(station, **tables):
    """Beside a busier station, whose queue hides this one's in the total."""
    routing = {"source": {"front": 1}, "front": {"a": 1}, "a": {"sink": 1}}
    return {
        "stations": {"front": {"service_rate": 2} | ERLANG, "a": {"service_rate": 1} | station},
        "classes": {"jobs": {"arrival_rate": 1, "routing": routing}},
    } | tables


def herding(policy):
    return dispatched(policy, [1, 1], parameters={"rate": 1.2})


UNSTABLE = {
    "accept": queue({"accept": "min(1, 0.01 + n / 1e6)"}, parameters={"rate": 2}),
    "class accept": queue(
        {"class_accept": {"jobs": "where(n < 500, 0.1, 1)"}}, parameters={"rate": 2}
    ),
    "speed": queue({"speed": "where(n < 300, 1, 0.2)"} | ERLANG),
    "arrivals": queue(ERLANG, {"arrival_rate": "0.1 + n / 400"}),
    "listed speed": behind({"speed": [1000] * 8 + [0.5]}),
    "class speed": behind({"class_speed": {"jobs": "where(n < 9, 1000, 0.5)"}}),
    "group": behind({}, groups={"bus": {"stations": ["a"], "speed": "where(n < 9, 1000, 0.5)"}}),
    "weights": herding({"policy": "random", "weights": ["where(jobs(s0) < 60, 1, 99)", 1]}),
    "score": herding({"policy": "score", "score": "where(n < 25, n, -1)"}),
}


@pytest.mark.parametrize("name", UNSTABLE)
def test_it_is_flagged(name, monkeypatch):
    monkeypatch.setattr("qsweep.solvers.markov.limits.MOST_STATES", 30_000)
    found = qsweep.solve(UNSTABLE[name])
    assert found["status"] in ((1,) if "app" in found["station"] else (1, 3))


@pytest.mark.parametrize(
    "accept", ["min(0.4, 0.05 + n / 100)", "where(n < 12, 0.05, where(n < 60, 1, 0.1))"]
)
def test_a_stable_one_keeps_its_answer(accept):
    def transitions(state):
        (n,) = state
        yield (n + 1,), 2 * eval(accept, {"n": n, "where": np.where}) * (n < 400)
        yield (n - 1,), 1.0 * (n > 0)

    states, law = stationary((0,), transitions)
    found = qsweep.solve(queue({"accept": accept}), rate=2)
    np.testing.assert_allclose(found["queue_length"].squeeze(), law @ states[:, 0], rtol=3e-8)


def test_weights_that_help_only_a_long_queue_are_waited_for():
    policy = {"policy": "random", "weights": ["jobs(s0) < 150", "jobs(s0) >= 150"]}
    found = qsweep.solve(dispatched(policy, [1, 50]), rate=1.5)
    assert found["status"] == 0
    np.testing.assert_allclose(found["throughput"].squeeze(), [1, 0.5], rtol=1e-7)
