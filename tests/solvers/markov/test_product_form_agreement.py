"""The Markov engine and the product-form solvers share no arithmetic, so each checks the other."""

import copy

import numpy as np
import pytest

import qsweep
from oracles.full_chain import solve_chain
from random_networks import random_network
from studies import dispatched, grid, repairman

NETWORKS = [
    random_network(3, {"x": 5}, pools=False),
    random_network(1, {"x": 6}),
    random_network(4, {"x": 6}),
    random_network(2, {"x": 2, "y": 1, "z": 2}, pools=False),
    random_network(7, {"x": 2, "y": 3}),
    random_network(13, {"x": 3, "y": 2}),
    random_network(5, {"x": 2, "y": 1}, switching=True),
    random_network(9, {"x": {"arrival_rate": 0.02}}),
    random_network(0, {"x": {"arrival_rate": 0.9, "limit": 6}}),
    random_network(
        12, {"x": {"arrival_rate": "1 + n", "limit": 2}, "y": 1, "z": {"arrival_rate": "2 - n"}}
    ),
]


def assert_methods_agree(study):
    expected = qsweep.sweep(study)
    found = qsweep.sweep(study | {"solver": {"method": "markov"}})
    assert (found.attrs["method"], expected.attrs["method"] != "markov") == ("markov", True)
    for name in expected.drop_vars("error_estimate", errors="ignore"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-8, err_msg=name)
    assert not found["status"].any()


@pytest.mark.parametrize("study", NETWORKS)
def test_random_networks(study):
    assert_methods_agree(study)


@pytest.mark.parametrize("seed", range(8))
def test_the_shape_does_not_matter_at_symmetric_stations(seed):
    study = random_network(seed, {"x": 2, "y": 1}, switching=seed % 2)
    expected = solve_chain(study)
    shaped = copy.deepcopy(study) | {"solver": {"method": "markov"}}
    shaped["stations"]["a"]["discipline"] = ["fcfs", "random", "lcfs-pr"][seed % 3]
    shaped["stations"]["b"]["distribution"] = {"type": "erlang", "phases": 2}
    shaped["stations"]["c"]["distribution"] = {"scv": 3}
    found = qsweep.solve(shaped)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9)


def test_visits_and_demands_get_a_routing():
    study = repairman(sweep=grid(work=[0.2, 1]))
    study["stations"]["disk"] = {}
    study["classes"]["jobs"] |= {"visits": None, "demands": {"think": 1, "cpu": 3, "disk": 0.4}}
    assert_methods_agree(study)


@pytest.mark.parametrize("policy", ["proportional", {"policy": "random", "weights": ["rate", 2]}])
def test_a_dispatcher_that_does_not_look_keeps_the_product_form(policy):
    assert_methods_agree(dispatched(policy, [3, 1], jobs=4, sweep=grid(rate=[0.5, 2])))


def test_an_order_that_is_kept_for_ever_matters_only_with_unequal_means():
    cycle = {"a": {"b": 1}, "b": {"a": 1}}
    study = {
        "parameters": {"slow": 1},
        "stations": {"a": {"service_time": {"x": 1, "y": "slow"}}, "b": {"service_time": 2}},
        "classes": {name: {"population": 2, "routing": cycle} for name in "xy"},
        "sweep": grid(slow=[1, 5]),
    }
    result = qsweep.sweep(study)
    assert result["status"].values.tolist() == [0, 2]
    assert "several closed classes" in result.attrs["failures"]
    np.testing.assert_allclose(result["system_throughput"][0], 0.5 * (15 / 31))
