"""Schweitzer's approximation against LINE's, with 20 classes and 30 stations."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from line_solver.api.pfqn import pfqn_bs

import qsweep
from benchmarks.timing import Row, largest_gap, ratio_row, seconds, typical_seconds

CLASSES, STATIONS, JOBS, THINK_TIME = 20, 30, 10, 5.0
POINTS = 2048
DEMANDS = np.random.default_rng(0).uniform(0.1, 1, (STATIONS, CLASSES))


def rows() -> Iterator[Row]:
    study = _study("schweitzer", POINTS)
    cold = seconds(lambda: qsweep.sweep(study))
    first = qsweep.sweep(study).isel(point=0)
    demands = DEMANDS * np.array([first[f"s{each}"] for each in range(STATIONS)])[:, None]
    # LINE takes many seconds a point, so it solves one, once.
    started = time.perf_counter()
    throughput, *_ = pfqn_bs(demands, np.full(CLASSES, JOBS), np.full(CLASSES, THINK_TIME))
    theirs = time.perf_counter() - started
    (ours,) = typical_seconds(lambda: qsweep.sweep(study), rounds=3)
    gap = largest_gap(first["system_throughput"].values, throughput.ravel())
    yield ratio_row("Schweitzer", POINTS / ours, "pfqn_bs", 1 / theirs, gap, 100)
    yield Row("  first run, compiling", f"{cold:.1f} s against {ours:.2f} s warm")
    study = _study("linearizer", 32)
    qsweep.sweep(study)
    yield Row("Linearizer", f"{32 / seconds(lambda: qsweep.sweep(study)):.0f} points/s")


def _study(method: str, points: int) -> dict[str, Any]:
    over = {f"s{each}": {"min": 0.5, "max": 1.5} for each in range(STATIONS)}
    stations = {f"q{each}": {"discipline": "ps"} for each in range(STATIONS)}
    demands = ({f"q{at}": f"{each} * s{at}" for at, each in enumerate(own)} for own in DEMANDS.T)
    return {
        "parameters": dict.fromkeys(over, 1),
        "stations": stations | {"think": {"discipline": "delay"}},
        "classes": {
            f"c{index}": {"population": JOBS, "demands": own | {"think": THINK_TIME}}
            for index, own in enumerate(demands)
        },
        "sweep": {"sample": {"points": points, "over": over}},
        # LINE's own default.
        "solver": {"method": method, "tolerance": 1e-6},
    }
