"""Precision, seeds, statuses and storage."""

import os
import signal
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest
import xarray as xr

import qsweep
from qsweep.solvers.simulation import native, run
from studies import causes, dispatched, grid, queue, repairman

ROUGH = {"precision": 0.1}
TRIP = {"trip": {"start": ["source", "*"], "end": ["*", "sink"]}}


def holds(result, name, expected):
    return ((result[f"{name}_lower"] <= expected) & (expected <= result[f"{name}_upper"])).all()


def test_it_runs_to_the_precision_or_to_the_budget():
    rough, fine, short = (
        qsweep.simulate(queue(solver=keys))
        for keys in (ROUGH, {"precision": 0.02}, {"precision": 0.001, "events": 50_000})
    )
    assert fine["error_estimate"] < 0.02 < rough["error_estimate"] < 0.1
    assert (short["status"], short["error_estimate"] > 0.001) == (0, True)
    assert (fine.attrs["method"], fine.attrs["exact"]) == ("simulation", 0)
    assert fine["response_time"].item() == pytest.approx(2, rel=0.04)


def test_a_point_depends_on_the_seed_and_on_nothing_around_it(tmp_path):
    study = queue(solver=ROUGH, sweep=grid(rate=[0.2, 0.5, 0.5001]))
    together = qsweep.simulate(study)
    apart = qsweep.simulate(study, tmp_path / "a.zarr", chunk_bytes=1)
    xr.testing.assert_allclose(apart, together, rtol=1e-12)
    alone, other = (qsweep.simulate(queue(solver=ROUGH | {"seed": each})) for each in (0, 1))
    times = together["response_time"].values.ravel()
    assert alone["response_time"].item() == pytest.approx(times[1], rel=1e-12)
    assert other["response_time"].item() != pytest.approx(times[1], rel=1e-6)
    # With common random numbers, even so small a step shows the slope, which is 4.
    assert (times[2] - times[1]) / 1e-4 == pytest.approx(4, rel=0.25)


def test_too_many_jobs_at_once_get_a_status(monkeypatch):
    monkeypatch.setattr(run, "MOST_JOBS", 160)
    assert qsweep.simulate(queue(parameters={"rate": 0.8}, solver=ROUGH))["status"] == 4


def test_a_fleet_of_100_000_servers_follows_the_mean_field():
    study = dispatched("power-of-d", [1], parameters={"rate": 70_000}, solver={"events": 1.2e7})
    study["stations"]["s0"]["copies"] = 100_000
    found = qsweep.simulate(study)
    expected = sum(0.7 ** (2**k - 2) for k in range(1, 9))
    assert found["response_time"].item() == pytest.approx(expected, rel=0.005)


def test_memory_grows_with_the_jobs_present():
    """M/G/infinity, with 30,000 jobs at once."""
    study = queue({"discipline": "delay", "distribution": {"scv": 2}}, parameters={"rate": 3e4})
    assert qsweep.simulate(study)["queue_length"].item() == pytest.approx(3e4, rel=0.005)


def test_the_default_budget_is_enough_for_a_p99_at_load_085():
    report = {"metrics": ["passage_quantile"], "quantiles": [0.99]}
    found = qsweep.simulate(queue(parameters={"rate": 0.85}, passages=TRIP, report=report))
    assert found["error_estimate"] < 0.02
    assert found["passage_quantile"].item() == pytest.approx(np.log(100) / 0.15, rel=0.03)


def test_the_control_variate_narrows_the_interval(monkeypatch):
    study = queue(parameters={"rate": 0.7}, solver={"precision": 0, "events": 2e6})
    controlled = qsweep.simulate(study)
    monkeypatch.setattr("qsweep.solvers.simulation.controls._HELPFUL", 1)
    assert controlled["error_estimate"] < 0.85 * qsweep.simulate(study)["error_estimate"]


def test_both_forms_of_the_engine_give_the_same_numbers(monkeypatch):
    study = dispatched("max-ratio", [1, 2], passages=TRIP, solver=ROUGH, report={"times": [1]})
    plain = qsweep.simulate(study)
    monkeypatch.setattr(native, "PLAIN", {"state": {"classes": 0}})
    xr.testing.assert_equal(qsweep.simulate(study), plain)


@pytest.mark.parametrize("points", [1, 40])
def test_an_interrupt_ends_a_run_that_would_take_hours(points, request):
    qsweep.simulate(queue(solver=ROUGH))
    study = queue(
        solver={"precision": 0, "events": 1e11}, sweep=grid(rate=np.linspace(0.4, 0.5, points))
    )
    # A shell starts its background jobs with the signal ignored.
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        qsweep.simulate(study)
    assert qsweep.simulate(queue(solver=ROUGH))["status"] == 0


def test_a_later_process_finds_the_engine_in_the_cache_without_numba():
    study = queue(solver=ROUGH)
    expected = qsweep.simulate(study)["response_time"].item()
    # This process may have loaded the engine while the cache was somewhere else.
    native._machine_code(False)
    code = (
        f"import sys, qsweep; qsweep.sweep({study}); assert 'llvmlite' not in sys.modules; "
        f"print(qsweep.simulate({study})['response_time'].item()); "
        "assert 'numba' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (float(done.stdout), done.stderr) == (pytest.approx(expected, rel=1e-12), "")


def test_constant_and_lognormal_times_follow_pollaczek_and_khinchine():
    shape = {"type": "$shape", "scv": 2}
    study = queue(
        {"distribution": shape},
        parameters={"rate": 0.5, "shape": "lognormal"},
        sweep=grid(shape=["deterministic", "lognormal"]),
        passages=TRIP,
        report={"times": [0.99, 1, 2], "quantiles": [0.25, 0.999999]},
        solver={"precision": 0, "events": 4e5, "confidence": 0.999},
    )
    found = qsweep.simulate(study).squeeze()
    assert holds(found, "response_time", [1.5, 2.5])
    constant = found.sel(shape="deterministic")
    assert holds(constant, "passage_cdf", [0, 0.5, 0.5 * np.exp(0.5)])
    assert holds(constant.sel(quantile=0.25), "passage_quantile", 1)
    assert constant["passage_quantile_upper"][1] == np.inf
    with pytest.raises(
        qsweep.StudyError, match=r"cover the type 'deterministic'.*approximate = true.*simul"
    ):
        qsweep.sweep(study | {"stations": queue({"distribution": shape, "servers": 2})["stations"]})


def test_points_without_a_steady_state_get_a_status():
    """Only the second station is overloaded, which no count of outside arrivals shows."""
    study = {
        "parameters": {"rate": 1},
        "stations": {"a": {"service_rate": 9}, "b": {"service_rate": 1}},
        "classes": {"jobs": {"arrival_rate": "rate", "routing": TANDEM}},
        "sweep": grid(rate=[-1, 0, 0.5, 1, 1.4, 10]),
        "solver": ROUGH | {"events": 64_000},
    }
    found = qsweep.simulate(study)
    assert found["status"].values.tolist() == [2, 0, 0, 3, 1, 1]
    assert found["response_time_upper"][3:].isnull().all()


TANDEM = {"source": {"a": 1}, "a": {"b": 1}, "b": {"sink": 1}}


def test_what_goes_wrong_in_some_state_is_found():
    study = repairman(
        parameters={"users": 3, "work": 1, "top": 9, "room": 9, "fails": 0},
        solver=ROUGH | {"events": 32_000},
    )
    study["classes"]["jobs"] = {
        "population": 3,
        "routing": {"think": {"cpu": 1}, "cpu": {"think": 1}},
    }
    study["stations"]["think"]["capacity"] = "room"
    study["stations"]["cpu"] |= {"speed": "top - n", "capacity": "room"}
    study["stations"]["cpu"] |= {"failure_rate": "fails", "repair_rate": 1e-9}
    for changes, words in (
        ({"top": 3}, "speed is not above 0"),
        ({"room": 1}, "do not hold all"),
        ({"fails": 1e-9}, "hardly seen"),
    ):
        (cause,) = causes(qsweep.simulate(study | {"parameters": study["parameters"] | changes}))
        assert words in cause


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (queue(report={"sensitivities": ["rate"]}), "not cover derivatives"),
        (queue(solver={"replications": 2}), "solver.replications: give a number from 8"),
        (repairman(parameters={"users": 10**8, "work": 1}), "20,000,000 jobs"),
    ],
)
def test_refusals(study, words):
    with pytest.raises(qsweep.StudyError, match=words):
        qsweep.simulate(study)
