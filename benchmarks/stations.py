"""Single stations against LINE's matrix-analytic solver and against pyworkforce."""

from collections.abc import Iterator

import numpy as np
from line_solver.api.qsys.mapphc import qsys_mapphc
from pyworkforce.queuing import ErlangC

import qsweep
from benchmarks.studies import Study
from benchmarks.timing import Row, largest_gap, ratio_row, seconds, typical_seconds

SERVERS, CHANCES, MEANS = 32, np.array([0.9, 0.1]), np.array([0.5, 5.5])


def rows() -> Iterator[Row]:
    yield from _variable_pool()
    yield from _erlang_c()
    yield _erlang_a()


def _one_station(station: dict, grid: dict) -> Study:
    return {
        "parameters": dict.fromkeys(grid, 1),
        "stations": {"desk": {"service_time": 1} | station},
        "classes": {"jobs": {"arrival_rate": "rate", "visits": {"desk": 1}}},
        "sweep": {"grid": grid},
    }


def _variable_pool() -> Iterator[Row]:
    shape = {"type": "hyperexponential", "probabilities": CHANCES, "means": MEANS}
    rates = {"start": 0.5 * SERVERS, "stop": 0.99 * SERVERS, "num": 10_000}
    study = _one_station({"servers": SERVERS, "distribution": shape}, {"rate": rates})
    results = []
    cold = seconds(lambda: results.append(qsweep.sweep(study)))
    some = results[0]["response_time"][500::1000, 0]

    def at_rate(rate: np.ndarray) -> float:
        service = CHANCES, np.diag(-1 / MEANS), SERVERS
        try:
            with np.errstate(all="ignore"):
                return qsys_mapphc(-rate, rate, *service, num_w_moms=1).meanSojournTime
        except ValueError:
            return np.nan

    def by_line() -> np.ndarray:
        return np.array(list(map(at_rate, some["rate"].values)))

    # LINE's reduction overflows at some loads, which are left out of its time.
    some = some[np.isfinite(by_line())]
    ours, theirs = typical_seconds(lambda: qsweep.sweep(study), by_line, rounds=3)
    gap = largest_gap(some.values, by_line())
    yield ratio_row("M/H2/32", 10_000 / ours, "LINE qsys_mapphc", len(some) / theirs, gap, 100)
    yield Row("  first run", f"{cold:.1f} s against {ours:.2f} s warm")


def _erlang_c() -> Iterator[Row]:
    grid = {"rate": {"start": 400, "stop": 500, "num": 1000}, "agents": range(501, 1501)}
    study = _one_station({"servers": "agents"}, grid) | {"report": {"metrics": ["response_time"]}}
    results = []
    cold = seconds(lambda: results.append(qsweep.sweep(study)))
    some = results[0]["response_time"][15::30, 15::30, 0].stack(design=list(grid))

    def by_peer() -> np.ndarray:
        return np.array(
            [
                1 + ErlangC(rate, 1, 1, 1).waiting_probability(agents) / (agents - rate)
                for rate, agents in some["design"].values
            ]
        )

    ours, theirs = typical_seconds(lambda: qsweep.sweep(study), by_peer)
    gap = largest_gap(some.values, by_peer())
    yield ratio_row("Erlang C", 1e6 / ours, "pyworkforce", len(some) / theirs, gap, 100)
    yield Row("  first run", f"{cold:.1f} s against {ours:.2f} s warm")


def _erlang_a() -> Row:
    rates = {"start": 800, "stop": 1300, "num": 1000}
    study = _one_station({"servers": 1000, "patience": 0.7}, {"rate": rates})
    study["report"] = {"waits": [0.1]}
    (taken,) = typical_seconds(lambda: qsweep.sweep(study), rounds=3)
    return Row(
        "Erlang A, 1,000 agents, with percentiles", f"{taken:.2f} ms a point", "10 ms", taken < 10
    )
