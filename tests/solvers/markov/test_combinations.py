"""Distributions that hold for any mix of features, on seeded random closed networks."""

import numpy as np
import pytest

import qsweep
from random_networks import random_mix


@pytest.mark.parametrize("seed", range(24))
def test_jobs_and_work_are_conserved(seed):
    study = random_mix(seed)
    result = qsweep.solve(study)
    assert result["status"] == 0
    completed, flows = result["system_throughput"].values, result["throughput"].values
    np.testing.assert_allclose(
        completed * (result["response_time"] + result["residence_time"][0]), [2, 1]
    )
    np.testing.assert_allclose(flows[1] + flows[2], completed * [1, 2 if "forks" in study else 1])
    for index, name in enumerate("ab", 1):
        station = study["stations"][name]
        # A job that moves to another queue starts its service again.
        if "transfers" not in study:
            work = flows[index] * list(station["service_time"].values()) / station["servers"]
            np.testing.assert_allclose(result["utilization"][index], work, atol=1e-13)
        if "failure_rate" in station:
            up, busy = result["availability"][index], result["utilization"][index].sum()
            np.testing.assert_allclose(1 - up, 0.3 * (up if station["fails_idle"] else busy))
