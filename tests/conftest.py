import contextlib
import gc
import math
import os
import subprocess
import sys

import pytest

from qsweep.runtime import compiled
from qsweep.solvers.interface import Problem
from qsweep.solvers.markov.chain_cache import LASTING
from qsweep.sweeps.repeats import REPEATS

# At its default pace the collector takes a quarter of the time, going over JAX's traces.
gc.set_threshold(200_000, 20, 100)
EXECUTABLE = compiled._executable


@pytest.fixture(scope="session", autouse=True)
def private_program_cache(tmp_path_factory):
    """One cache for all of a run's processes, and never the user's."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QSWEEP_CACHE_DIR", str(shared / "programs"))
        yield


def quickly(function, static, tree, types, on, chosen):
    """Compiling is most of the tests' time, so only long loops are optimised."""
    is_long = max(math.prod(shape) for shape, _ in types) > 20_000
    quick = {"xla_backend_optimization_level": int(is_long), "xla_cpu_use_fusion_emitters": False}
    return EXECUTABLE(function, static, tree, types, on, tuple((dict(chosen) | quick).items()))


@pytest.fixture(scope="session", autouse=True)
def quick_compiling():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "_executable", quickly)
        yield


@pytest.fixture(autouse=True)
def nothing_kept_from_other_tests():
    """Some tests lower a limit, or count the chains that are built."""
    LASTING.entries.clear()
    REPEATS.clear()


@pytest.fixture
def real_compiling(monkeypatch):
    """For a test that compares the last digit with another process's."""
    monkeypatch.setattr(compiled, "_executable", EXECUTABLE)


@pytest.fixture
def as_if_large(monkeypatch):
    """Call it, and every later sweep gets a program of its own."""
    return lambda: monkeypatch.setattr(Problem, "is_large", lambda *_: True)


@contextlib.contextmanager
def running(folder, *options, token=""):
    """A real server, as a process of its own on loopback."""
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
