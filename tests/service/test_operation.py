"""The server under faults and under load."""

import json
import sqlite3
import time

import psutil
import pytest
import schemathesis
from hypothesis import HealthCheck, given, seed, settings
from prometheus_client.parser import text_string_to_metric_families
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance, status_code_conformance
from test_server import LONG, STUDY, call

import qsweep
from studies import dispatched, queue, until

pytestmark = pytest.mark.xdist_group("server in operation")
TOKEN = "a token of 16 or more"
AUTHORISED = {"Authorization": f"bearer {TOKEN}"}


@pytest.fixture(scope="module")
def server(tmp_path_factory, start_server):
    folder = tmp_path_factory.mktemp("jobs")
    with start_server(folder, "--limit", "turn_seconds=1", token=TOKEN) as running:
        running.folder, running.client = folder, qsweep.Client(running.url, TOKEN)
        yield running


def test_small_jobs_pass_long_ones_which_take_turns(server):
    client = server.client
    first, second = (client.submit(LONG) for _ in range(2))
    until(lambda: client.job(first)["done"] and client.job(second)["done"])
    assert client.wait(client.submit(STUDY))["state"] == "done"
    reached = client.job(first)["done"]
    until(lambda: client.job(first)["done"] > reached)
    assert [client.cancel(each)["state"] for each in (first, second)] == ["cancelled"] * 2


def test_jobs_go_on_after_the_database_was_locked(server):
    name = server.client.submit(STUDY)
    database = sqlite3.connect(server.folder / "jobs.sqlite", isolation_level=None)
    database.execute("BEGIN EXCLUSIVE")
    assert call(f"{server.url}/health")[0] == 503
    # Longer than the runner's own patience with a lock.
    time.sleep(6)
    database.close()
    for each in (name, server.client.submit(STUDY)):
        assert server.client.wait(each)["state"] == "done"
    assert call(f"{server.url}/health")[0] == 200


def test_an_idle_server_rests(server):
    process = psutil.Process(server.pid)
    used = sum(process.cpu_times()[:2])
    time.sleep(2)
    assert sum(process.cpu_times()[:2]) - used < 0.3


def test_starting_is_not_counted_as_solving(start_server, tmp_path):
    with start_server(tmp_path, "--limit", "solve_seconds=1") as own:
        assert call(f"{own.url}/check", b"[stations")[0] == 422


@pytest.mark.parametrize(
    ("route", "body", "status", "words"),
    [
        ("solve", queue(title="\ud800"), 422, "surrogate"),
        ("jobs", queue() | {"\udfff": 1}, 422, "surrogate"),
        ("check", dispatched("least-work", [1, 2]), 422, "approximate=true"),
        ("nowhere", None, 404, "not found"),
        ("solve", None, 405, "not allowed"),
    ],
    ids=range(5),
)
def test_all_errors_have_one_shape_and_name_no_flag(server, route, body, status, words):
    found, answer = call(f"{server.url}/{route}", body, **AUTHORISED)
    assert (found, json.loads(answer).keys()) == (status, {"error", "key"})
    assert words in json.loads(answer)["error"] and b"--" not in answer


def test_metrics_count_requests_and_jobs(server):
    server.client.wait(server.client.submit(STUDY))
    assert call(f"{server.url}/metrics")[0] == 401
    families = text_string_to_metric_families(
        call(f"{server.url}/metrics", **AUTHORISED)[1].decode()
    )
    found = {
        (each.name, *each.labels.values()): each.value for one in families for each in one.samples
    }
    assert found["qsweep_jobs", "done"] >= 1
    assert found["qsweep_requests_total", "/jobs/{name}", "200"] >= 1


def test_generated_requests_get_the_answers_that_are_documented(server, monkeypatch):
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    schema = schemathesis.openapi.from_dict(
        json.loads(call(f"{server.url}/openapi.json", **AUTHORISED)[1])
    )
    name, tried = server.client.submit(STUDY), []
    server.client.wait(name)
    checks = [not_a_server_error, status_code_conformance, response_schema_conformance]
    for operation in (each.ok() for each in schema.get_all_operations()):

        @seed(1)
        @settings(
            max_examples=15, deadline=None, database=None, suppress_health_check=list(HealthCheck)
        )
        @given(operation.as_strategy())
        def try_one(case):
            if case.method == "GET" and "name" in (case.path_parameters or {}) and len(tried) % 3:
                case.path_parameters["name"] = name
            if case.media_type == "application/toml":
                case.media_type = "text/plain"
            tried.append(
                case.call_and_validate(base_url=server.url, headers=AUTHORISED, checks=checks)
            )

        try_one()
    assert {200, 404, 422} <= {each.status_code for each in tried}
