"""Linear routing against LINE, and what solving the fixed stations once gains."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from line_solver.api.pfqn.sdr import pfqn_sdr, pfqn_sdrmva

import qsweep
from benchmarks.timing import Row, largest_gap, ratio_row, seconds, typical_seconds

OFFSETS = (7, 6, 6, 5)


def rows() -> Iterator[Row]:
    study = _study(OFFSETS, [10, 10], points=10_000)
    cold = seconds(lambda: qsweep.sweep(study))
    times = np.random.default_rng(0).uniform(0.2, 1, (5, 2))
    # The other routine lists a million states, which takes minutes: at 4 jobs it is already slower.
    listing = seconds(lambda: _line(pfqn_sdr, times, [4, 4]))
    recursion = seconds(lambda: _line(pfqn_sdrmva, times, [4, 4]))
    ours, theirs = typical_seconds(
        lambda: qsweep.sweep(study), lambda: _line(pfqn_sdrmva, times, [10, 10]), rounds=5
    )
    # LINE's weights count the jobs of all classes, so the two models agree with one class.
    single = _study(OFFSETS, [20], points=0)
    single["parameters"] = {f"t{station}_0": time for station, time in enumerate(times[:, 0])}
    gap = largest_gap(
        qsweep.solve(single)["queue_length"].values, _line(pfqn_sdrmva, times[:, :1], [20])
    )
    yield ratio_row(
        "2 classes, 4 disks, linear routing", 10_000 / ours, "pfqn_sdrmva", 1 / theirs, gap, 1000
    )
    yield Row(
        "  pfqn_sdr at 4 jobs a class", f"{listing / recursion:.0f} times as slow as pfqn_sdrmva"
    )
    yield Row("  first run, compiling", f"{cold:.1f} s against {ours:.2f} s warm")

    large = _study([12] * 50, [500], points=0)
    qsweep.solve(large)
    (taken,) = typical_seconds(lambda: qsweep.solve(large), rounds=5)
    yield Row("One point, 50 disks and 500 jobs", f"{taken:.2f} s", "1 s", taken < 1)

    every, one = _study([6] * 20, [50], 2000), _study([6] * 20, [50], 20_000)
    one["sweep"]["sample"]["over"] = {"t1_0": {"min": 0.2, "max": 1}}
    for each in (every, one):
        qsweep.sweep(each)
    slow, fast = typical_seconds(lambda: qsweep.sweep(every), lambda: qsweep.sweep(one), rounds=3)
    yield Row(
        "20 disks, 50 jobs, one of them swept",
        f"{10 * slow / fast:.0f} x sweeping all ({20_000 / fast:,.0f} points/s)",
    )


def _study(offsets: Any, jobs: list[int], points: int) -> dict[str, Any]:
    names = ["cpu", *(f"disk{index}" for index in range(len(offsets)))]
    times = [{f"c{c}": f"t{at}_{c}" for c in range(len(jobs))} for at in range(len(names))]
    parameters = {name: 0.5 for each in times for name in each.values()}
    routing = {"cpu": {"level": 1}} | {name: {"cpu": 1} for name in names[1:]}
    sample = {"points": points, "over": {name: {"min": 0.2, "max": 1} for name in parameters}}
    return {
        "parameters": parameters,
        "stations": {
            name: {"discipline": "ps", "service_time": each}
            for name, each in zip(names, times, strict=True)
        },
        "dispatchers": {
            "level": {"targets": names[1:], "policy": "linear", "slope": -1, "offsets": offsets}
        },
        "classes": {f"c{c}": {"population": n, "routing": routing} for c, n in enumerate(jobs)},
        "sweep": {"sample": sample} if points else {},
    }


def _line(routine: Any, times: np.ndarray, jobs: list[int]) -> np.ndarray:
    disks = list(range(1, len(times)))
    structure = {
        "entry": 0,
        "departure": 0,
        "branch": [[], *([each] for each in disks)],
        "entryOf": [0, *disks],
        "departureOf": [0, *disks],
        "level": [0] + [1] * len(disks),
        "C": [-1],
        "d": [[0, *OFFSETS]],
    }
    return routine(times, np.ones_like(times), np.array(jobs), structure)[0]
