"""Studies and answers from measurements."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qsweep

DEMANDS = {"cpu": 0.9, "a": 0.6, "b": 0.3}
LAWS = ["queue_length", "utilization", "queue_distribution", "queue_at_least", "joint_busy"]


@pytest.fixture(scope="module")
def truth():
    study = qsweep.from_measurements({"usage": DEMANDS}, range(1, 6))
    metrics = [*LAWS, "system_throughput", "response_time"]
    return qsweep.sweep(dict(study) | {"report": {"metrics": metrics}})


def test_every_kind_of_measurement_gives_the_same_demands(truth):
    log = {"job": ["x", "y"]} | {name: [each - 0.2, each + 0.2] for name, each in DEMANDS.items()}
    busy = {"station": list(DEMANDS), "busy_time": [50 * each for each in DEMANDS.values()]}
    used = {"utilization": {name: each / 2 for name, each in DEMANDS.items()}}
    for study in (
        qsweep.from_measurements(pd.DataFrame(log), 5),
        qsweep.from_measurements(busy, 5, completions=50),
        qsweep.from_measurements(used, 5, completions=50, interval=100),
    ):
        assert study.classes["jobs"].demands == pytest.approx(DEMANDS)
        assert not study.relative_times


def test_without_a_time_scale_there_are_only_probabilities_and_lengths(truth):
    study = qsweep.from_measurements(
        {"busy_time": {n: 77 * each for n, each in DEMANDS.items()}}, 5
    )
    found = qsweep.solve(study)
    assert set(found) == {*LAWS, "status"}
    assert "number of jobs completed" in found.attrs["note"]
    xr.testing.assert_allclose(found[LAWS], truth[LAWS].sel(population=5, drop=True))
    with pytest.raises(qsweep.StudyError, match="throughputs and times need"):
        qsweep.solve(dict(study) | {"report": {"metrics": ["throughput"]}})


def test_utilizations_at_each_population_need_no_model(truth):
    table = truth["utilization"].squeeze(drop=True).to_pandas().reset_index()
    xr.testing.assert_allclose(qsweep.from_utilizations(table[::-1])[LAWS], truth[LAWS])


def test_an_average_over_populations_obeys_littles_law(truth):
    found = qsweep.average(truth, {2: 1, 5: 3})
    np.testing.assert_allclose(found["queue_length"].sum(), 4.25)
    np.testing.assert_allclose(found["response_time"] * found["system_throughput"], 4.25)
    with pytest.raises(qsweep.StudyError, match="no population of 9"):
        qsweep.average(truth, {9: 1})


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"utilization": {"cpu": 85}}, "row 1, column 'utilization': .*percentage with %"),
        ({"station": ["a", "a"], "usage": [1, 2]}, "two rows"),
        ({"station": ["a"], "usage": [1], "server": [1]}, "did you mean 'servers'"),
        ({"station": ["a"], "load": [1]}, "exactly one of the columns"),
        ({"cpu": [1, "x"]}, "row 2, column 'cpu': 'x' is not a number"),
        ("missing.csv", "cannot read the file"),
    ],
)
def test_bad_tables(table, message):
    with pytest.raises(qsweep.StudyError, match=message):
        qsweep.from_measurements(table, 3)
