"""The keys of large fleets, against closed forms and exact chains; and the mean field."""

import jax
import numpy as np
import pytest

import qsweep
from studies import causes, dispatched, grid, queue

SAMPLING = {"precision": 0, "events": 1e6, "confidence": 0.9995}


def assert_covers(study, expected, name="response_time"):
    found = qsweep.simulate(study | {"solver": SAMPLING})
    assert found["status"] == 0
    assert (found[f"{name}_lower"] - 1e-9 <= expected).all()
    assert (expected <= found[f"{name}_upper"] + 1e-9).all()
    assert (found[f"{name}_upper"] <= 1.1 * expected + 1e-9).all()


def fleet(policy, copies, rates=(1,), load=0.7, **tables):
    study = dispatched(policy, rates, **tables)
    for station, count in zip(study["stations"].values(), copies, strict=True):
        station["copies"] = count
    study["parameters"] = {"rate": load * np.dot(copies, rates)}
    return study


@pytest.mark.parametrize(
    "policy", ["join-idle-queue", {"policy": "power-of-d", "d": 2, "by_speed": True}]
)
def test_the_simulator_agrees_with_the_chain(policy):
    study = fleet(policy, [2, 1], [1, 2], 0.4)
    assert_covers(study, qsweep.solve(study)["response_time"])


def test_least_work_is_one_shared_line():
    shared = qsweep.solve(queue({"servers": 5}), rate=3.5)["response_time"].item()
    assert_covers(fleet("least-work", [5]), shared)


def test_least_work_counts_what_is_left_at_a_shared_processor():
    """The work in the system is then the same as in order of arrival, so the idle time is too."""
    study = fleet("least-work", [3], report={"metrics": ["queue_at_least"], "jobs": 1})
    expected = qsweep.simulate(study | {"solver": SAMPLING})["queue_at_least"]
    study["stations"]["s0"]["discipline"] = "ps"
    assert_covers(study, expected, "queue_at_least")


def test_sampling_one_server_by_speed_splits_in_proportion():
    study = fleet({"policy": "power-of-d", "d": 1, "speed_bias": 1}, [3, 2], [1, 4])
    assert_covers(study, 5 * 0.7 / 0.3 / study["parameters"]["rate"])


def test_counts_that_are_hardly_stale_act_like_fresh_ones_and_old_ones_herd():
    fresh = qsweep.solve(fleet("shortest-queue", [3]))["response_time"].item()
    study = fleet({"policy": "shortest-queue", "refresh": "age"}, [3], sweep=grid(age=[0.02, 30]))
    study["parameters"]["age"] = 1
    with pytest.raises(qsweep.StudyError, match="refresh"):
        qsweep.sweep(study)
    young, old = qsweep.simulate(study)["response_time"].values.ravel()
    assert young == pytest.approx(fresh, rel=0.03)
    assert old > 3 / (1 - 0.7)


def forked(branches, **fork):
    names = [name for each in branches for name in ([each] if isinstance(each, str) else each)]
    return {
        "stations": {name: {"discipline": "delay", "service_time": 1} for name in names},
        "forks": {"split": {"branches": branches} | fork},
        "classes": {
            "jobs": {"arrival_rate": 2, "routing": {"source": {"split": 1}, "split": {"sink": 1}}}
        },
    }


@pytest.mark.parametrize(("needed", "mean"), [(1, 1 / 3), (2, 1 / 3 + 1 / 2), (3, 11 / 6)])
def test_a_fork_waits_for_as_many_branches_as_it_needs(needed, mean):
    assert_covers(forked(["a", "b", "c"], needed=needed), mean)


def test_a_branch_may_be_a_path():
    """The larger of an Erlang time and an exponential one: their sum less the smaller."""
    assert_covers(forked([["a", "b"], "c"]), 2 + 1 - 3 / 4)


def test_copies_that_cancel_each_other_are_one_fast_server():
    study = forked(["a", "b", "c"], needed=1)
    study["stations"] = {name: {"service_time": 1} for name in "abc"}
    assert_covers(study, 1 / (3 - 2))


MEAN_FIELD = {"solver": {"method": "mean-field"}}


@pytest.mark.parametrize("d", [2, 3])
def test_the_mean_field_of_a_huge_fleet_is_the_supermarket_model(d):
    found = qsweep.solve(fleet({"policy": "power-of-d", "d": d}, [10**8], load=0.9) | MEAN_FIELD)
    jobs = sum(0.9 ** ((d**n - 1) / (d - 1)) for n in range(1, 12))
    assert found["response_time"].item() == pytest.approx(jobs / 0.9, rel=1e-5)
    assert not found.attrs["exact"]


def test_the_correction_removes_most_of_a_small_fleets_error():
    study = fleet("power-of-d", [30], load=0.8)
    true = qsweep.simulate(study | {"solver": {"precision": 0.003}})["response_time"].item()
    limit = sum(0.8 ** (2**n - 1) for n in range(1, 12)) / 0.8
    assert abs(qsweep.solve(study | MEAN_FIELD)["response_time"] - true) < (true - limit) / 4


@pytest.mark.parametrize("keys", [{}, {"by_speed": True}, {"speed_bias": 1, "d": 3}])
def test_the_mean_field_of_several_speeds_is_near_the_simulator(keys):
    study = fleet({"policy": "power-of-d"} | keys, [30, 20, 10], [1, 2, 3], 0.6)
    found, expected = (
        qsweep.solve(study | MEAN_FIELD),
        qsweep.simulate(study | {"solver": SAMPLING}),
    )
    for name in ("response_time", "utilization"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.02)
    assert found["throughput"].sum() == pytest.approx(study["parameters"]["rate"], rel=1e-4)


def test_the_mean_field_has_slopes():
    study = fleet("power-of-d", [60, 40], [1, 2]) | MEAN_FIELD
    function = qsweep.as_function(study)
    slope = jax.grad(lambda rate: function(rate=rate)["response_time"][0])(98.0)
    ends = qsweep.sweep(study | {"sweep": grid(rate=[97.99, 98.01])})["response_time"]
    assert slope == pytest.approx(np.diff(ends[:, 0]).item() / 0.02, rel=1e-4)


def test_slow_servers_that_sampling_overloads_get_no_number():
    found = qsweep.solve(fleet("power-of-d", [90, 10], [1, 20], 0.8) | MEAN_FIELD)
    assert found["response_time"].isnull() and causes(found)


def test_approximate_takes_the_mean_field_for_a_large_fleet_only():
    solver = {"solver": {"approximate": True}}
    large, small = (fleet("power-of-d", [n, n], [1, 2], 0.8) | solver for n in (500, 3))
    assert qsweep.solve(large).attrs["method"] == "mean-field"
    assert qsweep.solve(small).attrs["method"] == "simulation"
