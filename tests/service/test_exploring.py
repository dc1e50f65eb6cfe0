"""What the explorer asks of a study and of a stored result, without a browser."""

import json
import subprocess
import sys
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

import qsweep
from qsweep.explorer import editing, live, stored
from qsweep.explorer.questions import Question
from qsweep.formats.studies import as_toml, parse_study, read_study
from qsweep.stores.files import open_result
from studies import ROOT, dispatched, grid, queue, repairman

TEXT = """[stations]
cpu = { service_time = 1 }
"a b".servers = 2

[classes.jobs.routing]
cpu = { cpu = 1 }
"""


def post(url, body):
    request = urllib.request.Request(url, json.dumps(body).encode())
    try:
        with urllib.request.urlopen(request) as response:
            return response.status, json.load(response)
    except urllib.error.HTTPError as error:
        return error.code, json.load(error)


@pytest.mark.parametrize(
    ("key", "line"),
    [
        ("stations.cpu.speed", 2),
        ("stations.a b.servers", 3),
        ("classes.jobs.routing.cpu", 6),
        ("classes.jobs", 5),
        ("report", None),
    ],
)
def test_the_line_of_a_key(key, line):
    assert editing.line_of(qsweep.StudyError("", key), TEXT) == line


def test_sliders_suit_what_reads_them():
    users, work = live.description_of(read_study(repairman()))["parameters"]
    assert users["whole"] and users["min"] == 1 and not work["whole"] and work["min"] > 0
    study = dispatched("$rule", [1, 2], parameters={"rate": 1, "rule": "random"})
    stops = live.description_of(read_study(study))["parameters"][1]["stops"]
    assert "shortest-queue" in stops and "overflow" not in stops


@pytest.mark.parametrize("path", sorted((ROOT / "configs").rglob("*.toml")), ids=lambda e: e.stem)
def test_every_study_is_described(path):
    text = editing.editable(path.read_bytes(), read_study(path))["study"]
    found = live.description_of(read_study(parse_study(text.encode())))
    assert found["metric"] in [each["name"] for each in found["metrics"]]
    nodes = range(len(found["diagram"]["nodes"]))
    assert all(a in nodes and b in nodes for a, b, _ in found["diagram"]["edges"])


def test_a_timeline_is_a_curve_or_one_moment():
    study = read_study(queue(timeline={"clock": [1, 2, 50]}))
    whole = live.answer(study, Question(metrics=["queue_length"]))
    moment = live.answer(study, Question(metrics=["queue_length"], values={"clock": 2}))
    assert whole["parameters"] == {"clock": [1, 2, 50]}
    assert moment["metrics"]["queue_length"][0]["values"] == [
        whole["metrics"]["queue_length"][0]["values"][1]
    ]


def test_only_the_slice_of_a_store_is_read(tmp_path, monkeypatch):
    study = queue({"service_time": "work"}, parameters={"rate": 0.5, "work": 1})
    study["sweep"] = grid(rate=np.linspace(0.1, 0.9, 200), work=np.linspace(0.1, 1, 100))
    qsweep.sweep(study, tmp_path / "a.zarr", chunk_bytes=200_000)
    result, read, get = open_result(tmp_path / "a.zarr"), [], zarr.storage.LocalStore.get

    def noted(store, key, *others, **named):
        read.append(key)
        return get(store, key, *others, **named)

    monkeypatch.setattr(zarr.storage.LocalStore, "get", noted)
    question = Question(metrics=["response_time"], axes={"work": [0.1, 1]}, values={"rate": 0.9})
    (series,) = stored.answer(result, question)["metrics"]["response_time"]
    assert series["values"] == pytest.approx([0.1 / 0.91, 10])
    chunks = [each for each in (tmp_path / "a.zarr/response_time/c").rglob("*") if each.is_file()]
    assert 0 < sum(each.startswith("response_time/c") for each in read) < len(chunks) / 4


@pytest.mark.xdist_group("server")
def test_a_later_question_stops_an_earlier_one(url):
    endless = queue(solver={"method": "simulation", "precision": 0, "events": 1e10})
    asked = {"metrics": ["response_time"], "asker": "one page", "seconds": 1e9}
    slow, quick = (asked | {"study": as_toml(read_study(each))} for each in (endless, queue()))
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(post, f"{url}/explore/answer", slow)
        while not first.done():
            answer = post(f"{url}/explore/answer", quick)
    assert first.result()[0] == 409
    assert answer[0] in (200, 409) and post(f"{url}/explore/answer", quick)[0] == 200


@pytest.mark.xdist_group("server")
@pytest.mark.parametrize(
    ("path", "body", "status"),
    [
        ("answer", {"axes": {"rate": []}}, 422),
        ("answer", {"study": as_toml(read_study(queue())), "metrics": ["speed"]}, 422),
        ("description", {"study": as_toml(read_study(queue(sweep={"table": "a.csv"})))}, 422),
        ("results/opened", {}, 404),
    ],
)
def test_a_bad_question_is_refused(url, path, body, status):
    assert post(f"{url}/explore/{path}", body)[0] == status


def test_the_command_opens_a_study_with_the_files_that_it_names(tmp_path):
    (tmp_path / "times.csv").write_text("time\n1\n3\n")
    study = queue({"distribution": {"type": "empirical", "times": "times.csv"}})
    (tmp_path / "a.toml").write_text(as_toml(read_study(study)))
    command = [sys.executable, "-m", "qsweep", "explore", "a.toml", "--no-browser", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=tmp_path) as process:
        try:
            url = process.stdout.readline().split()[-1]
            with urllib.request.urlopen(f"{url}/explore/opening") as response:
                text = json.load(response)["study"]
            _, frame = post(f"{url}/explore/answer", {"study": text, "metrics": ["response_time"]})
        finally:
            process.terminate()
    assert frame["metrics"]["response_time"][0]["values"] == pytest.approx([1.625])
    assert {each.name for each in tmp_path.iterdir()} == {"a.toml", "times.csv"}


def test_a_slider_gives_only_whole_populations():
    study = repairman(sweep=grid(share=[0.25, 0.5]))
    study["parameters"] |= {"share": 0.5, "users": 4}
    study["classes"]["jobs"]["population"] = "users * share"
    share, users, _ = live.description_of(read_study(study))["parameters"]
    assert share["stops"] == [0.25, 0.5] and users["whole"]
