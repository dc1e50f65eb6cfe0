"""Whole processes on every core: start-up, the example, and memory on the way to Zarr."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.timing import Row

EXAMPLE = Path(__file__).parent.parent / "configs" / "time-sharing.toml"


def rows() -> Iterator[Row]:
    taken = min(_measure("--help")[0] for _ in range(3))
    yield Row("qsweep --help", f"{taken:.2f} s", "0.5 s", taken < 0.5)
    for cached in (False, True):
        taken = min(_example(cached) for _ in range(3))
        what = f"Million-point example with plot, {'cached' if cached else 'compiling'}"
        yield Row(what, f"{taken:.1f} s", "10 s", taken < 10)
    for millions in (2.5, 5, 10):
        with tempfile.TemporaryDirectory() as folder:
            study = Path(folder, "study.toml")
            study.write_text(EXAMPLE.read_text().replace("5000", str(int(5000 * millions))))
            taken, memory = _measure("run", study, "-o", Path(folder, "result.zarr"))
        measured = f"{taken:.1f} s, {memory / 1e9:.2f} GB"
        yield Row(f"{millions} million points to Zarr", measured, "1 GB", memory < 1e9)


def _example(cached: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        outputs = "-o", f"{folder}/result.zarr", "--plot", f"{folder}/plot.png"
        return _measure("run", EXAMPLE, *outputs, cache=None if cached else folder)[0]


def _measure(*arguments: str | Path, cache: str | None = None) -> tuple[float, int]:
    """The seconds and the peak bytes of one command."""
    environment = os.environ | ({"QSWEEP_CACHE_DIR": cache} if cache else {})
    started = time.perf_counter()
    command = [sys.executable, "-m", "qsweep", *map(str, arguments)]
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - started, usage.ru_maxrss * 1024
