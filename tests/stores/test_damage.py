"""Stores that were damaged, and file systems that fail."""

import errno
import fcntl
import json
import os
import shutil
import warnings

import pytest
import xarray as xr
from test_resuming import SMALL, STUDY, solved, stop_after  # noqa: F401
from typer.testing import CliRunner

import qsweep
from qsweep.cli import app
from qsweep.stores.files import open_result
from qsweep.sweeps import plan as plans
from qsweep.sweeps.receipts import VERSION
from studies import grid, repairman


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


HARMS = {
    "deleted": lambda path: path.unlink(),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-5]),
    "emptied": lambda path: path.write_bytes(b""),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "flipped": flip,
}


def a_chunk(store, name):
    return min(each for each in (store / name / "c").rglob("*") if each.is_file())


@pytest.mark.filterwarnings("ignore:.*solved again")
@pytest.mark.parametrize("name", ["response_time", "status", "work", "users", "station"])
@pytest.mark.parametrize("harm", HARMS)
def test_damage_is_never_read_and_only_that_is_solved_again(tmp_path, solved, harm, name):  # noqa: F811
    out = tmp_path / "a.zarr"
    whole = qsweep.sweep(STUDY, out, **SMALL).load()
    HARMS[harm](a_chunk(out, name))
    with pytest.raises(qsweep.StudyError, match="damaged or gone"):
        open_result(out).load()
    solved.clear()
    xr.testing.assert_identical(qsweep.sweep(STUDY, out, **SMALL).load(), whole)
    assert len(solved) == (name not in ("users", "station"))
    xr.testing.assert_identical(xr.open_zarr(out, chunks=None).load(), whole)


@pytest.mark.parametrize("lost", ["utilization", "status", "parts"])
def test_a_store_that_lost_a_whole_folder_is_made_good(tmp_path, lost):
    out = tmp_path / "a.zarr"
    whole = qsweep.sweep(STUDY, out, **SMALL).load()
    shutil.rmtree(out / lost)
    flip(a_chunk(out, "response_time"))
    with warnings.catch_warnings(action="ignore"):
        xr.testing.assert_identical(qsweep.sweep(STUDY, out, **SMALL).load(), whole)


def test_a_receipt_whose_data_was_lost_does_not_count(tmp_path):
    out = tmp_path / "a.zarr"
    stop_after(2, KeyboardInterrupt(), STUDY, out)
    with warnings.catch_warnings(action="error"):
        assert (open_result(out)["status"] == 5).any()
        xr.open_zarr(out, consolidated=False, chunks=None)
    a_chunk(out, "throughput").unlink()
    with pytest.raises(qsweep.StudyError, match="damaged or gone"):
        open_result(out).load()
    with pytest.warns(UserWarning, match="1 damaged"):
        xr.testing.assert_identical(qsweep.sweep(STUDY, out).load(), qsweep.sweep(STUDY, **SMALL))


def test_data_is_flushed_before_its_receipt(tmp_path, monkeypatch):
    out, flushed = tmp_path / "a.zarr", {}

    def fsync(descriptor):
        flushed[os.fstat(descriptor).st_ino] = len(list(out.glob("progress/*.receipt")))

    monkeypatch.setattr(os, "fsync", fsync)
    found = qsweep.sweep(repairman(sweep=grid(work=[1, 2])), out)
    assert [flushed[a_chunk(out, name).stat().st_ino] for name in found] == [0] * len(found)


def test_each_part_names_its_version_and_method(tmp_path, monkeypatch):
    out = tmp_path / "a.zarr"
    with monkeypatch.context() as patch:
        patch.setattr("qsweep.sweeps.receipts.VERSION", "0.0.1")
        stop_after(2, KeyboardInterrupt(), STUDY, out)
    with pytest.warns(UserWarning, match="0.0.1 began it"):
        assert qsweep.sweep(STUDY, out).attrs["earlier_versions"] == "0.0.1"
    parts = json.loads((out / "parts/receipts.json").read_text()).values()
    assert {(*each[2], *each[5]) for each in parts} == {("mva", "0.0.1"), ("mva", VERSION)}


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_will_do(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(fcntl, "flock", flock)
    assert qsweep.sweep(repairman(), tmp_path / "a.zarr")["status"] == 0


def test_a_full_disk_ends_in_one_line_and_resumes(tmp_path, monkeypatch):
    def fsync(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "study.json").write_text(json.dumps(STUDY))
    command = ["run", f"{tmp_path}/study.json", "-o", f"{tmp_path}/a.zarr", "-q"]
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        found = CliRunner().invoke(app, command)
    assert found.exit_code == 1 and "No space left" in found.output
    assert CliRunner().invoke(app, command).exit_code == 0
    xr.testing.assert_allclose(open_result(tmp_path / "a.zarr"), qsweep.sweep(STUDY))


def test_best_and_plot_open_a_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = f"memory://{tmp_path.name}/a.zarr"
    qsweep.sweep(repairman(sweep=grid(work=[1, 2])), url)
    assert qsweep.best(url, maximize="work")["work"] == 2
    assert CliRunner().invoke(app, ["best", url, "--maximize", "work"]).exit_code == 0
    assert CliRunner().invoke(app, ["plot", url]).exit_code == 0
    assert (tmp_path / "a.png").exists()


@pytest.mark.parametrize("queues", [1, 8, 40])
def test_a_billion_points_make_under_50000_files(queues):
    demands = {f"q{at}": "a" if at else "b" for at in range(queues)}
    axes = {name: {"start": 1, "stop": 2, "num": 1000} for name in "abc"}
    study = {
        "parameters": dict.fromkeys("abc", 1),
        "stations": {name: {} for name in demands},
        "classes": {"jobs": {"population": 100, "demands": demands}},
        "sweep": grid(**axes),
    }
    plan = plans.Plan(qsweep.load(study))
    assert plan.chunk_count * (len(plan.solver.variables) + 2) < 50_000


def test_wide_chunks_hold_the_same_numbers(tmp_path, monkeypatch):
    narrow = qsweep.sweep(STUDY, **SMALL)
    monkeypatch.setattr(plans, "MOST_FILES", 25)
    monkeypatch.setattr(plans, "CHUNK_BYTES", SMALL["chunk_bytes"])
    xr.testing.assert_identical(qsweep.sweep(STUDY, tmp_path / "a.zarr", **SMALL).load(), narrow)
    assert len(json.loads((tmp_path / "a.zarr/parts/receipts.json").read_text())) <= 2
