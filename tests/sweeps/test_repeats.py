"""`solve` in a loop keeps its solver, and gives what a first call gives."""

import pytest
import xarray as xr

import qsweep
from qsweep import api
from qsweep.sweeps.repeats import REPEATS
from studies import dispatched, queue, repairman

STAY = {"passages": {"stay": {"start": ["source", "*"], "end": ["*", "sink"]}}}


def afresh(study, **values):
    REPEATS.clear()
    return qsweep.solve(study, **values)


@pytest.mark.parametrize(
    ("study", "name", "values"),
    [
        (repairman(), "users", [3, 40, 0, -1, 2.5, "2 * 4"]),
        (queue({"servers": 2}, report={"times": [1]}, **STAY), "rate", [1, 0.5, 3, 1.5]),
        (queue(**STAY), "rate", [0.1, 0.9]),
        (repairman(report={"metrics": ["queue_distribution"]}), "users", [2, 5]),
        (dispatched("max-ratio", [2, "x"], 3, parameters={"x": 1, "rate": 1}), "x", [1, 3]),
        (
            queue(
                {"distribution": {"scv": 2}},
                parameters={"rate": 0.5, "x": 1e-8},
                solver={"tolerance": "x"},
            ),
            "x",
            [1e-8, 1e-4],
        ),
    ],
)
def test_a_later_call_gives_what_a_first_one_gives(study, name, values):
    found = [qsweep.solve(study, **{name: each}) for each in values]
    for value, each in zip(values, found, strict=True):
        expected = afresh(study, **{name: value})
        xr.testing.assert_allclose(each, expected, rtol=1e-12)
        assert each.attrs == expected.attrs


def test_a_later_call_plans_nothing_and_shares_nothing(monkeypatch):
    study = repairman()
    first = qsweep.solve(study)
    expected = first.copy(deep=True)
    monkeypatch.setattr(api, "plan_for", None)
    for each in (first, qsweep.solve(study)):
        each["throughput"].values[:] = 0
        each.attrs["method"] = each["throughput"].attrs["long_name"] = "changed"
    xr.testing.assert_identical(qsweep.solve(study), expected)


def test_a_changed_study_is_not_mistaken_for_the_last():
    study = repairman()
    first = qsweep.solve(study)
    study["stations"]["think"]["service_time"] = 20
    assert qsweep.solve(study)["system_throughput"] < first["system_throughput"]
    with pytest.raises(qsweep.StudyError, match="did you mean 'users'"):
        qsweep.solve(study, user=3)
    with pytest.raises(qsweep.StudyError, match="users"):
        qsweep.solve(study, users=None)
