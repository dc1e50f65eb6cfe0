"""Systems through time: closed forms, a matrix exponential, and each engine against the others."""

import numpy as np
import pytest
import scipy
import xarray as xr
from openpyxl import Workbook
from random_systems import random_system

import qsweep
from studies import dispatched, grid, queue, repairman

MEANS = ["queue_length", "utilization", "throughput", "wait_probability", "abandonment_rate"]
WAITS = {"metrics": [*MEANS, "waiting_time", "service_level"], "waits": [0, 0.5]}
CHANGES = {"at": [2, 4, 5], "rate": [6, 1, 2], "staff": [4, 2, 3]}
SAMPLING = {"precision": 0, "events": 4e6, "confidence": 0.9999}


def desk(timeline=None, **station):
    return queue(
        {"servers": "staff"} | station,
        parameters={"rate": 2, "staff": 3},
        timeline={"clock": [0.5, 2, 3.9, 4.2, 7], "changes": CHANGES} | (timeline or {}),
        report={"metrics": MEANS},
    )


def assert_covers(study, exact):
    found = qsweep.simulate(study | {"solver": SAMPLING})
    assert found["status"] == exact["status"] == 0
    for name in study["report"]["metrics"]:
        low, high = (found[f"{name}_{end}"] for end in ("lower", "upper"))
        assert not ((exact[name] < low - 2e-3) | (exact[name] > high + 2e-3)).any(), name
    assert found["queue_length_upper"].max() < 1.3 * exact["queue_length"].max() + 0.1


def test_a_pool_follows_the_matrix_exponential_through_an_overload():
    jobs, now, expected = np.arange(120), np.eye(120)[5], []
    for span, rate, staff in [(2, 2, 3), (1.9, 6, 4), (0.1, 6, 4), (0.2, 1, 2)]:
        rates = np.diag([rate] * 119, 1) + np.diag(np.minimum(jobs[1:], staff), -1)
        now = now @ scipy.linalg.expm(span * (rates - np.diag(rates.sum(axis=1))))
        expected.append(now @ jobs)
    found = qsweep.solve(desk({"initial": {"app": 5}}))
    assert found.attrs["exact"] and found["error_estimate"] < 1e-8
    lengths = found["queue_length"].sel(clock=[2, 3.9, 4.2]).values.ravel()
    np.testing.assert_allclose(lengths, np.take(expected, [0, 1, 3]), rtol=1e-9)


def test_a_delay_fills_exponentially_whatever_is_swept():
    study = queue({"discipline": "delay"}, timeline={"clock": [0, 1, 3]}, sweep=grid(rate=[1, 9]))
    found = qsweep.sweep(study)["queue_length"].squeeze()
    np.testing.assert_allclose(found, found["rate"] * (1 - np.exp(-found["clock"])), rtol=1e-7)


@pytest.mark.parametrize("station", [{}, {"patience": 2}, {"capacity": 6}])
@pytest.mark.parametrize("timeline", [{"initial": {"app": 4}}, {"repeat": 12}])
def test_the_pool_the_chain_and_the_simulator_agree(station, timeline):
    study = desk(timeline, **station)
    exact, chain = qsweep.solve(study), qsweep.solve(study | {"solver": {"method": "markov"}})
    xr.testing.assert_allclose(exact[MEANS], chain[MEANS], rtol=1e-6, atol=1e-8)
    study["report"] = WAITS
    assert_covers(study, qsweep.solve(study))


def test_much_later_it_is_the_steady_state():
    study = queue({"servers": 3, "patience": 2}, report=WAITS | {"quantiles": [0.9]})
    study["report"]["metrics"] = [*WAITS["metrics"], "waiting_quantile"]
    late = qsweep.solve(study | {"timeline": {"clock": [200]}}, rate=3).isel(clock=0, drop=True)
    names = study["report"]["metrics"]
    xr.testing.assert_allclose(late[names], qsweep.solve(study, rate=3)[names], rtol=1e-5)


def test_a_closed_network_starts_at_its_reference_and_keeps_its_jobs():
    study = repairman(timeline={"clock": [0, 1, 4], "changes": {"at": [2], "work": [3]}})
    study["report"] = {"metrics": MEANS[:3]}
    found = qsweep.solve(study)
    np.testing.assert_allclose(found["queue_length"].sum("station"), 3)
    assert found["queue_length"].sel(clock=0, station="think") == 3
    assert_covers(study, found)


def test_a_dispatcher_through_a_surge():
    timeline = {"clock": [1, 2, 4], "changes": {"at": [1, 2], "rate": [6, 0.5]}}
    study = dispatched("shortest-queue", [1, 2], timeline=timeline, report={"metrics": MEANS[:3]})
    assert_covers(study, qsweep.solve(study))


@pytest.mark.parametrize("seed", range(12))
def test_random_systems_start_alike_in_both_engines(seed):
    study = random_system(seed) | {
        "timeline": {"clock": [0.7, 3]},
        "report": {"metrics": MEANS[:3]},
    }
    try:
        exact = qsweep.solve(study)
    except qsweep.StudyError as error:
        assert "--approximate" in str(error)
    else:
        assert_covers(study, exact)


def test_a_cycle_that_is_overloaded_on_the_whole_is_unstable():
    found = qsweep.sweep(desk({"repeat": 12}) | {"sweep": grid(rate=[2, 30])})
    assert found["status"].values.tolist() == [0, 1]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "times",
    [
        ["08:00", "08:30", "09:00"],
        ["23:30", "0:00", "0:30"],
        ["08:00-08:30", "08:30-09:00", "09:00-09:30"],
        ["2026-03-02 08:00", "2026-03-02 08:30", "2026-03-02 09:00"],
        ["13/03/2026 08:00", "13/03/2026 08:30", "13/03/2026 09:00"],
        ["8:00 AM", "8:30 AM", "9:00 AM"],
        [0, 30, 60],
    ],
)
def test_a_forecast_loads_as_people_save_it(tmp_path, suffix, times):
    rows, path = [("Time", "rate"), *zip(times, [1, 4, 2], strict=True)], tmp_path / f"f.{suffix}"
    if suffix == "csv":
        path.write_text("".join(f"{time};{rate}\n" for time, rate in rows))
    else:
        book = Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    clock = {"clock": [20, 50, 80]}
    expected = qsweep.solve(desk(clock | {"changes": {"at": [0, 30, 60], "rate": [1, 4, 2]}}))
    found = qsweep.solve(desk(clock | {"changes": str(path), "unit": "minutes"}))
    xr.testing.assert_allclose(found[MEANS], expected[MEANS])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "nc", "zarr"])
def test_a_stored_timeline_keeps_its_clock(tmp_path, suffix):
    study, path = (
        desk() | {"sweep": grid(rate=[1, 2, 3]), "report": WAITS},
        tmp_path / f"r.{suffix}",
    )
    found = qsweep.sweep(study, path)
    best = qsweep.best(path, maximize="rate", subject_to="queue_length(app, 0.5) <= 1")
    assert best["rate"].item() == 2
    np.testing.assert_allclose(best["service_level"][0], found["service_level"].sel(rate=2))


@pytest.mark.parametrize(
    ("timeline", "message"),
    [
        ({"changes": {"at": [2, 1], "rate": [1, 2]}}, "timeline.changes.at: the times do not rise"),
        ({"changes": {"at": [1], "rat": [1]}}, "timeline.changes.rat"),
        ({"changes": {"at": [1, 2], "rate": [1]}}, "give a value for each"),
        ({"changes": "missing.csv"}, "timeline.changes"),
        ({"initial": {"ap": 1}}, "timeline.initial.ap"),
        ({"repeat": 3}, "timeline.repeat"),
        ({"clock": [-1]}, "timeline.clock"),
    ],
)
def test_mistakes_name_their_key(timeline, message):
    with pytest.raises(qsweep.StudyError, match=message):
        qsweep.solve(desk(timeline))
