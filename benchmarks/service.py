"""Many small solves beside a running sweep."""

import functools
import json
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import qsweep
from benchmarks.timing import Row, seconds

CLIENTS, SOLVES = 20, 2000
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "qsweep", "serve", "--port", "0", "--folder", folder]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout
                yield from _measure(server.stdout.readline().split()[-1])
            finally:
                server.terminate()


def _measure(url: str) -> Iterator[Row]:
    client = qsweep.Client(url)
    axis = {"work": {"start": 0.1, "stop": 1, "num": 20_000_000}}
    job = client.submit(_study(1, 3000) | {"sweep": {"grid": axis}})
    with ThreadPoolExecutor(CLIENTS) as clients:
        list(clients.map(lambda work: _solve(url, work), range(1, 2 * CLIENTS)))
        while not (before := client.job(job)["done"]):
            time.sleep(0.1)
        alone = np.median([_solve(url, 1)[0] for _ in range(50)])
        started = time.perf_counter()
        answers = clients.map(lambda work: _solve(url, work), range(1, SOLVES + 1))
        status = max(seconds(lambda: client.job(job)) for _ in range(200))
        taken, is_right = np.array(list(answers)).T
        rate = SOLVES / (time.perf_counter() - started)
    after, lost = client.job(job), SOLVES - int(is_right.sum())
    assert after["state"] == "running"
    p50, p99 = 1e3 * np.percentile(taken, [50, 99])
    yield Row(f"{CLIENTS} clients, {SOLVES:,} solves", f"{lost} failed or lost", "none", not lost)
    yield Row("  latency", f"p50 {p50:.0f} ms, p99 {p99:.0f} ms, at {rate:.0f} a second")
    yield Row("  one client; the slowest status", f"{1e3 * alone:.0f} ms; {1e3 * status:.0f} ms")
    yield Row("  the sweep meanwhile", f"{after['done'] - before:,} points")
    small = [seconds(functools.partial(_small_job, client, work)) for work in range(1, 6)]
    measured = f"{small[0]:.1f} s at first, then {np.median(small[1:]):.1f} s"
    yield Row("  a small job, from submitting to done", measured, "2 s", max(small[1:]) < 2)


def _small_job(client: qsweep.Client, work: float) -> None:
    name = client.submit(_study(work, 20))
    while client.job(name)["state"] != "done":
        time.sleep(0.02)


def _solve(url: str, work: float) -> tuple[float, bool]:
    """The seconds, and whether the answer is this request's: a job that is alone never waits."""
    started = time.perf_counter()
    try:
        with DIRECT.open(f"{url}/solve", json.dumps(_study(work, 1)).encode()) as answer:
            (found,) = json.load(answer)["data_vars"]["response_time"]["data"]
    except OSError:
        found = np.nan
    return time.perf_counter() - started, abs(found / (1.5 * work) - 1) < 1e-9


def _study(work: float, jobs: int) -> dict[str, Any]:
    return {
        "parameters": {"work": work},
        "stations": {"cpu": {"service_time": "work"}, "disk": {"service_time": "work / 2"}},
        "classes": {"jobs": {"population": jobs, "visits": {"cpu": 1, "disk": 1}}},
        "report": {"metrics": ["response_time"]},
    }
