"""What each release offered still works, and what it stored still opens whole."""

import hashlib
import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from offered import interface

import qsweep
from qsweep.sweeps.plan import Plan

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


@pytest.mark.parametrize("events", [20_000_000, 2e7, 30_000_000, 3e7])
def test_a_store_is_known_although_the_default_budget_has_changed(events):
    study = json.loads(Path("simulation.json").read_text())
    study["solver"] = {"method": "simulation", "events": events}
    plan = Plan(qsweep.load(study))
    # The release left the budget out of the fingerprint only at 20,000,000.
    budget = f',"events":{events}' * (events != 2e7)
    text = Plan(qsweep.load(study | {"solver": {"method": "simulation"}})).study.model_dump_json(
        exclude_defaults=True
    )
    text = text.replace('"method":"simulation"', f'"method":"simulation"{budget}')
    assert plan.wrote({"fingerprint": hashlib.sha256(f"False {text}".encode()).hexdigest()})
    assert not plan.wrote({"fingerprint": "another"})
