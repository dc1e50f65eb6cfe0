import os

import pytest

from qsweep.solvers import compiled


@pytest.fixture(scope="session", autouse=True)
def private_program_cache(tmp_path_factory):
    """One cache for all of a run's processes, and never the user's."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QSWEEP_CACHE_DIR", str(shared / "programs"))
        yield


REAL_OPTIONS = compiled.CPU_OPTIONS
QUICK_OPTIONS = REAL_OPTIONS | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
}


def compile_with(options):
    compiled.CPU_OPTIONS = options


@pytest.fixture(scope="session", autouse=True)
def quick_compiling():
    """Compiling is most of the tests' time, and this takes a third as long."""
    compile_with(QUICK_OPTIONS)


@pytest.fixture(scope="module")
def optimized_loops():
    """For simulations, which run long enough to be worth optimising."""
    compile_with(QUICK_OPTIONS | {"xla_backend_optimization_level": 1})
    yield
    compile_with(QUICK_OPTIONS)


@pytest.fixture
def real_compiling():
    """For a test that compares the last digit with another process's."""
    compile_with(REAL_OPTIONS)
    yield
    compile_with(QUICK_OPTIONS)
