"""Whole sweeps against LINE, which solves one point a call."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from line_solver.api.pfqn import pfqn_mva, pfqn_mvald

import qsweep
from benchmarks.in_c import multiclass_mva
from benchmarks.studies import drawn_demands
from benchmarks.timing import Row, largest_gap, ratio_row, seconds, typical_seconds

# Demands [queue, class] to throughputs [class].
Peer = Callable[[np.ndarray], np.ndarray]


def rows() -> Iterator[Row]:
    single = drawn_demands(queues=8, classes=1, jobs=100, think=10.0, points=1_000_000)
    few = {"report": {"metrics": ["system_throughput", "response_time"]}}
    for what, study, target in (
        ("8 queues and a delay, 100 jobs", single, 1500),
        ("  two metrics", single | few, 2500),
    ):
        yield from _compare(
            what,
            study,
            "pfqn_mva",
            lambda demands: pfqn_mva(demands, np.array([100]), np.array([10.0]))[0],
            peer_points=1000,
            target=target,
        )
    yield _stored(single)
    yield from _compare(
        "3 classes of 10 jobs, 6 queues",
        drawn_demands(queues=6, classes=3, jobs=10, points=30_000),
        "pfqn_mva",
        lambda demands: pfqn_mva(demands, np.full(3, 10), np.zeros(3))[0],
        peer_points=3,
        target=1500,
    )
    yield from _against_c(drawn_demands(queues=6, classes=3, jobs=10, points=2**16))
    speeds = np.tile(np.minimum(np.arange(1.0, 101), 4), (8, 1))
    yield from _compare(
        "8 four-server stations, 100 jobs",
        drawn_demands(queues=8, classes=1, jobs=100, servers=4, points=100_000),
        "pfqn_mvald",
        lambda demands: pfqn_mvald(demands, np.array([100]), np.zeros(1), speeds)[0],
        peer_points=3,
        target=3000,
    )


def _stored(study: dict[str, Any]) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        paths = (f"{folder}/{number}.zarr" for number in itertools.count())
        qsweep.sweep(study, next(paths))
        ours, theirs = typical_seconds(
            lambda: qsweep.sweep(study, next(paths)), lambda: qsweep.sweep(study), rounds=5
        )
    points = study["sweep"]["sample"]["points"]
    return ratio_row("  stored to Zarr", points / ours, "in memory", points / theirs, 0, 0.5)


def _against_c(study: dict[str, Any]) -> Iterator[Row]:
    """C is handed its demands, and gives only throughputs and queue lengths."""
    result = qsweep.sweep(study)
    if peer := multiclass_mva(np.stack([result[each].values for each in study["parameters"]]), 10):
        gap, points = (
            largest_gap(result["system_throughput"].values.T, peer()),
            result.sizes["point"],
        )
        ours, theirs = typical_seconds(lambda: qsweep.sweep(study), peer)
        yield ratio_row("  the same", points / ours, "vectorised C", points / theirs, gap, 0.8)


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
