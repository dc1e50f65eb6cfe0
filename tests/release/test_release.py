"""What each release offered still works, and what it stored still opens whole."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from offered import interface

import qsweep

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.gz"))
STORES = ["product-form", "chain", "approximate", "simulation", "optimum"]


@pytest.fixture(autouse=True, params=ARCHIVES, ids=lambda path: path.name.partition(".")[0])
def in_a_release(request, tmp_path, monkeypatch):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)


def stored(name):
    return xr.load_dataset(name, engine="zarr", consolidated=False)


def assert_same(old, new, rtol=1e-7):
    for name in set(old.data_vars) - {"error_estimate"}:
        assert new[name].dims == old[name].dims
        np.testing.assert_allclose(new[name], old[name], rtol=rtol, atol=1e-9, err_msg=name)


def test_the_interface():
    assert not set(json.loads(Path("interface.json").read_text())) - set(interface())


def test_studies_give_the_same_answers():
    paths = sorted(Path("studies").glob("*.toml"))
    assert paths
    for path in paths:
        assert_same(xr.load_dataset(path.with_suffix(".nc")), qsweep.solve(path))


@pytest.mark.parametrize("ending", ["zarr", "nc", "parquet", "csv"])
def test_results_open(ending):
    best = qsweep.best(f"product-form.{ending}", maximize="rate")
    np.testing.assert_allclose([best["rate"].item(), best["response_time"].item()], [0.6, 2.5])


@pytest.mark.parametrize("name", STORES)
def test_a_whole_store_is_kept_and_half_a_store_resumes(name):
    run = qsweep.optimize if name == "optimum" else qsweep.sweep
    whole, half = stored(f"{name}.zarr"), stored(f"{name}-half.zarr")
    xr.testing.assert_identical(run(f"{name}.json", f"{name}.zarr").load(), whole)
    done = half["status"] != 5
    assert 0 < done.sum() < done.size
    resumed = run(f"{name}.json", f"{name}-half.zarr").load()
    assert_same(half.isel(rate=done), resumed.isel(rate=done), rtol=0)
    assert_same(whole, resumed, rtol=0.3 if name == "simulation" else 1e-7)


def test_jobs_are_kept_and_finished(start_server):
    with start_server(Path("service").absolute()) as server:
        client = qsweep.Client(server.url)
        assert {each["title"] for each in client.jobs()} == {"done", "stopped", "queued"}
        for job in client.jobs():
            assert client.wait(job["id"])["state"] == "done"
            assert_same(stored("product-form.zarr"), client.result(job["id"]))
