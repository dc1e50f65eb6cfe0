"""The optimiser that races simulated designs, against exact optima; and compared policies."""

import numpy as np
import pytest

import qsweep
from qsweep.optimization.dispatcher_comparison import comparison_of
from qsweep.optimization.dispatcher_ranking import ranked
from studies import dispatched, grid, queue

TRIP = {"trip": {"start": ["source", "*"], "end": ["*", "sink"]}}


def weights():
    goal = {"minimize": "response_time(jobs)", "over": {"w": {"min": 0.01, "max": 0.99}}}
    policy = {"policy": "random", "weights": ["w", "1 - w"]}
    return dispatched(policy, [1, 3], parameters={"rate": 2, "w": 0.5}, optimize=goal)


def policies():
    over = {"policy": ["overflow", "shortest-queue", "round-robin"], "limit": [1, 2, 3, 4, 6]}
    return dispatched(
        {"policy": "$policy", "thresholds": ["limit"]},
        [4, 1],
        parameters={"rate": 1.5, "policy": "overflow", "limit": 1},
        passages=TRIP,
        optimize={"minimize": "passage_quantile(trip, 0.95)", "over": over},
    )


def servers():
    goal = {
        "minimize": "count",
        "over": {"count": {"min": 1, "max": 200, "integer": True}},
        "subject_to": "waiting_quantile(app, jobs, 0.9) <= 0.3",
    }
    return queue({"servers": "count"}, parameters={"rate": 12, "count": 1}, optimize=goal)


def speed():
    goal = {
        "minimize": "speed",
        "over": {"speed": {"min": 0.5, "max": 10}},
        "subject_to": "response_time(jobs) <= 0.5",
    }
    return queue({"service_time": "1 / speed"}, parameters={"rate": 1, "speed": 1}, optimize=goal)


def by_simulation(study, seed=0):
    solver = {"method": "simulation", "seed": seed, "events": 2e6}
    return qsweep.optimize(study | {"solver": solver})


@pytest.mark.parametrize(
    ("make", "seeds"), [(weights, 20), (policies, 20), (servers, 3), (speed, 3)]
)
def test_it_comes_within_two_percent_of_the_exact_optimum(make, seeds):
    study, near, covered = make(), 0, 0
    goal = study["optimize"]
    least = qsweep.optimize(study)["objective"].item()
    for seed in range(seeds):
        found = by_simulation(study, seed)
        chosen = {name: [found[name].item()] for name in goal["over"]}
        true = qsweep.optimize(study | {"optimize": {"minimize": goal["minimize"], "over": chosen}})
        near += abs(true["objective"].item() / least - 1) <= 0.02
        covered += (
            found["objective_lower"] - 1e-9 <= true["objective"] <= found["objective_upper"] + 1e-9
        )
        assert found["proven"] == 0
    assert near >= 0.95 * seeds
    assert covered >= 0.8 * seeds


def test_designs_that_act_alike_are_named_as_rivals(tmp_path):
    study = policies()
    study["optimize"]["over"] = {"policy": ["shortest-queue", "round-robin"], "limit": [1, 2]}
    found = qsweep.optimize(study | {"solver": {"method": "simulation"}}, tmp_path / "best.zarr")
    assert (found["policy"], found["rival_policy"][0]) == ("shortest-queue", "shortest-queue")
    assert found["limit"] + found["rival_limit"][0] == 3
    assert found["rival_objective"][1:].isnull().all()


def test_each_point_has_its_own_optimum_or_says_that_it_has_none():
    study = servers() | {"sweep": grid(rate=[2, 12, 300])}
    found, exact = by_simulation(study), qsweep.optimize(study)
    np.testing.assert_array_equal(found["count"], exact["count"])
    assert (found["status"] > 0).values.tolist() == [False, False, True]


def test_a_limit_that_no_design_meets_is_infeasible():
    study = speed()
    study["optimize"]["subject_to"] = "response_time(jobs) <= 0.05"
    found = by_simulation(study)
    assert found["status"] == qsweep.optimize(study)["status"] != 0
    assert found["slack"] < 0 and found["speed"].isnull()


def test_an_equality_is_refused():
    study = speed()
    study["optimize"]["subject_to"] = "response_time(jobs) == 0.5"
    with pytest.raises(qsweep.StudyError, match=r"optimize\.subject_to"):
        by_simulation(study)


def compared(study):
    return ranked(comparison_of(qsweep.load(study), None), qsweep.sweep)


def test_simulated_policies_rank_as_the_exact_ones_do():
    study = dispatched("random", [3, 2], jobs=4)
    (exact, _), solver = compared(study), {"approximate": True, "confidence": 0.9999}
    found = compared(study | {"solver": solver})[0]
    assert "least-work" in found["policy"] and "least-work" not in exact["policy"]
    for name in ("mean", "p99"):
        assert (abs(found[name] - exact[name]) <= found[f"{name}_margin"]).all()


def test_a_large_fleet_is_compared_against_its_bounds():
    study = dispatched("random", [1, 3], parameters={"rate": 56}, solver={"precision": 0.03})
    for each in study["stations"].values():
        each["copies"] = 20
    table, comparison = compared(study)
    assert comparison.left_out.keys() == {"optimal", "min-system-time"}
    assert table["one_server_bound"] == pytest.approx(1 / (80 - 56))
    assert 1 / 3 < table["fastest_servers_bound"] < table["mean"].min()
    assert table["status"].sel(policy="round-robin") != 0
    assert table["mean_percent_above_best"].min() == 0


def test_the_bound_for_equal_servers_is_one_shared_line():
    study = dispatched("random", [1], parameters={"rate": 40}, solver={"precision": 0.1})
    study["stations"]["s0"]["copies"] = 60
    table = compared(study | {"sweep": grid(rate=[30, 45])})[0]
    shared = qsweep.sweep(queue({"servers": 60}, sweep=grid(rate=[30, 45])))["response_time"]
    np.testing.assert_allclose(table["fastest_servers_bound"], shared[:, 0])
