"""What `qsweep check` predicts for the shipped studies, against a first run of each."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Row

FACTOR = 3
_RUN = """
import json, resource, sys, time
from qsweep.api import execute, load, plan_for
from qsweep.runtime.machine import settle_in

settle_in()
study = load(sys.argv[1])
started = time.perf_counter()
plan = plan_for(study, study.optimize is not None)
execute(plan)
seconds, peak = time.perf_counter() - started, 1024 * resource.getrusage(0).ru_maxrss
print(json.dumps([sum(plan.seconds), seconds, plan.peak_bytes + plan.result_bytes, peak]))
"""


def rows() -> Iterator[Row]:
    paths, hits = sorted(Path("configs").rglob("*.toml")), [0, 0]
    for path in paths:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"QSWEEP_CACHE_DIR": cache}
            printed = subprocess.check_output([sys.executable, "-c", _RUN, path], env=environment)
        foreseen, seconds, expected, peak = json.loads(printed)
        for at, ratio in enumerate((foreseen / seconds, expected / peak)):
            hits[at] += 1 / FACTOR <= ratio <= FACTOR
        measured = f"{seconds:.1f} s and {peak / 1e9:.2f} GB"
        yield Row(str(path), f"{foreseen:.1f} s and {expected / 1e9:.2f} GB foreseen; {measured}")
    for what, count in zip(("Time", "Memory"), hits, strict=True):
        share = f"{count} of {len(paths)}"
        yield Row(
            f"{what} within a factor of {FACTOR}", share, "9 in 10", count >= 0.9 * len(paths)
        )
