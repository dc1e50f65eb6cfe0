import io
import json
import sqlite3
import urllib.error
import urllib.request
import zipfile

import pandas as pd
import psutil
import pytest
import xarray as xr
from typer.testing import CliRunner

import qsweep
from qsweep.cli import app
from qsweep.service.jobs import Jobs
from studies import ROOT, dispatched, grid, queue, repairman, until

pytestmark = pytest.mark.xdist_group("server")
STUDY = repairman(sweep=grid(work=[0.5, -1, 2], users=[1, 2, 7]))
# Many chunks, and minutes of work.
LONG = repairman(
    parameters={"users": 3000, "work": 1},
    sweep=grid(work={"start": 0.1, "stop": 1, "num": 50_000_000}),
    report={"metrics": ["response_time"]},
)
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def call(url, body=None, method=None, **headers):
    data = json.dumps(body).encode() if isinstance(body, dict) else body
    try:
        answer = DIRECT.open(urllib.request.Request(url, data, headers, method=method))
    except urllib.error.HTTPError as error:
        answer = error
    with answer:
        return answer.status, answer.read()


def test_approximation_is_asked_for_beside_the_study(url):
    crowd = repairman(parameters={"users": 5e8, "work": 1})
    assert call(f"{url}/check", crowd)[0] == 422
    assert not json.loads(call(f"{url}/check?approximate=true", crowd)[1])["exact"]
    assert qsweep.Client(url).solve(crowd, approximate=True).attrs["method"] == "linearizer"


def test_a_small_study_is_solved_at_once(url):
    xr.testing.assert_allclose(qsweep.Client(url).solve(STUDY), qsweep.sweep(STUDY), rtol=1e-13)
    toml = (ROOT / "qsweep/examples/terminals.toml").read_bytes()
    assert json.loads(call(f"{url}/check", toml)[1])["method"] == "mva"
    assert {"/solve", "/jobs"} <= set(json.loads(call(f"{url}/openapi.json")[1])["paths"])


def test_a_job_from_submission_to_deletion(url, tmp_path):
    client, expected = qsweep.Client(url), qsweep.sweep(STUDY)
    (tmp_path / "study.json").write_text(json.dumps(STUDY))
    arguments = ["submit", f"{tmp_path}/study.json", "--url", url, "-o", f"{tmp_path}/a.nc"]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc"), expected, rtol=1e-13)
    job = client.jobs()[0]
    assert (job["state"], job["done"], job["points"]) == ("done", 9, 9)

    part = client.result(job["id"], ["utilization"], {"users": (2, 7), "station": "cpu"})
    wanted = expected[["utilization", "status"]].sel(users=[2, 7], station=["cpu"])
    xr.testing.assert_allclose(part, wanted, rtol=1e-13)
    result = f"{url}/jobs/{job['id']}/result"
    assert len(pd.read_csv(io.BytesIO(call(f"{result}?format=csv&select=work=2")[1]))) == 3
    zipfile.ZipFile(io.BytesIO(call(f"{result}?format=zarr")[1])).extractall(tmp_path / "a.zarr")
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "a.zarr", chunks=None), expected, rtol=1e-13)
    for query in ("format=xls", "metric=speed", "select=users=99", "select=users=a", "select=x"):
        assert call(f"{result}?{query}")[0] == 422

    client.delete(job["id"])
    assert call(result)[0] == call(f"{url}/jobs/{job['id']}")[0] == 404


def test_a_long_job_blocks_nothing_and_can_be_cancelled(url):
    client = qsweep.Client(url)
    name = client.submit(LONG)
    until(lambda: client.job(name)["done"])
    assert client.solve(queue())["response_time"].item() == 2
    waiting = [client.submit(LONG) for _ in range(2)]
    assert call(f"{url}/jobs", LONG)[0] == 429
    assert call(f"{url}/jobs/{waiting[0]}/result")[0] == 409
    assert call(f"{url}/jobs/{name}/result")[0] == 413
    for each in (*waiting, name):
        assert client.cancel(each)["state"] == "cancelled"
    assert client.result(name, select={"work": (0.9999, 1)})["status"].values[-1] == 5
    for each in (*waiting, name):
        client.delete(each)


@pytest.mark.parametrize(
    ("route", "body", "status", "words"),
    [
        ("solve", b"#" * 20_001, 413, "20,000 bytes"),
        ("solve", LONG, 413, "submit it as a job"),
        (
            "jobs",
            LONG | {"sweep": grid(work=[1, 2], users={"start": 1, "stop": 10**8})},
            413,
            "split",
        ),
        ("jobs", dispatched("shortest-queue", [1, 2, 3], jobs=60), 422, "too large"),
        ("solve", b"\xff\xfe\x00\xd8", 422, "UTF"),
        ("solve", b"[stations", 422, "TOML"),
        ("solve", queue({"service_time": "__import__('os').getpid()"}), 422, "service_time"),
        ("jobs", repairman(sweep={"table": str(ROOT / "pyproject.toml")}), 422, "name a file"),
        ("solve", dispatched({"policy": "table", "table": "a.csv"}, [1, 2]), 422, "name a file"),
    ],
    ids=range(9),
)
def test_refusals(url, route, body, status, words):
    found, answer = call(f"{url}/{route}", body)
    assert found == status
    assert words in json.loads(answer)["error"]


def test_foreign_hosts_and_origins_are_refused(url):
    assert call(f"{url}/jobs", Origin=url)[0] == 200
    assert call(f"{url}/jobs", Host="elsewhere.invalid")[0] == 403
    assert call(f"{url}/solve", STUDY, Origin="http://elsewhere.invalid")[0] == 403
    assert call(f"{url}/solve", STUDY, Origin="null")[0] == 403


def test_other_addresses_need_a_token(tmp_path, monkeypatch):
    monkeypatch.delenv("QSWEEP_TOKEN", raising=False)
    monkeypatch.setattr("qsweep.service.server.serve", lambda *_: pytest.fail("it would listen"))
    found = CliRunner().invoke(app, ["serve", "--host", "0.0.0.0", "--folder", str(tmp_path)])
    assert found.exit_code == 2
    assert "QSWEEP_TOKEN" in found.output


def test_a_newer_database_is_refused(tmp_path):
    Jobs(tmp_path / "jobs.sqlite")
    with sqlite3.connect(tmp_path / "jobs.sqlite") as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(qsweep.StudyError, match="newer qsweep"):
        Jobs(tmp_path / "jobs.sqlite")


@pytest.mark.xdist_group("own server")
def test_jobs_survive_a_kill_of_the_server(start_server, tmp_path):
    token, points = "a token of 16 or more", 2_000_000
    study = LONG | {"sweep": grid(work={"start": 0.1, "stop": 1, "num": points})}
    with start_server(tmp_path, token=token) as server:
        with pytest.raises(qsweep.StudyError, match="token"):
            qsweep.Client(server.url, "a wrong one").jobs()
        client = qsweep.Client(server.url, token)
        name = client.submit(study)
        until(lambda: list(tmp_path.glob("results/*/progress/*.receipt")))
        children = psutil.Process(server.pid).children()
        server.kill()
    until(lambda: not any(each.is_running() and each.status() != "zombie" for each in children))

    with start_server(tmp_path) as server:
        client = qsweep.Client(server.url)
        assert client.wait(name)["state"] == "done"
        found = client.result(name)
    assert (found["status"] == 0).sum() == points
    assert found["response_time"][-1].item() == pytest.approx(2998)
