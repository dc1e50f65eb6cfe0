"""Seeded open networks with extreme numbers, against the same network cut off far out of reach."""

import numpy as np
import pytest

import qsweep

POLICIES = ["shortest-queue", "max-ratio", "overflow", "round-robin", "score", "random"]
LIMIT = 60


def extreme_network(seed):
    rng = np.random.default_rng(seed)
    slow = float(rng.choice([1, 0.5, 0.08, 1e3, 1e6]))
    stations = {"a": {"service_rate": 1}, "b": {"service_rate": slow}}
    extras = [
        {},
        {"capacity": int(rng.integers(1, 20))},
        {"distribution": {"scv": 0.5}},
        {"accept": "where(n < 9, 1, 0.5)"},
        {"speed": "1 + 1 / n"},
        {"failure_rate": float(rng.choice([0, 1e-9, 0.01])), "repair_rate": 1},
    ]
    for station in stations.values():
        station |= extras[rng.integers(len(extras))]
    policy = str(rng.choice(POLICIES))
    keys = {
        "overflow": {"thresholds": int(rng.integers(1, 20))},
        "score": {"score": ["n", "n + 11.5"]},
        "random": {"weights": [1, float(rng.choice([0, 1e-11, 0.01]))]},
    }
    onward = float(rng.choice([0, 1e-12, 1e-6, 0.05]))
    routing = {"source": {"lb": 1}, "a": {"b": onward, "sink": 1 - onward}, "b": {"sink": 1}}
    return {
        "stations": stations,
        "dispatchers": {"lb": {"targets": ["a", "b"], "policy": policy} | keys.get(policy, {})},
        "classes": {
            "jobs": {
                "arrival_rate": min(slow, 1) * float(rng.choice([1e-3, 0.1, 0.3])),
                "routing": routing,
            }
        },
        "passages": {"late": {"start": ["*", "b"], "end": ["b", "*"]}},
        "report": {"quantiles": [0.01, 0.99], "times": [1]},
        "solver": {"method": str(rng.choice(["markov", "markov-iterative"]))},
    }


@pytest.mark.parametrize("seed", range(2, 8))
def test_every_mean_rate_and_quantile(seed):
    study = extreme_network(seed)
    found = qsweep.solve(study)
    study["classes"]["jobs"]["limit"] = LIMIT
    study["solver"] = {"method": "markov-direct", "tolerance": 1e-11}
    study["report"] |= {
        "metrics": [
            name for name in found if name not in ("passage_cdf", "passage_tail", "passage_density")
        ]
    }
    expected = qsweep.solve(study)
    assert found["status"] == expected["status"]
    for name in set(expected) - {"error_estimate"}:
        floor = 1e-20 * (name in ("loss_rate", "rejection_probability", "repeated_utilization"))
        np.testing.assert_allclose(found[name], expected[name], 1e-7, floor, err_msg=name)
