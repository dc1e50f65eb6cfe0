import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qsweep
from qsweep.stores.files import open_result
from qsweep.sweeps.study_solver import StudySolver
from studies import grid, queue, repairman

SUFFIXES = ["zarr", "nc", "parquet", "csv"]
STUDIES = {
    "grid": repairman(sweep=grid(work=[0.5, -1, 2], users=[3, 1, 2, 7])),
    "sample and text": queue(
        {"discipline": "$kind"},
        parameters={"rate": 0.5, "kind": "ps"},
        sweep={"sample": {"points": 9, "over": {"rate": {"min": 0, "max": 2}}}}
        | grid(kind=["ps", "delay"]),
    ),
    "one point": repairman(),
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("name", STUDIES)
def test_what_is_stored_is_what_was_solved(tmp_path, name, suffix):
    in_memory = qsweep.sweep(STUDIES[name], chunk_bytes=3000)
    path = tmp_path / "new folder" / f"result.{suffix}"
    xr.testing.assert_equal(qsweep.sweep(STUDIES[name], path, chunk_bytes=3000), in_memory)
    stored = open_result(path)
    xr.testing.assert_equal(stored, in_memory)
    assert suffix == "csv" or stored.attrs == in_memory.attrs
    assert list(path.parent.iterdir()) == [path]


def test_results_open_without_qsweep(tmp_path):
    result = qsweep.sweep(STUDIES["grid"], tmp_path / "a.zarr")
    assert xr.open_zarr(tmp_path / "a.zarr")["status"].dtype == np.int8
    qsweep.sweep(STUDIES["grid"], tmp_path / "a.csv")
    rows = pd.read_csv(tmp_path / "a.csv").set_index(["work", "users"])
    expected = result["utilization"].sel(work=2, users=7, station="cpu").item()
    assert rows.loc[(2, 7), "utilization(cpu:jobs)"] == pytest.approx(expected, rel=1e-15)


def test_a_result_records_how_to_make_it_again():
    result = qsweep.sweep(STUDIES["grid"])
    assert (result.attrs["method"], result.attrs["exact"]) == ("mva", 1)
    assert result.attrs["format_version"] == 1
    xr.testing.assert_identical(qsweep.sweep(json.loads(result.attrs["study"])), result)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_output_is_replaced_only_when_asked_and_only_by_a_whole_one(
    tmp_path, suffix, monkeypatch
):
    path = tmp_path / f"result.{suffix}"
    first = qsweep.sweep(repairman(), path).load()
    with pytest.raises(qsweep.StudyError, match="the output exists"):
        qsweep.sweep(STUDIES["grid"], path)

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(StudySolver, "solve", interrupted)
        qsweep.sweep(STUDIES["grid"], path, overwrite=True, chunk_bytes=3000)
    with open_result(path) as kept:
        xr.testing.assert_equal(kept, first)

    qsweep.sweep(STUDIES["grid"], path, overwrite=True)
    assert open_result(path)["status"].shape == (3, 4)
    assert list(tmp_path.iterdir()) == [path]


def test_a_folder_of_other_things_is_never_replaced(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "notes").write_text("keep")
    with pytest.raises(qsweep.StudyError, match="not a Zarr store"):
        qsweep.sweep(repairman(), tmp_path / "mine.zarr", overwrite=True)
    assert (tmp_path / "mine.zarr" / "notes").read_text() == "keep"


def test_an_output_that_appears_meanwhile_costs_neither(tmp_path, monkeypatch):
    path, solve = tmp_path / "result.csv", StudySolver.solve
    monkeypatch.setattr(
        StudySolver, "solve", lambda *args: path.write_text("theirs") and solve(*args)
    )
    with pytest.raises(qsweep.StudyError, match="appeared during the run"):
        qsweep.sweep(repairman(), path)
    (ours,) = set(tmp_path.iterdir()) - {path}
    assert (path.read_text(), open_result(ours)["status"]) == ("theirs", 0)


def test_paths_that_cannot_work_are_refused_before_solving(tmp_path):
    with pytest.raises(qsweep.StudyError, match=r"ends in \.zarr"):
        qsweep.sweep(repairman(), tmp_path / "result.xlsx")
    (tmp_path / "file").touch()
    with pytest.raises(qsweep.StudyError, match="cannot write in"):
        qsweep.sweep(repairman(), tmp_path / "file" / "result.nc")
