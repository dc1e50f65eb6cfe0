"""The time from a cold start to the answer of an ordinary study, and of a warm `solve`."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import qsweep
from benchmarks.timing import Row, seconds

STUDIES = Path(__file__).with_name("ordinary_studies.toml")
# In multiples of the time that the imports take, for an exact answer and for another.
LIMITS = {1: 3, 0: 15}
_IMPORTS = "import jax, xarray, scipy.sparse.linalg; jax.numpy.zeros(1)"
_SWEEP = """
import json, sys, qsweep
found = qsweep.sweep(json.load(sys.stdin), approximate=True)
print(json.dumps([found.exact, found.method, int((found.status == 0).sum()), found.status.size]))
"""
_SIMULATOR = {"stations": {"a": {}}, "classes": {"b": {"arrival_rate": 0.3, "demands": {"a": 1}}}}


def rows() -> Iterator[Row]:
    yield _warm_solve()
    unit = min(_in_new_process(_IMPORTS)[0] for _ in range(3))
    yield Row("Importing JAX, xarray and SciPy", f"{unit:.1f} s")
    # The simulator compiles once after an install. Nothing else is in the cache.
    with tempfile.TemporaryDirectory() as cache:
        os.environ["QSWEEP_CACHE_DIR"] = cache
        _in_new_process(_SWEEP, _SIMULATOR | {"solver": {"method": "simulation"}})
        for name, study in tomllib.loads(STUDIES.read_text()).items():
            taken, printed = _in_new_process(_SWEEP, study)
            is_exact, method, solved, points = json.loads(printed)
            measured = f"{taken:.1f} s, {solved} of {points} points by {method}"
            limit = LIMITS[is_exact] * unit
            yield Row(name, measured, f"{limit:.0f} s", taken <= limit and solved == points)


def _in_new_process(code: str, study: object = None) -> tuple[float, str]:
    printed = []
    command, text = [sys.executable, "-c", code], json.dumps(study)
    taken = seconds(lambda: printed.append(subprocess.check_output(command, input=text, text=True)))
    return taken, printed[0]


def _warm_solve() -> Row:
    study = qsweep.load(Path(qsweep.__file__).with_name("examples") / "terminals.toml")
    calls = (functools.partial(qsweep.solve, study, users=each) for each in range(1, 300))
    taken = np.median([seconds(each) for each in calls])
    return Row("A warm solve of one point", f"{1e3 * taken:.1f} ms", "3 ms", bool(taken < 3e-3))
