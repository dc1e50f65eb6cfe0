"""Every mean and rate meets the tolerance relative to itself, however rare what it measures."""

import numpy as np
import pytest

import qsweep
from oracles.rare import stationary, two_servers
from studies import dispatched, grid, queue

SPILL = {"spill": {"start": ["lb", "s1"], "end": ["s1", "sink"]}}


def close(found, expected, rtol=3e-8):
    np.testing.assert_allclose(np.squeeze(found), np.squeeze(expected), rtol=rtol, atol=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_server_that_takes_only_what_spills(seed):
    rng = np.random.default_rng(seed)
    load, slow, level = rng.uniform(0.1, 0.6), rng.uniform(0.3, 2), int(rng.integers(10, 90))
    study = dispatched({"policy": "overflow", "thresholds": level}, [1, slow], passages=SPILL)
    found = qsweep.solve(study | {"report": {"quantiles": [0.5], "times": [1]}}, rate=load)
    states, law = two_servers(load, [1, slow], lambda a, _: int(a >= level), [level, 25])
    close(found["queue_length"], law @ states)
    close(found["throughput"], law @ (states > 0) * [1, slow])
    spilling = law * (states[:, 0] == level)
    close(found["passage_mean"], spilling @ (states[:, 1] + 1) / spilling.sum() / slow)


@pytest.mark.parametrize("method", ["markov", "markov-direct"])
@pytest.mark.parametrize(("load", "ratio"), [(0.5, 60.5), (1e-6, 3.5), (0.2, 200.5)])
def test_a_slow_server_behind_max_ratio(method, load, ratio):
    study = dispatched("max-ratio", [1, 1 / ratio], solver={"method": method})
    found = qsweep.solve(study, rate=load)
    most = [int(ratio) + 40, 2]
    states, law = two_servers(load, [1, 1 / ratio], lambda a, b: int(a + 1 > (b + 1) * ratio), most)
    close(found["queue_length"], law @ states, 1e-7 if load > 1e-3 else 1e-8)


def tandem(capacity, **tables):
    routing = {"source": {"a": 1}, "a": {"b": 1}, "b": {"sink": 1}}
    return {
        "stations": {"a": {"service_rate": 1, "capacity": capacity}, "b": {"service_rate": 2}},
        "classes": {"jobs": {"arrival_rate": 0.5, "routing": routing}},
    } | tables


@pytest.mark.parametrize("method", ["markov", "markov-iterative"])
def test_a_loss_beyond_the_first_truncation(method):
    found = qsweep.solve(tandem(40, solver={"method": method}))
    close(found["loss_rate"], 0.5**42 / (1 - 0.5**41), 1e-7)


def test_a_negligible_loss_does_not_make_the_chain_large():
    found = qsweep.solve(tandem(5000))
    assert found["status"] == 0 and found["loss_rate"] == 0
    close(found["response_time"], 2 + 1 / 1.5)


def test_a_starved_class_under_iteration():
    def study(method):
        routing = {"cpu": {"io": 1}, "io": {"cpu": 1}}
        cpu = {"discipline": "priority-preemptive", "priorities": ["high", "low"]}
        return {
            "stations": {
                "cpu": cpu | {"service_rate": 1},
                "io": {"discipline": "ps", "service_rate": 20},
            },
            "classes": {
                "high": {"population": 25, "routing": routing},
                "low": {"population": 4, "routing": routing},
            },
            "solver": {"method": method},
        }

    def transitions(state):
        high, low = state
        away = 29 - high - low
        yield ((high - 1, low) if high else (high, low - 1)), 1.0 * (high + low > 0)
        yield (high + 1, low), 20 * (25 - high) / max(away, 1)
        yield (high, low + 1), 20 * (4 - low) / max(away, 1)

    states, law = stationary((25, 4), transitions)
    served = law @ ((states[:, 0] == 0) & (states[:, 1] > 0))
    assert served < 1e-25
    for method in ("markov-iterative", "markov-direct"):
        close(qsweep.solve(study(method))["response_time"][1], 4 / served)


def test_a_rare_rejection_in_a_product_form():
    routing = {"cpu": {"a": 0.5, "b": 0.5}, "a": {"cpu": 1}, "b": {"cpu": 1}}
    study = {
        "stations": {
            "cpu": {"service_rate": 1e3, "capacity": 6},
            "a": {"service_rate": 100, "capacity": 7},
            "b": {"service_rate": 1},
        },
        "classes": {"jobs": {"population": 9, "routing": routing}},
    }
    found, chain = (
        qsweep.solve(study | {"solver": {"method": each}}) for each in ("auto", "markov")
    )
    assert found.attrs["method"] == "convolution" and found["rejection_probability"].max() < 1e-12
    for name in ("rejection_probability", "repeated_utilization", "useful_utilization"):
        close(found[name], chain[name], 1e-10)


@pytest.mark.parametrize("scv", [0.5, 30])
def test_loads_near_0_and_1(scv):
    loads = np.array([1e-9, 1e-4, 0.95])
    found = qsweep.sweep(queue({"distribution": {"scv": scv}}, sweep=grid(rate=loads.tolist())))
    close(found["response_time"], 1 + loads * (1 + scv) / 2 / (1 - loads))


def test_a_threshold_that_makes_a_large_chain_spares_its_neighbour(monkeypatch):
    monkeypatch.setattr("qsweep.solvers.markov.limits.MOST_STATES", 100)
    study = dispatched({"policy": "overflow", "thresholds": ["level", 20]}, [1, 1, 1], jobs=20)
    study["parameters"] |= {"level": 0}
    found = qsweep.sweep(study | {"sweep": grid(level=[0, 10])})
    assert found["status"].values.tolist() == [0, 4]
