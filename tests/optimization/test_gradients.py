"""The derivatives of every solver against finite differences, and the study as a JAX function."""

import numpy as np
import pytest

import qsweep
from families import LINEAR, balanced, central, stream, two_classes
from studies import grid, queue, repairman

TRIP = {
    "passages": {"trip": {"start": ["source", "*"], "end": ["*", "sink"]}},
    "report": {"times": [0.5, 4], "quantiles": [0.99], "laplace": [1]},
}
LAWS = {"metrics": ["queue_length", "queue_distribution", "joint_busy", "throughput"], "jobs": 4}


def overlapping():
    study = central(forks={"both": {"branches": ["cpu", "lb"]}}, solver={"method": "overlap"})
    study["classes"]["jobs"]["routing"] |= {"cpu": {"lb": "x", "both": "1 - x"}, "both": {"cpu": 1}}
    return study


STUDIES = {
    "mva": central(),
    "classes": two_classes(),
    "pools": central({"servers": 2}),
    "convolution": central({"speed": "n ** y"}),
    "open": stream({"servers": 2, "copies": 2}, report=LAWS),
    "throttled": stream(job_class={"arrival_rate": "x / (1 + n)"}),
    "nested": central({"capacity": 2}, {"accept": "x ** n"}, LINEAR, report=LAWS),
    "submodel": dict(qsweep.aggregate(central(policy=LINEAR, parameters={"x": 1, "y": 1}), "ab")),
    "markov": central({"distribution": {"scv": "1 + x"}}, {"failure_rate": "y", "repair_rate": 1}),
    "iterative": central(solver={"method": "markov-iterative", "tolerance": 1e-11}),
    "policy line": balanced("min-system-time"),
    "linearizer": two_classes() | {"solver": {"method": "linearizer", "tolerance": 1e-13}},
    "schweitzer": central({"servers": 2}, solver={"method": "schweitzer", "tolerance": 1e-13}),
    "bounds": central(solver={"method": "balanced-job-bounds"}),
    "overlap": overlapping(),
    "optimal": balanced("optimal"),
    "passage": stream({"discipline": "ps"}, **TRIP),
    "stiff passage": central(
        {"service_time": "1e-7 * y"},
        passages={"trip": {"start": ["*", "lb"], "end": ["*", "lb"]}},
        report=TRIP["report"],
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_sensitivities_match_differences(name):
    at, step = {"x": 0.45, "y": 0.7}, 1e-5
    study = STUDIES[name] | {"parameters": at}
    report = dict(study.get("report", {})) | {"sensitivities": list(at)}
    found = qsweep.solve(study | {"report": report})
    metrics = [each.removesuffix("_elasticity") for each in found if each.endswith("_elasticity")]
    assert found["status"] == 0
    assert len(metrics) >= 4
    for parameter, value in at.items():
        above, below = (qsweep.solve(study, **{parameter: value + each}) for each in (step, -step))
        for metric in metrics:
            expected = (above[metric] - below[metric]) / (2 * step)
            own = found[f"{metric}_sensitivity"].sel(parameter=parameter)
            np.testing.assert_allclose(own, expected, rtol=1e-5, atol=1e-7, err_msg=metric)


def test_elasticities_across_a_sweep():
    report = {"metrics": ["response_time"], "sensitivities": ["rate"]}
    found = qsweep.sweep(queue(report=report, sweep=grid(rate=[0.2, 0.8, 2])))
    np.testing.assert_allclose(found["response_time_elasticity"].squeeze(), [0.25, 4, np.nan])
    with pytest.raises(qsweep.StudyError, match="is a whole number"):
        qsweep.solve(repairman(report={"sensitivities": ["users"]}))


def test_a_probability_of_zero_has_its_derivative():
    study = central(solver={"method": "markov"}, parameters={"x": 0, "y": 1})
    found = qsweep.solve(study | {"report": {"sensitivities": ["x"]}})
    np.testing.assert_allclose(found["throughput_sensitivity"][1:].squeeze(), [0.5, 0.5])
