"""Schweitzer's approximation against LINE's, with 20 classes and 30 stations."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from line_solver.api.pfqn import pfqn_bs

import qsweep
from benchmarks.timing import Row, largest_gap, ratio_row, seconds, typical_seconds

CLASSES, STATIONS, JOBS, THINK_TIME = 20, 30, 10, 5.0
POINTS, _PEER_POINTS = 4096, 2
DEMANDS = np.random.default_rng(0).uniform(0.1, 1, (STATIONS, CLASSES))


def rows() -> Iterator[Row]:
    study = _study("schweitzer", POINTS)
    cold = seconds(lambda: qsweep.sweep(study))
    few = qsweep.sweep(study).isel(point=slice(_PEER_POINTS))
    scales = np.array([few[f"s{each}"] for each in range(STATIONS)]).T

    def line() -> np.ndarray:
        jobs, think = np.full(CLASSES, JOBS), np.full(CLASSES, THINK_TIME)
        return np.array(
            [pfqn_bs(DEMANDS * each[:, None], jobs, think)[0].ravel() for each in scales]
        )

    ours, theirs = typical_seconds(lambda: qsweep.sweep(study), line, rounds=3)
    gap = largest_gap(few["system_throughput"].values, line())
    yield ratio_row("Schweitzer", POINTS / ours, "pfqn_bs", _PEER_POINTS / theirs, gap, 100)
    yield Row("  first run, compiling", f"{cold:.1f} s against {ours:.2f} s warm")
    study = _study("linearizer", 64)
    qsweep.sweep(study)
    yield Row("Linearizer", f"{64 / seconds(lambda: qsweep.sweep(study)):.0f} points/s")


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
