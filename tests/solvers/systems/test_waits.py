"""The waiting metrics of each exact method, against the chain and against closed forms."""

import numpy as np
import pytest
import scipy
import xarray as xr

import qsweep
from qsweep.model.metrics import OUTCOMES, WAITING_METRICS
from studies import dispatched, grid, queue, repairman

MEANS = ["response_time", "utilization", "throughput", "loss_rate", *OUTCOMES]
MEAN_WAITS = {"metrics": [*MEANS, "waiting_time", "wait_probability"]}
WAITS = {
    "metrics": [*MEANS, *WAITING_METRICS],
    "waits": [0, 0.4, 3],
    "quantiles": [0.1, 0.9, 0.999],
}
BURSTS = {"bursts": {"peak": 2, "share": 0.2, "duration": 3}}
CYCLIC = {"type": "phase-type", "probabilities": [0.7, 0.3], "generator": [[-3, 1], [2, -2.5]]}


def one(job_class=None, **station):
    return queue(
        station, {"arrival_rate": f"{station.get('servers', 1)} * rate"} | (job_class or {})
    )


def two(**station):
    classes = {
        at: {"arrival_rate": f"{n} * rate", "visits": {"app": 1}}
        for at, n in zip("ab", (0.2, 0.15), strict=True)
    }
    return queue(station) | {"classes": classes}


def closed(**cpu):
    study = repairman(parameters={"users": 5, "work": "rate", "rate": 0.5})
    study["stations"]["cpu"] |= cpu
    return study


def two_closed():
    study = closed(servers=2)
    study["stations"]["disk"] = {"service_time": 0.3}
    study["classes"]["batch"] = {"population": 2, "visits": {"cpu": 2, "disk": 1}}
    return study


def fleet():
    study = dispatched("shortest-queue", [0.4])
    study["stations"]["s0"]["copies"] = 3
    return study


CASES = [
    ("birth-death", one(servers=3), WAITS),
    ("birth-death", one(servers=2, capacity=5), WAITS),
    ("birth-death", one(servers=2, discipline="lcfs"), MEAN_WAITS),
    ("birth-death", one(discipline="ps"), WAITS),
    ("erlang-a", one(servers=3, patience=2), WAITS),
    ("erlang-a", one(servers=2, patience=0.01), WAITS),
    ("erlang-a", one(servers=2, patience=2, discipline="random"), MEAN_WAITS),
    ("erlang-a", one(servers=2, patience=2, capacity=5), WAITS),
    ("erlang-a", one(patience=2, capacity=4, patience_distribution={"scv": 0.4}), WAITS),
    ("erlang-a", one(patience=2, capacity=4, patience_distribution={"scv": 4}), WAITS),
    ("erlang-a", two(patience={"a": 1}, capacity=5), WAITS),
    ("pollaczek-khinchine", one(distribution={"scv": 2}), WAITS),
    ("pollaczek-khinchine", one(distribution=CYCLIC), WAITS),
    ("pollaczek-khinchine", two(service_time=0.3, distribution={"a": {"scv": 0.5}}), MEAN_WAITS),
    ("pollaczek-khinchine", two(discipline="priority", priorities=["a", "b"]), WAITS),
    ("pollaczek-khinchine", two(discipline="priority-preemptive", priorities=["a", "b"]), WAITS),
    ("cobham", two(discipline="priority", priorities=["a", "b"], servers=2), WAITS),
    ("takacs", one({"arrival_distribution": {"scv": 3}}, servers=3), WAITS),
    ("takacs", one({"arrival_distribution": CYCLIC}), WAITS),
    ("quasi-birth-death", one(servers=2, distribution={"scv": 0.5}), WAITS),
    ("quasi-birth-death", one(server_speeds=[0.3, 1, 0.3]), WAITS),
    ("quasi-birth-death", one(BURSTS, servers=2, distribution={"scv": 2}), MEAN_WAITS),
    ("quasi-birth-death", one(BURSTS | {"arrival_distribution": {"scv": 0.5}}), MEAN_WAITS),
    ("quasi-birth-death", two(servers=2, distribution={"a": CYCLIC}), MEAN_WAITS),
    ("fleet chain", fleet(), WAITS),
    ("mva", closed(), WAITS),
    ("mva", two_closed(), WAITS),
]


@pytest.mark.parametrize(("method", "study", "report"), CASES)
def test_a_formula_gives_what_the_chain_gives(method, study, report, monkeypatch):
    monkeypatch.setattr("qsweep.solvers.planner.Planner._by_cost", lambda _, candidates: candidates)
    names = [each for each in report["metrics"] if method != "mva" or each != "goodput"]
    study = study | {"report": report | {"metrics": names}, "sweep": grid(rate=[0.1, 0.4])}
    found, expected = qsweep.sweep(study), qsweep.sweep(study | {"solver": {"method": "markov"}})
    assert (found.attrs["failures"], expected.attrs["failures"]) == ("[]", "[]")
    assert method in found.attrs["method"] or (
        method == "mva" and "markov" not in found.attrs["method"]
    )
    xr.testing.assert_allclose(found[names], expected[names], rtol=2e-7, atol=1e-10)


def erlang_a(servers, load, patience, wait):
    """By the birth-death chain, and the steps of a caller toward the head of the line."""
    jobs = np.arange(1, int(servers + 3 * load * patience + 40 * np.sqrt(load)))
    leaving = np.minimum(jobs, servers) + np.maximum(jobs - servers, 0) / patience
    chances = scipy.special.softmax(np.append(0, np.log(load / leaving).cumsum()))
    line = chances[servers:][: np.flatnonzero(chances[servers:] > 1e-18).max() + 1]
    ahead = servers + np.arange(len(line)) / patience
    steps = scipy.sparse.diags_array([np.append(0, -ahead - 1 / patience), ahead], offsets=[0, -1])
    started = scipy.sparse.linalg.expm_multiply(wait * steps.T.tocsr(), np.append(0, line))[0]
    return np.arange(len(line)) @ line / patience, chances[:servers].sum() + started


@pytest.mark.parametrize(
    ("servers", "load", "patience"),
    [(1000, 990, 0.7), (1000, 1200, 2), (20, 60, 5), (10_000, 9900, 0.1)],
)
def test_erlang_a_at_any_size(servers, load, patience):
    report = {"waits": [0.1 * patience], "metrics": ["abandonment_rate", "service_level"]}
    found = qsweep.solve(
        queue({"servers": servers, "patience": patience}, report=report), rate=load
    )
    assert found.attrs["method"] == "erlang-a"
    expected = erlang_a(servers, load, patience, 0.1 * patience)
    np.testing.assert_allclose(
        [found[each].item() for each in report["metrics"]], expected, rtol=1e-8, atol=1e-14
    )


def test_a_constant_patience_follows_barrer():
    """At one server the wait that is offered is exponential on both sides of the patience."""
    station = {"patience": 2, "patience_distribution": {"type": "deterministic"}}
    found = qsweep.solve(queue(station), rate=0.8)
    decay = np.exp(-0.2 * 2)
    assert found["abandonment_rate"].item() == pytest.approx(
        0.8 * 0.2 * 0.8 * decay / (1 - 0.64 * decay)
    )


@pytest.mark.parametrize(
    "study",
    [
        one(servers=3),
        one(servers=3, patience="1 + rate", capacity=9),
        one(patience="1 + rate", patience_distribution={"type": "deterministic"}),
        one({"arrival_distribution": {"type": "gamma", "scv": 2}}, servers=2),
        closed(servers=2),
        closed(patience=1),
        one({"arrival_batch": 2, "limit": 6}, batch={"max": 3}),
    ],
)
def test_sensitivities_match_differences(study):
    report = {"metrics": list(WAITING_METRICS), "waits": [0.4], "quantiles": [0.95]}
    found = qsweep.solve(study | {"report": report | {"sensitivities": ["rate"]}})
    near = qsweep.sweep(study | {"report": report, "sweep": grid(rate=[0.4999, 0.5001])})
    for name in WAITING_METRICS:
        slope = near[name].diff("rate").values[0] / 0.0002
        np.testing.assert_allclose(
            found[f"{name}_sensitivity"][..., 0], slope, rtol=1e-4, atol=1e-6
        )


def test_a_wait_can_be_a_continuous_goal():
    study = queue({"patience": 3, "servers": 4}) | {
        "optimize": {
            "maximize": "rate",
            "over": {"rate": {"min": 0.1, "max": 8}},
            "subject_to": ["service_level(app, 0.2) >= 0.8"],
        },
        "report": {"waits": [0.2]},
    }
    assert qsweep.optimize(study)["service_level"].item() == pytest.approx(0.8, abs=1e-6)
