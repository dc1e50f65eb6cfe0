"""Large and badly scaled models, against 60-digit arithmetic."""

import functools

import numpy as np
import pytest

import qsweep
from oracles.precise import solve_precisely

# Demands, servers, think time, population.
MODELS = {
    "where textbook MVA turns negative": ((1, 0.4, 0.05), (16, 8, 1), 1, 100),
    "256 servers and 20,000 jobs": ((2.0, 0.0078), (256, 1), 155, 20_000),
    "two large pools in balance": ((256, 128, 0.99), (256, 128, 1), 0, 700),
    "21 orders of magnitude": ((1e9, 1e-12, 3e5), (40, 4, 1), 1e-3, 500),
    "all tiny": ((1e-12, 3e-12, 2e-12), (1, 3, 2), 1e-9, 2000),
    "single servers and 20,000 jobs": ((1e9, 0.9999e9, 1e-12), (1, 1, 1), 0, 20_000),
}
precise = functools.cache(solve_precisely)


def study_of(demands, servers, think, population, method):
    """Padded to three stations, with every number a parameter, so that few programs compile."""
    demands, servers = (*demands, 0)[:3], (*servers, 1)[:3]
    pools = max(servers) > 1
    return {
        "parameters": {f"d{i}": each for i, each in enumerate(demands)}
        | {f"c{i}": each for i, each in enumerate(servers)}
        | {"z": think},
        "stations": {f"s{i}": {"servers": f"c{i}" if pools else 1} for i in range(3)}
        | {"think": {"discipline": "delay"}},
        "classes": {
            "jobs": {
                "population": population,
                "demands": {f"s{i}": f"d{i}" for i in range(3)} | {"think": "z"},
            }
        },
        "solver": {"method": method},
    }


@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in MODELS for method in ("mva", "convolution")]
)
def test_eleven_digits(name, method):
    throughput, queues = precise(*MODELS[name])
    result = qsweep.solve(study_of(*MODELS[name], method)).squeeze("job_class")
    np.testing.assert_allclose(result["system_throughput"], throughput, rtol=1e-11)
    np.testing.assert_allclose(result["queue_length"][: len(queues)], queues, rtol=1e-11)


def test_auto_convolves_past_the_servers_that_mva_can_hold():
    model = (1500.0, 0.3), (2000, 1), 10, 2100
    throughput, queues = precise(*model)
    result = qsweep.solve(study_of(*model, "auto")).squeeze("job_class")
    assert result.attrs["method"] == "convolution"
    np.testing.assert_allclose(result["system_throughput"], throughput, rtol=1e-11)
    np.testing.assert_allclose(result["queue_length"][:2], queues, rtol=1e-11)
    with pytest.raises(qsweep.StudyError, match="600 servers"):
        qsweep.solve(study_of(*model, "mva"))


def test_two_alike_classes_add_up_to_one():
    demands = {"pool": 3e8, "disk": 1e-12, "think": 1e8}
    result = qsweep.solve(
        {
            "stations": {"pool": {"servers": 256}, "disk": {}, "think": {"discipline": "delay"}},
            "classes": {
                "many": {"population": 400, "demands": demands},
                "few": {"population": 9, "demands": demands},
            },
        }
    ).sum("job_class")
    throughput, queues = precise((3e8, 1e-12), (256, 1), 1e8, 409)
    np.testing.assert_allclose(result["system_throughput"], throughput, rtol=1e-11)
    np.testing.assert_allclose(result["queue_length"][:2], queues, rtol=1e-11)
