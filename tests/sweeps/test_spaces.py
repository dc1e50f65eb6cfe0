import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qsweep
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.space import Space
from studies import grid, queue, repairman


def values_of(sweep, name="work", pieces=1):
    (axis,) = Space(qsweep.load(repairman(sweep=sweep))).axes
    cuts = np.linspace(0, axis.size, pieces + 1).astype(int).tolist()
    # Backwards, so that no piece follows on from the one before.
    parts = [axis.values(cuts[i], cuts[i + 1])[name] for i in reversed(range(pieces))]
    return np.concatenate(parts[::-1])


@pytest.mark.parametrize(
    ("axis", "expected"),
    [
        ({"start": 1, "stop": 4}, [1, 2, 3, 4]),
        ({"start": 0.1, "stop": 0.7, "step": 0.2}, [0.1, 0.3, 0.5, 0.7]),
        ({"start": 10, "stop": 1, "step": -4}, [10, 6, 2]),
        ({"start": 0, "stop": 1, "num": 3}, [0, 0.5, 1]),
        ({"start": 1, "stop": 1024, "num": 6, "log": True}, [1, 4, 16, 64, 256, 1024]),
        ({"start": 1, "stop": 1000, "step": 10, "log": True}, [1, 10, 100, 1000]),
        ({"start": 1, "stop": "users"}, [1, 2, 3]),
        ([3, "users / 2", 0.25], [3, 1.5, 0.25]),
    ],
)
def test_grid_axes(axis, expected):
    assert values_of(grid(work=axis)).tolist() == expected


def sample(method, points=256, seed=0, **interval):
    over = {"users": {"min": 1, "max": 4, "integer": True}, "work": {"min": 0, "max": 1} | interval}
    return {"sample": {"method": method, "points": points, "seed": seed, "over": over}}


@pytest.mark.parametrize("method", ["sobol", "latin-hypercube", "uniform"])
def test_samples_depend_on_the_seed_and_not_on_the_chunks(method):
    whole = values_of(sample(method))
    np.testing.assert_array_equal(values_of(sample(method), pieces=7), whole)
    assert not np.isin(values_of(sample(method, seed=1)), whole).any()
    users = values_of(sample(method), "users")
    assert set(users) == {1, 2, 3, 4}
    assert abs(np.corrcoef(users, whole)[0, 1]) < 0.2
    assert np.median(values_of(sample(method, min=1, max=1e4, log=True))) == pytest.approx(
        100, rel=0.6
    )


@pytest.mark.parametrize(("method", "points"), [("sobol", 256), ("latin-hypercube", 300)])
def test_each_stratum_gets_one_point(method, points):
    strata = np.floor(values_of(sample(method, points)) * points)
    assert sorted(strata) == list(range(points))


def repairman_response(users, work):
    queue_length = 0
    for jobs in range(1, users + 1):
        response = work * (1 + queue_length)
        queue_length = jobs * response / (2 + response)
    return response


@pytest.mark.parametrize("chunk_bytes", [1, 3000, 1e7])
def test_every_point_lands_in_its_place(chunk_bytes):
    study = repairman(
        parameters={"users": 1, "a": 1, "b": 1, "work": "a + b"},
        sweep=grid(a=[0.3, 0.1, 0.2], users=[9, 1, 4, 2, 30], b=[0, 0.01, 0.02, 0.03]),
    )
    result = qsweep.sweep(study, chunk_bytes=chunk_bytes)
    assert result["throughput"].dims == ("a", "users", "b", "station", "job_class")
    expected = xr.apply_ufunc(
        repairman_response, result["users"], result["a"] + result["b"], vectorize=True
    )
    assert abs(result["response_time"] / expected - 1).max(skipna=False) < 1e-13


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_table_beside_the_study_times_a_grid(tmp_path, suffix):
    table = pd.DataFrame({"work": [0.5, None, 2]}, index=[4, 2, 9])
    path = tmp_path / f"points.{suffix}"
    table.to_parquet(path) if suffix == "parquet" else table.to_csv(path, index=False)
    study = repairman(sweep={"table": path.name, "grid": {"users": [1, 2]}})
    (tmp_path / "study.json").write_text(json.dumps(study))
    result = qsweep.sweep(tmp_path / "study.json")
    assert result["status"].dims == ("point", "users")
    np.testing.assert_allclose(result["response_time"][..., 0], [[0.5, 0.6], [np.nan] * 2, [2, 3]])
    np.testing.assert_array_equal(result["work"], [0.5, np.nan, 2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("wrok\n1\n", "did you mean 'work'"),
        ("work\n1\nfast\n", "row 3, column 'work': 'fast' is not a number"),
        ("work\n", "has no rows"),
        ("work,work\n1,2\n", "two columns"),
        ("work,users\n1,2,3\n", "row 2, column 3: this cell has no header"),
    ],
)
def test_a_bad_table(tmp_path, content, message):
    (tmp_path / "points.csv").write_text(content)
    with pytest.raises(qsweep.StudyError, match=message):
        qsweep.sweep(repairman(sweep={"table": tmp_path / "points.csv"}))


def test_a_text_parameter_is_an_axis():
    study = queue(
        {"discipline": "$kind"},
        parameters={"rate": 0.5, "kind": "lcfs-pr"},
        sweep=grid(rate=[0.5, 2], kind=["delay", "ps"]),
    )
    result = qsweep.sweep(study)
    np.testing.assert_allclose(result["response_time"][..., 0], [[1, 2], [1, np.nan]])
    assert result["status"].sel(kind="ps", rate=2) == 1
    assert qsweep.solve(study, kind="delay")["response_time"] == 1


def test_only_the_metrics_asked_for():
    assert list(qsweep.solve(queue(report={"metrics": ["utilization"]}))) == [
        "utilization",
        "status",
    ]


def test_chunks_keep_to_the_budget_and_start_at_once():
    axis = {"start": 1, "stop": 100_000}
    plan = Plan(qsweep.load(repairman(sweep=grid(users=axis, work=axis))), chunk_bytes=1e6)
    assert plan.space.size == 10**10
    assert 1e5 < next(plan.chunks()).size * plan.point_bytes <= 1e6


@pytest.mark.parametrize("out", [None, "result.zarr", "result.csv"])
def test_a_grid_too_large_for_the_machine_is_refused(tmp_path, out):
    axis = {"start": 1, "stop": 10**7}
    with pytest.raises(qsweep.StudyError, match=r"100,000,000,000,000 points need .* PB"):
        qsweep.sweep(repairman(sweep=grid(users=axis, work=axis)), out and tmp_path / out)
    assert not list(tmp_path.iterdir())
