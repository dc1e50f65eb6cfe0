"""Ray against an in-process run."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from benchmarks.timing import Row
from qsweep.runtime.machine import settle_in

POINTS = 2_000_000
# The runs take turns, each for about a minute on one core.
_ROUNDS = 2


def rows() -> Iterator[Row]:
    _in_a_process(1, None, 20_000)
    setups = (1, None), (1, "local"), (2, "local")
    rounds = [[_in_a_process(cores, ray, POINTS) for cores, ray in setups] for _ in range(_ROUNDS)]
    alone, one, two = (
        {key: sum(each[at][key] for each in rounds) / _ROUNDS for key in rounds[0][0]}
        for at in range(len(setups))
    )
    for key, what in (("solving", "From the first chunk to the last"), ("whole", "With start-up")):
        cost, gain = one[key] / alone[key] - 1, one[key] / two[key]
        yield Row(what, f"{alone[key]:.1f} s in process, {one[key]:.1f} s, {two[key]:.1f} s")
        yield Row("  one worker over in-process", f"{cost:+.0%}", "10%", cost < 0.1)
        yield Row("  two workers against one", f"{gain:.2f} x", "1.7 x", gain >= 1.7)
    for power in (7, 9):
        first = _in_a_process(2, None, 10**power, is_start=True)
        measured = f"{first['whole']:.1f} s, {first['memory'] / 1e9:.2f} GB"
        yield Row(f"The first 20 chunks of 1e{power} points", measured)


def _in_a_process(cores: int, ray: str | None, points: int, is_start: bool = False) -> Any:
    arguments = json.dumps([cores, ray, points, is_start])
    return json.loads(subprocess.check_output([sys.executable, "-m", __name__, arguments]))


def _sweep(cores: int, ray: str | None, points: int, is_start: bool) -> dict[str, float]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    settle_in()
    from qsweep.api import execute, load
    from qsweep.sweeps.plan import Plan

    marks: list[float] = []

    def watch(done: int) -> None:
        if done:
            marks.append(time.perf_counter())
        if is_start and len(marks) == 20:
            raise KeyboardInterrupt

    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        try:
            execute(Plan(load(_study(points, is_start))), Path(folder, "a.zarr"), ray, watch=watch)
        except KeyboardInterrupt:
            if not is_start:
                raise
        whole = time.perf_counter() - started
    return {
        "whole": whole,
        "solving": marks[-1] - marks[0],
        "memory": psutil.Process().memory_info().rss,
    }


def _study(points: int, is_light: bool) -> dict[str, Any]:
    classes = range(1 if is_light else 3)
    demands = [
        {f"q{at}": f"{1 + (at * each) % 4} * {'ab'[at % 2]}" for at in range(6)} for each in classes
    ]
    return {
        "parameters": {"a": 1, "b": 1},
        "stations": {f"q{at}": {"discipline": "ps"} for at in range(6)},
        "classes": {f"c{each}": {"population": 10, "demands": demands[each]} for each in classes},
        "report": {"metrics": ["response_time"]},
        "sweep": {
            "grid": {
                "a": {"start": 1, "stop": 2, "num": points // 10_000},
                "b": {"start": 1, "stop": 2, "num": 10_000},
            }
        },
    }


if __name__ == "__main__":
    print(json.dumps(_sweep(*json.loads(sys.argv[1]))))
