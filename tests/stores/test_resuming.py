"""A Zarr sweep that is stopped in any way goes on where it was."""

import errno
import itertools
import json
import signal
import subprocess
import sys

import jax
import pytest
import xarray as xr

import qsweep
from qsweep.stores import zarr_writer
from qsweep.stores.files import open_result
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.study_solver import StudySolver
from studies import grid, repairman, until

SAMPLE = {"sample": {"points": 40, "over": {"work": {"min": -0.1, "max": 2}}}}
STUDY = repairman(sweep=SAMPLE | grid(users=[1, 5, 30]))
SMALL = {"chunk_bytes": 5000}
PENDING = 5


@pytest.fixture
def solved(monkeypatch):
    """The number of points of each chunk that is solved."""
    sizes, solve = [], StudySolver.solve

    def counting(self, points):
        sizes.append(points.shape[0] * points.shape[1])
        return solve(self, points)

    monkeypatch.setattr(StudySolver, "solve", counting)
    return sizes


def stop_after(chunks, error, study, out, **options):
    """The next chunk gets its arrays but no receipt."""
    count, write = itertools.count(), zarr_writer.write_chunk

    def failing(*arguments):
        if (number := next(count)) <= chunks:
            write(*arguments)
        if number >= chunks:
            raise error

    with pytest.MonkeyPatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(zarr_writer, "write_chunk", failing)
        qsweep.sweep(study, out, **SMALL, **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "disk full")])
def test_only_unfinished_chunks_are_solved_again(tmp_path, solved, error):
    out, whole = tmp_path / "a.zarr", qsweep.sweep(STUDY, **SMALL)
    chunks = len(solved)
    stop_after(2, error, STUDY, out)
    partial = xr.open_zarr(out, consolidated=False, chunks=None)
    is_pending = partial["status"] == PENDING
    assert 0 < is_pending.sum() < is_pending.size
    assert partial["response_time"].where(is_pending).isnull().all()

    solved.clear()
    # The store keeps its own chunks, whatever the budget is now.
    xr.testing.assert_identical(qsweep.sweep(STUDY, out).load(), whole)
    assert len(solved) == chunks - 2

    solved.clear()
    xr.testing.assert_identical(qsweep.sweep(STUDY, out).load(), whole)
    assert not solved


def test_a_receipt_that_was_cut_short_does_not_count(tmp_path):
    stop_after(2, KeyboardInterrupt(), STUDY, tmp_path / "a.zarr")
    receipt = next(tmp_path.rglob("*.receipt"))
    receipt.write_bytes(receipt.read_bytes()[:-3])
    result = qsweep.sweep(STUDY, tmp_path / "a.zarr").load()
    xr.testing.assert_identical(result, qsweep.sweep(STUDY, **SMALL))


def test_the_store_of_another_study_is_left_untouched(tmp_path):
    stop_after(1, KeyboardInterrupt(), STUDY, tmp_path / "a.zarr")
    before = contents(tmp_path)
    with pytest.raises(qsweep.StudyError, match="different study"):
        qsweep.sweep(STUDY | {"parameters": {"users": 3, "work": 0.6}}, tmp_path / "a.zarr")
    assert contents(tmp_path) == before


def test_a_changed_table_of_points_is_another_study(tmp_path):
    table = tmp_path / "points.csv"
    study = repairman(sweep={"table": str(table)})
    table.write_text("work\n1\n2\n")
    qsweep.sweep(study, tmp_path / "a.zarr")
    table.write_text("work\n1\n3\n")
    with pytest.raises(qsweep.StudyError, match="different study"):
        qsweep.sweep(study, tmp_path / "a.zarr")


def test_a_replacement_resumes_too(tmp_path, solved):
    out = tmp_path / "a.zarr"
    qsweep.sweep(repairman(), out)
    stop_after(2, KeyboardInterrupt(), STUDY, out, overwrite=True)
    assert open_result(out)["status"].shape == ()
    solved.clear()
    result = qsweep.sweep(STUDY, out, overwrite=True)
    assert 0 < sum(solved) < result["status"].size
    assert list(tmp_path.iterdir()) == [out]


def test_a_url_is_written_and_resumed(tmp_path):
    url = f"memory://{tmp_path.name}/a.zarr"
    stop_after(2, KeyboardInterrupt(), STUDY, url)
    with pytest.raises(qsweep.StudyError, match="something else is stored"):
        qsweep.sweep(repairman(), url)
    xr.testing.assert_identical(qsweep.sweep(STUDY, url).load(), qsweep.sweep(STUDY, **SMALL))
    with pytest.raises(qsweep.StudyError, match="check the URL"):
        qsweep.sweep(STUDY, "nowhere://a.zarr")


def test_a_chunk_that_runs_out_of_memory_is_split(monkeypatch):
    whole, solve = qsweep.sweep(STUDY), StudySolver.solve

    def cramped(self, points):
        if points.shape[0] * points.shape[1] > 20:
            raise MemoryError
        return solve(self, points)

    monkeypatch.setattr(StudySolver, "solve", cramped)
    xr.testing.assert_allclose(qsweep.sweep(STUDY), whole, rtol=1e-13)


def test_a_billion_points_start_without_being_listed():
    axes = {"users": {"start": 1, "stop": 100}, "work": {"start": 0.1, "stop": 1, "num": 10**7}}
    plan = Plan(qsweep.load(repairman(sweep=grid(**axes))))
    assert plan.space.size == 10**9
    assert 10**4 < next(plan.chunks()).size < 10**7


def test_there_is_no_gpu_here():
    if any(each.platform == "gpu" for each in jax.devices()):
        pytest.skip("there is one")
    with pytest.raises(qsweep.StudyError, match="device: JAX finds no GPU"):
        qsweep.sweep(STUDY, device="gpu")


@pytest.mark.usefixtures("real_compiling")
def test_the_command_resumes_after_signals(tmp_path):
    study = repairman(sweep=grid(work={"start": 0.1, "stop": 2, "num": 1200}, users=[1, 5, 30]))
    (tmp_path / "study.json").write_text(json.dumps(study))
    out = tmp_path / "a.zarr"
    command = [sys.executable, "-m", "qsweep", "run", "study.json", "-o", out, "--chunk-mb", "0.01"]

    def receipts():
        return {each: each.stat().st_mtime_ns for each in out.glob("progress/*.receipt")}

    for number, code in ((signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        before = receipts()
        with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as run:
            until(lambda: len(receipts()) > len(before) + 2)  # noqa: B023
            run.send_signal(signal.SIGSTOP)
            with pytest.raises(qsweep.StudyError, match="another run is writing"):
                qsweep.sweep(study, out)
            run.send_signal(number)
            run.send_signal(signal.SIGCONT)
            assert ("resumes" in run.communicate()[1]) == (number == signal.SIGTERM)
        assert run.returncode == code
        assert before.items() <= receipts().items()
    assert (open_result(out)["status"] == PENDING).any()
    xr.testing.assert_identical(
        qsweep.sweep(study, out).load(), qsweep.sweep(study, chunk_bytes=1e4)
    )
