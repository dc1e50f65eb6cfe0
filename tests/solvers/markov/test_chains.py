"""Large, reducible and stuck chains."""

import numpy as np
import pytest

import qsweep
from qsweep.solvers.markov import solver
from qsweep.solvers.markov.stationary import Distributions
from studies import causes, dispatched, grid, queue


def cycle(jobs, *stations, **tables):
    names = [f"s{index}" for index in range(len(stations))]
    routing = {name: {names[(index + 1) % len(names)]: 1} for index, name in enumerate(names)}
    return {
        "stations": dict(zip(names, stations, strict=True)),
        "classes": {"jobs": {"population": jobs, "routing": routing}},
    } | tables


def test_iteration_gives_what_elimination_gives_on_a_stiff_chain():
    rare = {"service_time": 1, "failure_rate": 1e-6, "repair_rate": 1e-5, "fails_idle": True}
    study = cycle(
        15, rare, {"service_time": 1.2, "distribution": {"scv": 9}}, {"service_time": 0.5}
    )
    direct, iterated = (
        qsweep.solve(study | {"solver": {"method": f"markov-{way}"}})
        for way in ("direct", "iterative")
    )
    assert 0 < iterated["error_estimate"] < 1e-8
    np.testing.assert_allclose(iterated["queue_length"], direct["queue_length"], rtol=1e-8)
    np.testing.assert_allclose(iterated["availability"], [1 / 1.1, 1, 1], rtol=1e-8)


def test_iteration_that_does_not_converge_gives_no_number(monkeypatch):
    def stalled(pattern, *_):
        uniform = np.full((pattern.states, 1), 1 / pattern.states)
        yield Distributions(np.zeros(1, int), uniform, np.full(1, np.inf))

    monkeypatch.setattr("qsweep.solvers.markov.stationary._iterate", stalled)
    result = qsweep.solve(
        cycle(4, *[{"service_time": 1}] * 3, solver={"method": "markov-iterative"})
    )
    assert result["status"] == 3
    assert result["throughput"].isnull().all()


def test_probabilities_that_span_more_than_a_float():
    study = cycle(120, {"service_time": 1e-6}, {"service_time": 1}, solver={"method": "markov"})
    np.testing.assert_allclose(
        qsweep.solve(study)["queue_length"][0], 1e-6 / (1 - 1e-6), rtol=1e-12
    )


def test_stations_that_jobs_leave_for_good_are_empty():
    study = cycle(
        3, *[{"service_time": 1, "capacity": 3}] * 3, parameters={"p": 1}, sweep=grid(p=[0, 1])
    )
    study["classes"]["jobs"]["routing"]["s2"] = {"s0": "p", "s1": "1 - p"}
    np.testing.assert_allclose(
        qsweep.sweep(study)["queue_length"][..., 0], [[0, 1.5, 1.5], [1, 1, 1]]
    )


def test_deadlock_and_lack_of_room_are_named():
    station = {"service_time": 1, "capacity": 2}
    result = qsweep.sweep(
        cycle("jobs", station, station, parameters={"jobs": 1}, sweep=grid(jobs=[3, 4, 5]))
    )
    assert result["system_throughput"][0].item() == pytest.approx(0.5)
    assert causes(result) == {
        "deadlock: jobs block each other for ever": 1,
        "the capacities do not hold all the closed jobs": 1,
    }


def test_an_overload_further_on_and_a_critical_load_are_unstable():
    study = queue(
        {"distribution": {"scv": 0.5}, "service_time": 0.5}, sweep=grid(rate=[0.5, 1, 1.3])
    )
    study["classes"]["jobs"] |= {
        "visits": None,
        "routing": {"source": {"app": 1}, "app": {"app": 0.5, "sink": 0.5}},
    }
    assert qsweep.sweep(study)["status"].values.tolist() == [0, 1, 1]


def test_a_long_outage_is_not_taken_for_instability():
    station = {"failure_rate": 1e-3, "repair_rate": 0.02, "fails_idle": True}
    result = qsweep.solve(queue(station, solver={"tolerance": 1e-4}), rate=0.5)
    up = 0.02 / 0.021
    expected = 0.5 * (1 + up * (1 - up) / 0.02) / (up - 0.5)
    assert result["queue_length"].item() == pytest.approx(expected, rel=1e-4)


def test_a_rare_long_outage_is_not_cut_off_unnoticed(monkeypatch):
    """It has a chance of 1e-11, and adds 1e-5 to the mean queue."""
    monkeypatch.setattr("qsweep.solvers.markov.limits.MOST_LEVEL", 200)
    station = {"failure_rate": 1e-17, "repair_rate": 1e-6, "fails_idle": True}
    assert qsweep.solve(queue(station, solver={"method": "markov"}))["status"] == 3


def test_a_chain_that_is_plainly_too_large_is_refused_with_its_size():
    study = cycle(100, *[{"service_time": 1, "distribution": {"scv": 2}}] * 8)
    with pytest.raises(qsweep.StudyError, match=r"over 1e\+10 states.*use fewer jobs"):
        qsweep.solve(study)


def test_a_large_chain_behind_a_dispatcher_is_refused_before_it_is_built():
    study = dispatched("shortest-queue", np.linspace(1, 2, 8).tolist(), jobs=60)
    with pytest.raises(qsweep.StudyError, match=r"about .* states, where the limit is"):
        qsweep.solve(study)


def test_the_limit_spoils_only_the_points_past_it(monkeypatch):
    monkeypatch.setattr("qsweep.solvers.markov.limits.MOST_STATES", 200)
    closed = dispatched("shortest-queue", [3, 2, 1], jobs="users", sweep=grid(users=[4, 40]))
    closed["parameters"]["users"] = 1
    assert qsweep.sweep(closed)["status"].values.tolist() == [0, 4]
    with pytest.raises(qsweep.StudyError, match="where the limit is 200"):
        qsweep.solve(closed, users=40)
    heavy = dispatched("shortest-queue", [1, 1, 1], sweep=grid(rate=[0.01, 2.9]))
    assert qsweep.sweep(heavy)["status"].values.tolist() == [0, 4]


def test_a_chain_is_built_once_for_all_chunks(monkeypatch):
    built, explore = [], solver.explore
    monkeypatch.setattr(solver, "explore", lambda *args: built.append(1) or explore(*args))
    study = dispatched("shortest-queue", [3, 2, 1], jobs=5, sweep=grid(rate=np.linspace(1, 2, 50)))
    assert not qsweep.sweep(study, chunk_bytes=10_000)["status"].any()
    assert len(built) == 1


def test_visits_in_an_unknown_order_are_refused():
    study = cycle(3, *[{"service_time": 1, "distribution": {"scv": 2}}] * 3)
    study["classes"]["jobs"] = {"population": 3, "visits": {"s0": 1, "s1": 1, "s2": 1}}
    with pytest.raises(qsweep.StudyError, match=r"no product form.*give classes\.jobs a routing"):
        qsweep.solve(study)
