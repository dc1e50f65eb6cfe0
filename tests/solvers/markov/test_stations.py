"""Service times, priorities, capacities and failures against closed forms."""

import math

import numpy as np
import pytest

import qsweep
from studies import causes, grid, queue

# Each with its squared coefficient of variation.
SHAPES = [
    ({"type": "erlang", "phases": 4}, 1 / 4),
    ({"type": "hyperexponential", "probabilities": [0.9, 0.1], "means": [1, 11]}, 2 * 13 / 4 - 1),
    ({"type": "coxian", "rates": [2, 1], "probabilities": [0.5]}, 0.25 + 0.75),
    ({"type": "erlang-mixture", "phases": [1, 3], "probabilities": [0.5, 0.5]}, 7 / 4 - 1),
    ({"scv": 0.3}, 0.3),
    ({"scv": 2.5}, 2.5),
]


def close(found, expected):
    np.testing.assert_allclose(np.squeeze(found), expected, rtol=2e-8)


@pytest.mark.parametrize("discipline", ["fcfs", "random"])
@pytest.mark.parametrize(("shape", "scv"), SHAPES)
def test_pollaczek_khinchine(shape, scv, discipline):
    result = qsweep.solve(queue({"distribution": shape, "discipline": discipline}), rate=0.4)
    close(result["response_time"], 1 + 0.4 / 0.6 * (1 + scv) / 2)
    close(result["utilization"], 0.4)


def test_the_variability_is_an_axis_and_light_points_stay_small():
    scv, rate = np.array([0.5, 0.7, 1, 1.5]), np.array([[1e-3], [0.6]])
    study = queue({"distribution": {"scv": "scv"}}, parameters={"rate": 1, "scv": 1})
    result = qsweep.sweep(study | {"sweep": grid(rate=rate.ravel(), scv=scv)})
    error = abs(result["response_time"].squeeze() / (1 + rate / (1 - rate) * (1 + scv) / 2) - 1)
    assert (error <= result["error_estimate"] + 1e-14).all()
    assert (result["error_estimate"] <= 1e-8).all()


def two_streams(station, rates=(0.2, 0.15)):
    return {
        "stations": {"app": {"service_time": {"x": 1, "y": 2}} | station},
        "classes": {
            name: {"arrival_rate": rate, "visits": {"app": 1}}
            for name, rate in zip("xy", rates, strict=True)
        },
    }


def test_fcfs_with_different_means_by_class():
    result = qsweep.solve(two_streams({}, (0.3, 0.25)))
    wait = (0.3 * 1 + 0.25 * 4) / (1 - 0.8)
    close(result["response_time"], [wait + 1, wait + 2])
    close(result["utilization"], [0.3, 0.5])


@pytest.mark.parametrize("preemptive", [False, True])
def test_priorities_with_erlang_service(preemptive):
    station = {
        "discipline": "priority-preemptive" if preemptive else "priority",
        "priorities": ["y", "x"],
        "distribution": {"type": "erlang", "phases": 2},
    }
    first, both = 0.15 * 4 * 1.5 / 2, (0.15 * 4 + 0.2) * 1.5 / 2
    low = both / (0.7 * 0.5) + (1 / 0.7 if preemptive else 1)
    high = (first if preemptive else both) / 0.7 + 2
    close(qsweep.solve(two_streams(station))["response_time"], [low, high])


def test_erlang_loss_for_any_shape():
    result = qsweep.solve(queue({"servers": 3, "capacity": 3, "distribution": {"scv": 4}}), rate=2)
    blocking = (8 / 6) / sum(2**k / math.factorial(k) for k in range(4))
    close(result["loss_rate"], 2 * blocking)
    close(result["system_throughput"], 2 * (1 - blocking))
    assert result["error_estimate"] == 0


def test_a_capacity_and_a_limit_lose_the_same_jobs():
    by_capacity = qsweep.solve(queue({"capacity": 4}), rate=3)
    by_limit = qsweep.solve(queue(job_class={"limit": 4}), rate=3)
    for result in (by_capacity, by_limit):
        close(result["loss_rate"], 3 * 81 / 121)


def test_acceptance_that_falls_with_the_queue():
    result = qsweep.solve(queue({"accept": "1 / (n + 1)"}), rate=2)
    close(result["queue_length"], 2)
    close(result["loss_rate"], 2 - (1 - math.exp(-2)))
    assert causes(qsweep.solve(queue({"accept": "1 - 0.4 * n"}))) == {
        "stations.app.accept is not a probability for some n": 1
    }


@pytest.mark.parametrize("discipline", ["fcfs", "ps", "lcfs-pr", "random"])
def test_a_server_that_fails_at_any_time(discipline):
    station = {
        "discipline": discipline,
        "failure_rate": 0.1,
        "repair_rate": 0.4,
        "fails_idle": True,
    }
    result = qsweep.solve(queue(station), rate=0.4)
    close(result["availability"], 0.8)
    close(result["queue_length"], 0.4 * (1 + 0.8 * 0.2 / 0.4) / (0.8 - 0.4))


def test_an_interrupted_service_resumes():
    shape = {"type": "erlang", "phases": 2}
    result = qsweep.solve(queue({"failure_rate": 0.2, "repair_rate": 1, "distribution": shape}))
    second_moment = 1.5 * 1.2**2 + 0.2 * 2
    close(result["response_time"], 1.2 + 0.5 * second_moment / (2 * (1 - 0.6)))
    close(result["availability"], 1 - 0.5 * 0.2)


def test_repairers():
    station = {"servers": 3, "failure_rate": 0.1, "repair_rate": 0.5, "fails_idle": True}
    law = np.cumprod([1, 0.3 / 0.5, 0.2 / 0.5, 0.1 / 0.5])
    close(qsweep.solve(queue(station))["availability"], 5 / 6)
    close(
        qsweep.solve(queue(station | {"repairers": 1}))["availability"],
        law @ [3, 2, 1, 0] / 3 / law.sum(),
    )
