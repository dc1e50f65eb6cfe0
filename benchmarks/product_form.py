"""Whole sweeps against LINE, which solves one point a call."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from line_solver.api.pfqn import pfqn_mva, pfqn_mvald

import qsweep
from benchmarks.timing import Row, largest_gap, ratio_row, seconds, typical_seconds

# Demands [queue, class] to throughputs [class].
Peer = Callable[[np.ndarray], np.ndarray]


def rows() -> Iterator[Row]:
    single = _study(queues=8, classes=1, jobs=100, think=10.0, points=1_000_000)
    few = {"report": {"metrics": ["system_throughput", "response_time"]}}
    for what, study in (
        ("8 queues and a delay, 100 jobs", single),
        ("  two metrics", single | few),
    ):
        yield from _compare(
            what,
            study,
            "pfqn_mva",
            lambda demands: pfqn_mva(demands, np.array([100]), np.array([10.0]))[0],
            peer_points=1000,
            target=750,
        )
    yield from _compare(
        "3 classes of 10 jobs, 6 queues",
        _study(queues=6, classes=3, jobs=10, points=30_000),
        "pfqn_mva",
        lambda demands: pfqn_mva(demands, np.full(3, 10), np.zeros(3))[0],
        peer_points=3,
        target=1500,
    )
    speeds = np.tile(np.minimum(np.arange(1.0, 101), 4), (8, 1))
    yield from _compare(
        "8 four-server stations, 100 jobs",
        _study(queues=8, classes=1, jobs=100, servers=4, points=100_000),
        "pfqn_mvald",
        lambda demands: pfqn_mvald(demands, np.array([100]), np.zeros(1), speeds)[0],
        peer_points=3,
        target=3000,
    )


def _study(
    queues: int, classes: int, jobs: int, points: int, servers: int = 1, think: float = 0
) -> dict[str, Any]:
    """Every demand is a parameter, drawn afresh at every point."""
    names = [f"d{queue}_{each}" for queue in range(queues) for each in range(classes)]
    stations: dict[str, Any] = {
        f"q{queue}": {"discipline": "ps", "servers": servers} for queue in range(queues)
    }
    delay = {"think": think} if think else {}
    return {
        "parameters": dict.fromkeys(names, 1.0),
        "stations": stations | {name: {"discipline": "delay"} for name in delay},
        "classes": {
            f"c{each}": {
                "population": jobs,
                "demands": {f"q{queue}": f"d{queue}_{each}" for queue in range(queues)} | delay,
            }
            for each in range(classes)
        },
        "sweep": {
            "sample": {
                "method": "uniform",
                "points": points,
                "over": {name: {"min": 0.5, "max": 1.0} for name in names},
            }
        },
    }


def _compare(
    what: str, study: dict[str, Any], name: str, peer: Peer, peer_points: int, target: int
) -> Iterator[Row]:
    cold = seconds(lambda: qsweep.sweep(study))
    result = qsweep.sweep(study).isel(point=slice(peer_points))
    demands = np.stack([result[each].values for each in study["parameters"]], axis=-1)
    demands = demands.reshape(peer_points, -1, len(study["classes"]))

    def solve_each() -> np.ndarray:
        return np.array([np.ravel(peer(one)) for one in demands])

    gap = largest_gap(result["system_throughput"].values, solve_each())
    del result
    ours, theirs = typical_seconds(lambda: qsweep.sweep(study), solve_each)
    points = study["sweep"]["sample"]["points"]
    yield ratio_row(what, points / ours, f"LINE {name}", peer_points / theirs, gap, target)
    yield Row("  first run, compiling", f"{cold:.1f} s against {ours:.2f} s warm")
