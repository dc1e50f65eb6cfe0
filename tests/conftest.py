import os

import pytest


@pytest.fixture(scope="session", autouse=True)
def private_program_cache(tmp_path_factory):
    """One cache for all of a run's processes, and never the user's."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("QSWEEP_CACHE_DIR", str(shared / "programs"))
        yield
