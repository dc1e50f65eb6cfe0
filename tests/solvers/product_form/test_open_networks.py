"""Open classes against closed forms, and the truncation of what has no end."""

import numpy as np
import pytest
from scipy.stats import poisson

import qsweep
from studies import causes, grid, queue


def erlang_c_response(load, servers):
    blocking = 1.0
    for count in range(1, servers + 1):
        blocking = load * blocking / (count + load * blocking)
    waits = blocking / (1 - load / servers * (1 - blocking))
    return 1 + waits / (servers - load)


def mean_of_birth_and_death(birth, death, most=200_000):
    jobs = np.arange(most, dtype=float)
    logs = np.concatenate([[0], np.cumsum(np.log(birth(jobs) / death(jobs + 1)))])
    law = np.exp(logs - logs.max())
    return law @ np.arange(most + 1) / law.sum()


def test_erlang_c_from_one_to_a_thousand_servers():
    servers, loads = [1, 2, 17, 256, 1000], [0.01, 0.8, 0.9999]
    study = queue(
        {"servers": "c"},
        {"arrival_rate": "c * load"},
        parameters={"c": 1, "load": 0.5},
        sweep=grid(c=servers, load=loads),
    )
    expected = [[erlang_c_response(c * load, c) for load in loads] for c in servers]
    result = qsweep.sweep(study).squeeze()
    np.testing.assert_allclose(result["response_time"], expected, rtol=1e-10)
    np.testing.assert_allclose(result["utilization"], [loads] * len(servers), rtol=1e-12)
    assert "error_estimate" not in result


def test_an_idle_stream_has_the_response_time_of_an_empty_network():
    result = qsweep.solve(queue(), rate=0).squeeze()
    assert (result["response_time"], result["queue_length"]) == (1, 0)


def test_streams_that_switch_class_share_a_chain():
    study = {
        "stations": {"a": {"service_time": 0.1}, "b": {"service_time": 0.2}},
        "classes": {
            "x": {"arrival_rate": 1, "routing": {"source": {"a": 1}, "a": {"b:y": 1}}},
            "y": {"arrival_rate": 2, "routing": {"source": {"b": 1}, "b": {"sink": 1}}},
        },
    }
    result = qsweep.solve(study)
    np.testing.assert_allclose(result["throughput"], [[1, 0], [0, 3]])
    np.testing.assert_allclose(result["queue_length"], [[0.1 / 0.9, 0], [0, 0.6 / 0.4]])
    np.testing.assert_allclose(result["system_throughput"], [1, 2])


def test_a_limit_turns_arrivals_away():
    study = queue(
        job_class={"limit": "room"},
        parameters={"rate": 1, "room": 1},
        sweep=grid(rate=[0.5, 1.0, 3.0], room=[0, 1, 5, 40]),
    )
    result = qsweep.sweep(study).squeeze()
    for rate in result["rate"].values:
        for room in result["room"].values:
            law = rate ** np.arange(room + 1) / (rate ** np.arange(room + 1)).sum()
            point = result.sel(rate=rate, room=room)
            assert point["status"] == 0
            assert point["queue_length"] == pytest.approx(law @ np.arange(room + 1), rel=1e-12)
            assert point["system_throughput"] == pytest.approx(rate * (1 - law[-1]), rel=1e-12)


def test_discouraged_arrivals_leave_a_poisson_queue():
    rates = np.array([0.5, 20, 150])
    result = qsweep.sweep(
        queue(job_class={"arrival_rate": "rate / (n + 1)"}, sweep=grid(rate=rates))
    )
    np.testing.assert_allclose(result["queue_length"].squeeze(), rates, rtol=1e-8)
    np.testing.assert_allclose(result["utilization"].squeeze(), poisson.sf(0, rates), rtol=1e-8)
    assert (result["error_estimate"] <= 1e-8).all()


def test_the_error_estimate_bounds_the_error():
    study = queue(
        job_class={"arrival_rate": "rate + 0 * n"},
        solver={"tolerance": 0.01},
        sweep=grid(rate=[0.8, 0.85, 0.89, 1.0]),
    )
    result = qsweep.sweep(study).squeeze()
    rates = result["rate"][:3]
    errors = abs(result["queue_length"][:3] * (1 - rates) / rates - 1)
    assert (errors <= result["error_estimate"][:3]).all()
    assert (result["error_estimate"][:3] <= np.minimum(0.01, 3 * errors)).all()
    assert result["status"].values.tolist() == [0, 0, 0, 1]


def test_a_surge_beyond_the_first_truncation_is_not_missed():
    surge = "where(n < 70, rate, where(n < 200, 9, 0.5))"
    result = qsweep.solve(queue(job_class={"arrival_rate": surge}))
    expected = mean_of_birth_and_death(
        lambda n: np.where(n < 70, 0.5, np.where(n < 200, 9, 0.5)), np.ones_like
    )
    assert result["queue_length"].item() == pytest.approx(expected, rel=1e-8)


def test_arrivals_that_grow_with_the_jobs_at_a_delay():
    result = qsweep.solve(queue({"discipline": "delay"}, {"arrival_rate": "2 + rate * n"}))
    assert result["queue_length"].item() == pytest.approx(2 / (1 - 0.5), rel=1e-8)


def test_a_speed_that_never_settles():
    study = queue({"speed": "n / (1 + 0.1 * (n - 1))"}, sweep=grid(rate=[0.5, 6, 9, 10.5]))
    result = qsweep.sweep(study).squeeze()
    expected = [
        mean_of_birth_and_death(lambda n, r=rate: r + 0 * n, lambda n: n / (1 + 0.1 * (n - 1)))
        for rate in (0.5, 6, 9)
    ]
    np.testing.assert_allclose(result["queue_length"][:3], expected, rtol=1e-8)
    assert result["status"].values.tolist() == [0, 0, 0, 1]


def test_a_speed_that_collapses_is_unstable_at_any_load():
    result = qsweep.solve(queue({"speed": "n / (1 + 1e-6 * n * n)"}))
    assert causes(result) == {"the load at 'app' reaches its capacity": 1}


def test_truncation_gives_up_with_a_status(monkeypatch):
    monkeypatch.setattr("qsweep.solvers.product_form.solver.MOST_JOBS", 64)
    study = queue(job_class={"arrival_rate": "rate + 0 * n"}, sweep=grid(rate=[0.1, 0.2, 0.999]))
    result = qsweep.sweep(study).squeeze()
    assert result["status"].values.tolist() == [0, 0, 3]
    assert np.isnan(result["queue_length"][2])
