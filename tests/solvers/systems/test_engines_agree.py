"""Random mixtures of keys: the chain and the simulator agree, and no job goes missing."""

import numpy as np
import pytest
from random_systems import random_system

import qsweep
from qsweep.model.metrics import METRICS, OUTCOMES, POOL_METRICS, WAITING_METRICS

SAMPLING = {"precision": 0, "events": 6e5, "confidence": 0.999}


def with_all_metrics(study):
    first = next(iter(study["classes"]))
    start = next(iter(study["classes"][first]["routing"]))
    end = "sink" if start == "source" else start
    trip = {"start": [start, "*"], "end": ["*", end], "job_class": first}
    metrics = [*METRICS.keys() - {"optimality_gap"}, *WAITING_METRICS, *OUTCOMES]
    metrics += [*POOL_METRICS] * bool(study["pools"]) + ["passage_mean", "passage_cdf"]
    report = {"metrics": metrics, "waits": [0, 0.7], "quantiles": [0.9], "times": [2]}
    return study | {"report": report, "passages": {"trip": trip}}


def assert_conserved(study, found, rtol):
    """What arrives is served, lost, dropped or abandons."""
    for name, own in study["classes"].items():
        at = found.sel(job_class=name)
        ended = at["goodput"] + (at["abandonment_rate"] + at["drop_rate"]).sum()
        assert ended.item() == pytest.approx(at["system_throughput"].item(), rel=rtol)
        if "arrival_rate" in own:
            offered = at["system_throughput"] + at["loss_rate"]
            assert offered.item() == pytest.approx(own["arrival_rate"], rel=30 * rtol)


@pytest.mark.parametrize("seed", range(40))
def test_the_chain_and_the_simulator_agree(seed):
    study = with_all_metrics(random_system(seed))
    try:
        exact = qsweep.solve(study | {"solver": {"method": "markov"}})
    except qsweep.StudyError as error:
        assert "blocked on several servers" in str(error)
        return
    found = qsweep.simulate(study | {"solver": SAMPLING})
    assert (found["status"], exact["status"]) in [(0, 0), (2, 2)], (
        found.attrs["failures"],
        exact.attrs["failures"],
    )
    if exact["status"]:
        assert "deadlock" in exact.attrs["failures"] and "deadlock" in found.attrs["failures"]
        return
    assert_conserved(study, exact, 1e-9)
    assert_conserved(study, found, 1e-3)
    for name in study["report"]["metrics"]:
        margin = (
            1.5
            * (found[f"{name}_upper"] - found[name]).clip(min=found[name] - found[f"{name}_lower"])
            + 1e-4
        )
        assert (
            (abs(found[name] - exact[name]) <= margin)
            | (found[name].isnull() & exact[name].isnull())
        ).all(), (
            name,
            found[name].values,
            exact[name].values,
        )
    first = next(iter(study["classes"]))
    assert (
        exact["passage_mean"].item()
        == pytest.approx(exact["response_time"].sel(job_class=first).item(), rel=1e-6)
        or "population" in study["classes"][first]
    )


@pytest.mark.parametrize("seed", range(30))
def test_clients_and_clocks_lose_no_job(seed):
    study = with_all_metrics(random_system(seed, clocked=True))
    found = qsweep.simulate(study | {"solver": SAMPLING})
    if found["status"]:
        assert "deadlock" in found.attrs["failures"]
        return
    for name, own in study["classes"].items():
        at = found.sel(job_class=name)
        ended = (at["goodput"] + (at["abandonment_rate"] + at["drop_rate"]).sum()).item()
        assert ended <= at["system_throughput"] * 1.001
        if "timeout" not in own:
            assert_conserved({"classes": {name: own}}, found, 1e-3)
        if own.get("cancel") and name == next(iter(study["classes"])):
            assert found["passage_mean"].item() < own["timeout"]
        outside = at["pool_queue_length"].sum().item() if study["pools"] else 0
        assert at["queue_length"].sum() + outside <= own.get("population", own.get("limit")) + 1e-9
    assert np.all(
        found["utilization"].sum("job_class").drop_sel(station="home", errors="ignore") <= 1 + 1e-9
    )
