"""Simulated intervals against exact answers."""

import ciw
import numpy as np
import pytest

import qsweep
from qsweep.model.metrics import OFFERED, POOL_METRICS, WAITING_METRICS
from random_networks import random_mix
from studies import dispatched, grid

LEFT_OUT = ("optimality_gap", *POOL_METRICS, *WAITING_METRICS)
CYCLE = {"start": ["think", "*"], "end": ["*", "think"]}
POLICIES = {
    "random": {"weights": ["1 + jobs(s1)", 1, "rate"]},
    "proportional": {},
    "round-robin": {},
    "shortest-queue": {},
    "power-of-d": {},
    "max-ratio": {},
    "min-system-time": {"targets": ["s0", "s2"]},
    "max-throughput": {},
    "overflow": {"thresholds": [1, 2]},
    "score": {"score": "n - service_rate / 2 + 0 * jobs(think)"},
    "linear": {"slope": -1, "offsets": [3, 4], "targets": ["s0", "inner"]},
    "table": {"table": [[0, 0, 0, "s0"], [1, 0, 0, "s0"], ["*", "*", "*", "max-ratio"]]},
}


def every_policy():
    study = dispatched("random", [1, 2, 4], jobs=4, parameters={"rate": 3})
    targets = {"targets": ["s0", "s1", "s2"]}
    tables = {name: targets | {"policy": name} | keys for name, keys in POLICIES.items()}
    study["dispatchers"] = tables | {
        "lb": {"policy": "random", "targets": list(tables)},
        "inner": {"policy": "shortest-queue", "targets": ["s1", "s2"]},
    }
    return study


def open_with_losses():
    routing = {"source": {"web": 1}, "web": {"db": 0.6, "sink": 0.4}, "db": {"web:b": 1}}
    return {
        "stations": {
            "web": {"discipline": "ps", "service_time": {"a": 0.5, "b": 0.3}, "copies": 2}
            | {"class_speed": {"b": "1 + 1 / n"}, "capacity": 2},
            "db": {"service_time": 0.7, "speed": [1, 1.6], "class_accept": {"a": "0.8 ** n"}},
        },
        "groups": {"all": {"stations": ["web", "db"], "speed": "n ** -0.2"}},
        "classes": {
            "a": {"arrival_rate": "2 / (1 + n)", "limit": 4, "routing": routing},
            "b": {
                "arrival_rate": 0,
                "routing": {"web": {"db": 0.3, "sink": 0.7}, "db": {"web": 1}},
            },
        },
        "passages": {
            "stay": {"start": ["source", "*"], "end": ["*", "sink"]},
            "rest": {"start": ["*", "web"], "end": ["*", "sink"], "job_class": "b"},
        },
        "report": {"times": [0.5, 3], "moments": [2], "laplace": [1], "jobs": 3}
        | {"metrics": [name for name in OFFERED if name not in LEFT_OUT]},
    }


def through_stops():
    routing = {"think": {"a": 1}, "a": {"a": 0.3, "b": 0.3, "think": 0.4}, "b": {"a": 1}}
    return {
        "stations": {
            "think": {"discipline": "delay", "service_time": 1},
            "a": {"discipline": "random", "service_time": 0.4, "speed": "sqrt(n)"},
            "b": {"service_time": 1, "distribution": {"type": "coxian", **COXIAN}},
        },
        "classes": {"jobs": {"population": 3, "routing": routing, "reference": ["a", "think"]}},
        "passages": {"tour": {"start": ["*", "a"], "end": ["a", "*"], "via": ["b", "think"]}},
        "report": {"times": [2, 9]},
    }


def two_levels():
    usage = {"x": {"cpu": 1, "a": 0.5, "b": 1}, "y": {"cpu": 1, "a": 2, "b": 0.2}}
    study = {
        "stations": {name: {"discipline": "ps", "service_time": 1} for name in ("cpu", "a", "b")},
        "classes": {name: {"population": 2, "visits": each} for name, each in usage.items()},
    }
    return dict(qsweep.aggregate(study, ["a", "b"]))


def fleet(policy, **keys):
    """Enough options for the dispatcher to keep them in order, and not look at each."""
    study = dispatched(policy, [1, 2], jobs=4)
    study["dispatchers"]["lb"] |= keys
    for name, copies in (("s0", 7), ("s1", 2)):
        study["stations"][name]["copies"] = copies
    study["stations"]["think"]["service_rate"] = 10
    return study


def identical(policy):
    study = dispatched(policy, [1], jobs=9)
    study["stations"]["s0"]["copies"] = 3
    return study


def optimal():
    study = dispatched("optimal", [4, 1], parameters={"rate": 2.5})
    study["dispatchers"]["lb"]["costs"] = {"s0": 5, "s1": 1}
    return study


MIXES = range(12)
COXIAN = {"rates": [3, 1], "probabilities": [0.3]}
STUDIES = {
    "policies": every_policy,
    "open": open_with_losses,
    "via": through_stops,
    "submodel": two_levels,
    "optimal": optimal,
    "three by min-system-time": lambda: dispatched("min-system-time", [1, 2, 4], jobs=6),
    "ranked by ratio": lambda: fleet("max-ratio"),
    "ranked by score": lambda: fleet("score", score="n % 2 - service_rate // 2"),
    "sampled": lambda: fleet("power-of-d", d=3),
    "buckets": lambda: identical("shortest-queue"),
    **{
        f"mix {seed}": lambda seed=seed: (
            random_mix(seed) | {"passages": {"cycle": CYCLE}, "report": {"times": [1]}}
        )
        for seed in MIXES
    },
}


@pytest.mark.parametrize("name", STUDIES)
def test_every_interval_holds_the_exact_answer(name):
    study = STUDIES[name]()
    exact = qsweep.sweep(study)
    found = qsweep.simulate(
        study | {"solver": {"precision": 0, "events": 6e5, "confidence": 0.9999}}
    )
    assert exact["status"] == found["status"] == 0
    assert found["error_estimate"] < 0.25
    for metric in set(exact) - {"status", "error_estimate", "optimality_gap"}:
        low, high = (found[f"{metric}_{end}"] for end in ("lower", "upper"))
        assert not ((exact[metric] < low - 1e-9) | (exact[metric] > high + 1e-9)).any(), metric
        assert (found[metric].isnull() == exact[metric].isnull()).all()


def test_intervals_cover_as_often_as_they_say():
    """Each run stops at its own precision, which must not spoil its interval."""
    trip = {"trip": {"start": ["source", "*"], "end": ["*", "sink"]}}
    report = {"metrics": ["response_time", "passage_quantile"], "quantiles": [0.9]}
    study = dispatched(
        "shortest-queue", [1, 2], passages=trip, report=report, sweep=grid(rate=[1.5])
    )
    exact = qsweep.sweep(study)
    runs = [
        qsweep.simulate(study | {"solver": {"precision": 0.1, "confidence": 0.8, "seed": seed}})
        for seed in range(100)
    ]
    for name in report["metrics"]:
        covered = [run[f"{name}_lower"] <= exact[name] <= run[f"{name}_upper"] for run in runs]
        assert 0.75 < np.mean(covered) < 0.97


def test_a_dispatcher_with_lognormal_times_agrees_with_ciw():
    """No exact method covers it."""
    servers, rate, sigma = 3, 2.1, np.sqrt(np.log(3))
    times = ciw.dists.Lognormal(-(sigma**2) / 2, sigma)
    balancer = ciw.routing.LoadBalancing(destinations=list(range(2, servers + 2)))
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate)] + [None] * servers,
        service_distributions=[ciw.dists.Deterministic(0)] + [times] * servers,
        number_of_servers=[float("inf")] + [1] * servers,
        routing=ciw.routing.NetworkRouting(
            [balancer, *(ciw.routing.Leave() for _ in range(servers))]
        ),
    )
    ciw.seed(0)
    (peer := ciw.Simulation(network)).simulate_until_max_customers(21_000)
    stays = [each.exit_date - each.arrival_date for each in peer.get_all_records() if each.node > 1]
    batches = np.reshape(stays[1000:21_000], (10, -1)).mean(axis=1)

    study = dispatched("shortest-queue", [1] * servers, parameters={"rate": rate})
    for station in study["stations"].values():
        station["distribution"] = {"type": "lognormal", "scv": 2}
    found = qsweep.simulate(study)["response_time"].item()
    assert found == pytest.approx(batches.mean(), abs=3 * batches.std(ddof=1) / np.sqrt(10))
