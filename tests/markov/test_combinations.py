"""Laws that hold for any mix of features, on seeded random closed networks."""

import numpy as np
import pytest

import qsweep

DISCIPLINES = ["fcfs", "ps", "lcfs-pr", "random", "priority", "priority-preemptive"]
POLICIES = ["shortest-queue", "round-robin", "max-ratio", "power-of-d", "min-system-time", "random"]


def random_study(seed):
    rng = np.random.default_rng(seed)
    has_fork, has_transfer = rng.random(2) < 0.3

    def station():
        table = {
            "discipline": str(rng.choice(DISCIPLINES)),
            "service_time": dict(zip("xy", rng.uniform(0.2, 1, 2).tolist(), strict=True)),
            "servers": int(rng.integers(1, 3)),
        }
        if table["discipline"].startswith("priority"):
            table["priorities"] = ["y", "x"]
        if rng.random() < 0.4:
            table["distribution"] = {"scv": float(rng.choice([0.6, 3]))}
        if rng.random() < 0.3:
            table |= {"failure_rate": 0.3, "repair_rate": 1, "fails_idle": bool(rng.integers(2))}
        return table

    stations = {"think": {"discipline": "delay", "service_time": 1}, "a": station(), "b": station()}
    if not has_fork and rng.random() < 0.5:
        stations["think"]["class_capacity"] = {"y": 1}
        stations["b"]["capacity"] = 1
    routing = {"think": {"lb": 1}, "a": {"think": 1}, "b": {"think": 1}}
    study = {
        "stations": stations,
        "dispatchers": {"lb": {"targets": ["a", "b"], "policy": str(rng.choice(POLICIES))}},
        "classes": {
            "x": {"population": 2, "routing": routing},
            "y": {"population": 1, "routing": routing},
        },
        "solver": {"method": "markov"},
    }
    if has_fork:
        study["forks"] = {"both": {"branches": ["a", "lb"]}}
        forking = routing | {"think": {"both": 1}, "both": {"think": 1}}
        study["classes"]["y"]["routing"] = forking
    if has_transfer:
        study["transfers"] = {"link": {"between": ["a", "b"], "rate": 2, "gap": 1}}
    return study


@pytest.mark.parametrize("seed", range(24))
def test_jobs_and_work_are_conserved(seed):
    study = random_study(seed)
    result = qsweep.solve(study)
    assert result["status"] == 0
    completed, flows = result["system_throughput"].values, result["throughput"].values
    np.testing.assert_allclose(
        completed * (result["response_time"] + result["residence_time"][0]), [2, 1]
    )
    np.testing.assert_allclose(flows[1] + flows[2], completed * [1, 2 if "forks" in study else 1])
    for index, name in enumerate("ab", 1):
        station = study["stations"][name]
        # A job that moves to another queue starts its service again.
        if "transfers" not in study:
            work = flows[index] * list(station["service_time"].values()) / station["servers"]
            np.testing.assert_allclose(result["utilization"][index], work, atol=1e-13)
        if "failure_rate" in station:
            up, busy = result["availability"][index], result["utilization"][index].sum()
            np.testing.assert_allclose(1 - up, 0.3 * (up if station["fails_idle"] else busy))
