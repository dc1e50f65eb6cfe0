"""Passages in seeded random networks."""

import numpy as np
import pytest

import qsweep
from oracles.named_jobs import NamedJobs
from qsweep.solvers.passages import one_passage, queue_caps
from qsweep.solvers.passages.relevance import Relevance
from random_networks import DISCIPLINES, random_mix, random_network

TIMES = [0.3, 1, 4]
REPORT = {"times": TIMES, "quantiles": [0.9]}


def passage(start, end, **keys):
    return {"start": start.split(), "end": end.split()} | keys


@pytest.mark.parametrize("seed", range(16))
def test_means_obey_littles_law(seed):
    passages = {each: passage("think *", "* think", job_class=each) for each in "xy"}
    passages["all"] = passage("think *", "* think")
    result = qsweep.solve(random_mix(seed) | {"passages": passages, "report": REPORT})
    times, flows = result["response_time"].values, result["system_throughput"].values
    expected = [*times, times @ flows / flows.sum()]
    np.testing.assert_allclose(result["passage_mean"], expected, rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_a_product_form_gives_the_start_that_the_chain_does(seed):
    classes = [{"x": 2, "y": 1}, {"x": 1, "y": {"arrival_rate": "0.9 / (1 + n)", "limit": 2}}]
    study = random_network(seed, classes[seed % 2], switching=not seed % 2)
    study["stations"]["b"]["distribution"] = {"scv": 3}
    study |= {"passages": {"stay": passage("* c", "c *")}, "report": REPORT}
    result = qsweep.solve(study)
    at_c = result.sel(station="c").sum("job_class")
    np.testing.assert_allclose(
        result["passage_mean"], at_c["queue_length"] / at_c["throughput"], rtol=1e-8
    )
    by_chain = qsweep.solve(study | {"solver": {"method": "markov"}})
    np.testing.assert_allclose(result["passage_tail"], by_chain["passage_tail"], rtol=1e-7)


@pytest.mark.parametrize("seed", range(len(DISCIPLINES)))
def test_tails_match_a_chain_of_named_jobs(seed):
    rng = np.random.default_rng(seed)
    stations = {
        name: {"discipline": kind, "service_time": {"x": rng.uniform(0.2, 1), "y": 0.4}}
        for name, kind in zip("abc", ["delay", DISCIPLINES[seed], "fcfs"], strict=True)
    }
    stations["b"] |= {"priorities": ["y", "x"]} if seed >= 4 else {}
    stations["b"] |= {"servers": 2} if seed in (0, 1, 5) else {}
    stations["b"] |= {"distribution": {"type": "erlang", "phases": 2}} if seed in (0, 2) else {}
    stations["c"] |= {"capacity": 1} if seed % 2 else {}
    routing = {"a": {"b": 1}, "b": {"a": 0.5, "b": 0.2, "c": 0.3}, "c": {"a": 0.6, "b": 0.4}}
    study = {
        "stations": stations,
        "classes": {
            "x": {"population": 2, "routing": routing},
            "y": {"population": 1, "routing": routing},
        },
        "passages": {
            "part": passage("a b", "b c", job_class="x"),
            "last": passage("b c", "c *"),
            "round": passage("b a", "b a", via="c"),
        },
        "report": REPORT,
    }
    tails, oracle = qsweep.solve(study)["passage_tail"], NamedJobs(study)
    np.testing.assert_allclose(tails[0], oracle.tail(("a", "b"), ("b", "c"), "x", TIMES), rtol=1e-8)
    expected = oracle.tail(("b", "a"), ("b", "a"), None, TIMES, via="c")
    np.testing.assert_allclose(tails[2], expected, rtol=1e-8)
    assert (np.diff(tails[1]) < 0).all()


def test_caps_on_unlikely_queues_change_nothing(monkeypatch):
    routing = {"a": {"a": 0.5, "b": 0.5}, "b": {"a": 1}}
    study = {
        "stations": {"a": {"service_time": 0.01}, "b": {"service_time": 0.0005}},
        "classes": {"jobs": {"population": 25, "routing": routing}},
        "passages": {"cycle": passage("a a", "a a")},
        "report": REPORT,
    }
    sizes, solve = [], one_passage.absorption_times
    monkeypatch.setattr(
        one_passage,
        "absorption_times",
        lambda *given: sizes.append(given[2].chain.states) or solve(*given),
    )
    whole = qsweep.solve(study)
    monkeypatch.setattr(queue_caps, "MANY_STATES", 0)
    qsweep.solve(study)
    assert sizes[1] < sizes[0]
    for name in ("passage_tail", "passage_quantile", "passage_variance"):
        np.testing.assert_allclose(qsweep.solve(study)[name], whole[name], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_forgetting_changes_nothing(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    kinds = [
        {},
        {},
        {},
        {"servers": 2},
        {"copies": 2},
        {"discipline": "ps"},
        {"discipline": "delay"},
    ]
    kinds += [{"failure_rate": 0.5, "repair_rate": 2}, {"distribution": {"scv": 0.5}}]
    stations = {name: {"service_time": rng.uniform(0.2, 1)} | rng.choice(kinds) for name in "abcd"}
    rows = {
        "a": ["b", "c"][: rng.integers(1, 3)],
        "b": ["c", "b"][: rng.integers(1, 3)],
        "c": ["d"],
        "d": ["a"],
    }
    routing = {name: dict.fromkeys(row, 1 / len(row)) for name, row in rows.items()}
    study = {
        "stations": stations,
        "classes": {"jobs": {"population": 3, "routing": routing}},
        "passages": {"part": passage("d a", "c d"), "cycle": passage("c d", "c d")},
        "report": REPORT,
    }
    short = qsweep.solve(study)["passage_tail"]
    monkeypatch.setattr(one_passage, "Relevance", lambda legs, forgets: Relevance(legs, False))
    np.testing.assert_allclose(
        short, qsweep.solve(study)["passage_tail"], rtol=1e-7, equal_nan=False
    )
