import numpy as np
import pytest

import qsweep
from oracles.full_chain import solve_chain
from random_networks import random_network

LIGHT = {"arrival_rate": 0.02}
NETWORKS = {
    "one class": random_network(3, {"x": 5}, pools=False),
    "one class, pools": random_network(1, {"x": 6}),
    "one class, copies of a pool": random_network(4, {"x": 6}),
    "three classes": random_network(2, {"x": 2, "y": 1, "z": 2}, pools=False),
    "two classes, listed speeds": random_network(7, {"x": 2, "y": 3}),
    "two classes, speed and servers": random_network(13, {"x": 3, "y": 2}),
    "closed switching": random_network(5, {"x": 2, "y": 1}, switching=True),
    "open": random_network(9, {"x": LIGHT}),
    "mixed": random_network(1, {"x": 2, "y": LIGHT}, pools=False),
    "mixed, pools": random_network(6, {"x": 2, "y": LIGHT}),
    "mixed, listed speeds": random_network(2, {"x": 2, "y": LIGHT}),
    "mixed, speed without end": random_network(8, {"x": 2, "y": LIGHT}),
    "limit": random_network(0, {"x": {"arrival_rate": 0.9, "limit": 6}}),
    "discouraged": random_network(1, {"x": {"arrival_rate": "0.3 / (1 + n * n)"}}, pools=False),
    "two limits and a closed class": random_network(
        12,
        {"x": {"arrival_rate": "1 + n", "limit": 2}, "y": 1, "z": {"arrival_rate": "2 - n"}},
    ),
    "limit and a stream": random_network(5, {"x": {"arrival_rate": 1, "limit": 2}, "y": LIGHT}),
    "limit with switching": random_network(
        4, {"x": {"arrival_rate": 0.5, "limit": 3}, "y": {"arrival_rate": 0}}, False, True
    ),
}
ALSO_BY_CONVOLUTION = ["one class", "one class, copies of a pool", "three classes", "mixed"]


@pytest.mark.parametrize(
    ("name", "method"),
    [(name, "auto") for name in NETWORKS] + [(name, "convolution") for name in ALSO_BY_CONVOLUTION],
)
def test_means_are_those_of_the_chain(name, method):
    study = NETWORKS[name]
    result = qsweep.solve(study | {"solver": {"method": method}})
    assert result["status"] == 0
    assert method in ("auto", result.attrs["method"])
    has_stream = any(each.get("arrival_rate") == 0.02 for each in study["classes"].values())
    for metric, expected in solve_chain(study, cut=8).items():
        # With a stream, it is the chain that is cut short.
        np.testing.assert_allclose(result[metric], expected, rtol=2e-6 if has_stream else 1e-9)
