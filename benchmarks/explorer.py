"""From a slider's move to the redrawn page, in Chromium, against a job with a PNG plot."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import qsweep
from benchmarks.browser import chromium
from benchmarks.service import DIRECT
from benchmarks.timing import Row, seconds
from qsweep.sweeps.space import with_values

STUDY = Path(qsweep.__file__).parent / "examples" / "terminals.toml"
MOVES, JOBS = 100, 7
# The second frame begins when the first, with the new curve, has been painted.
_MOVE = """
const frame = () => new Promise(requestAnimationFrame);
const settled = (id) =>
  new Promise((done) => element(id).addEventListener("settled", done, { once: true }));
const slider = document.querySelector("input[type=range][name=split]");
const [view, design, began] = [settled("view"), settled("design"), performance.now()];
slider.value = arguments[0];
slider.dispatchEvent(new Event("input"));
await view; await frame(); await frame();
const taken = performance.now() - began;
await design;
return [taken, element("plot").data[0].x.length];
"""


def rows() -> Iterator[Row]:
    command = [sys.executable, "-m", "qsweep", "explore", str(STUDY), "--no-browser", "--port", "0"]
    with tempfile.TemporaryDirectory() as folder:
        if not (browser := chromium(Path(folder))):
            yield Row("The explorer", "needs chromium and chromedriver")
            return
        began = time.perf_counter()
        with browser, subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                assert server.stdout
                yield from _measure(browser, server.stdout.readline().split()[-1], began)
            finally:
                server.terminate()


def _measure(browser: Any, url: str, began: float) -> Iterator[Row]:
    browser.get(url)
    while browser.execute_script("return !info || document.querySelector('.busy')"):
        time.sleep(0.05)
    yield Row("From qsweep explore to the first curve", f"{time.perf_counter() - began:.1f} s")
    # Each move is to a new value, so that no answer has been kept.
    taken, points = np.array([browser.execute_script(_MOVE, at) for at in range(MOVES)]).T
    assert (points == 200).all()
    middle, high = np.percentile(taken, [50, 95])
    measured = f"median {middle:.0f} ms, 95% within {high:.0f} ms"
    yield Row("A move to the redrawn curve of 200 points", measured, "150 ms", high < 150)
    client = qsweep.Client(url)

    def as_job(split: float) -> None:
        name = client.submit(with_values(qsweep.load(STUDY), {"split": split}))
        while client.job(name)["state"] != "done":
            time.sleep(0.01)
        DIRECT.open(f"{url}/jobs/{name}/plot").read()

    peer = 1e3 * np.median([seconds(lambda: as_job(np.random.random())) for _ in range(JOBS)])
    yield Row("  the same as a job with a PNG", f"{peer:.0f} ms, {peer / middle:.1f} times as long")
