"""Real servers, as processes of their own on loopback."""

import contextlib
import os
import subprocess
import sys

import pytest


@contextlib.contextmanager
def running(folder, *options, token=""):
    command = [sys.executable, "-m", "qsweep", "serve", "--port", "0", "--folder", folder, *options]
    environment = os.environ | {"QSWEEP_TOKEN": token}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            process.url = process.stdout.readline().split()[-1]
            yield process
        finally:
            process.terminate()


@pytest.fixture(scope="session")
def start_server():
    return running


@pytest.fixture(scope="session")
def url(tmp_path_factory):
    limits = "--limit", "body_bytes=20000", "--limit", "queued_jobs=2", "--limit", "states=5000"
    with running(tmp_path_factory.mktemp("jobs"), *limits) as server:
        yield server.url
