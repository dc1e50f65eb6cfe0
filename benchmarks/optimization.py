"""The optimiser against SLSQP over LINE, and policy iteration against SciPy's sparse solver."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from line_solver.api.pfqn import pfqn_mva
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import qsweep
from benchmarks.timing import Row, largest_gap, ratio_row, seconds, typical_seconds

DISK_TIMES, CPU_TIME = np.linspace(0.4, 1.1, 8), 0.05
POPULATIONS = np.arange(2, 202, 2)
RATES, TOLERANCE = (4.0, 1.0), 1e-8


def rows() -> Iterator[Row]:
    yield from _shares()
    yield from _dispatcher()


def _shares() -> Iterator[Row]:
    names = [f"p{index}" for index in range(len(DISK_TIMES))]
    demands = {
        f"disk{name}": f"{name} * {time}" for name, time in zip(names, DISK_TIMES, strict=True)
    }
    study: dict[str, Any] = {
        "parameters": {"jobs": 1} | dict.fromkeys(names, 1 / len(names)),
        "stations": {name: {} for name in ("cpu", *demands)},
        "classes": {"all": {"population": "jobs", "demands": {"cpu": CPU_TIME} | demands}},
        "optimize": {"maximize": "system_throughput(all)", "over": {"split": {"shares": names}}},
        "sweep": {"grid": {"jobs": POPULATIONS}},
    }
    one_start = study | {"optimize": study["optimize"] | {"starts": 1}}
    cold = seconds(lambda: qsweep.optimize(study))
    qsweep.optimize(one_start)
    some = POPULATIONS[2::5]
    ours, with_one, theirs = typical_seconds(
        lambda: qsweep.optimize(study),
        lambda: qsweep.optimize(one_start),
        lambda: [_by_differences(jobs) for jobs in some],
        rounds=3,
    )
    peer = np.array([_by_differences(jobs) for jobs in some])
    for what, own, taken in (
        ("Shares of 8 disks, one start", one_start, with_one),
        ("  three starts", study, ours),
    ):
        found = qsweep.optimize(own)["objective"].sel(jobs=some).values
        assert (found >= peer * (1 - 1e-10)).all()
        rates = len(POPULATIONS) / taken, len(some) / theirs
        yield ratio_row(
            what, rates[0], "SLSQP", rates[1], largest_gap(found, peer), 100 * (own is study)
        )
    yield Row("  first run, compiling", f"{cold:.1f} s against {ours:.2f} s warm")


def _by_differences(jobs: int) -> float:
    def throughput(shares: np.ndarray) -> float:
        demands = np.append(CPU_TIME, shares * DISK_TIMES)[:, None]
        return float(np.ravel(pfqn_mva(demands, np.array([jobs]), np.zeros(1))[0])[0])

    count = len(DISK_TIMES)
    found = optimize.minimize(
        lambda shares: -throughput(shares),
        np.full(count, 1 / count),
        method="SLSQP",
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        options={"ftol": 1e-10},
    )
    return throughput(found.x / found.x.sum())


def _dispatcher() -> Iterator[Row]:
    arrivals = np.linspace(0.5, 4.5, 1000)
    study = {
        "parameters": {"rate": 1},
        "stations": {name: {"service_rate": rate} for name, rate in zip("ab", RATES, strict=True)},
        "dispatchers": {"lb": {"targets": ["a", "b"], "policy": "optimal"}},
        "classes": {
            "jobs": {
                "arrival_rate": "rate",
                "routing": {"source": {"lb": 1}, "a": {"sink": 1}, "b": {"sink": 1}},
            }
        },
        "sweep": {"grid": {"rate": arrivals}},
    }
    cold = seconds(lambda: qsweep.sweep(study))
    found = qsweep.sweep(study)["response_time"].values[25::50, 0]
    ours, theirs = typical_seconds(
        lambda: qsweep.sweep(study),
        lambda: [_by_spsolve(each) for each in arrivals[25::50]],
        rounds=3,
    )
    gap = largest_gap(found, np.array([_by_spsolve(each) for each in arrivals[25::50]]))
    yield ratio_row(
        "The optimal dispatcher, 1,000 loads", 1000 / ours, "spsolve", 20 / theirs, gap, 3
    )
    yield Row("  first run, compiling", f"{cold:.1f} s against {ours:.2f} s warm")


def _by_spsolve(rate: float) -> float:
    """Policy iteration from max-ratio, with the cap at which a single queue meets the tolerance."""
    load = rate / sum(RATES)
    cap = next(n for n in range(4, 10**4) if n * load**n * (1 - load) <= TOLERANCE)
    first, second = np.nonzero(np.add.outer(np.arange(cap + 1), np.arange(cap + 1)) <= cap)
    own, number = np.arange(len(first)), np.zeros((cap + 2, cap + 2), int)
    number[first, second] = own
    has_room = first + second < cap
    joins = [
        np.where(has_room, each, own)
        for each in (number[first + 1, second], number[first, second + 1])
    ]
    leaves = [number[np.maximum(first - 1, 0), second], number[first, np.maximum(second - 1, 0)]]
    rates = np.repeat([rate, *RATES, -rate - sum(RATES)], len(own))
    to_second = (second + 1) / RATES[1] < (first + 1) / RATES[0]
    while True:
        targets = np.concatenate([np.where(to_second, joins[1], joins[0]), *leaves, own])
        generator = sparse.csc_array((rates, (np.tile(own, 4), targets)))
        # Jobs and time until the system is empty. A column of ones instead would be dense.
        jobs, time = np.pad(
            spsolve(-generator[1:, 1:], np.column_stack([first + second, 1 + 0 * own])[1:]),
            ((1, 0), (0, 0)),
        ).T
        mean = jobs[targets[0]] / (time[targets[0]] + 1 / rate)
        gain = np.diff((jobs - mean * time)[np.array(joins)], axis=0)[0]
        better = np.where(np.abs(gain) > 1e-10 * jobs, gain < 0, to_second)
        if (better == to_second).all():
            return mean / rate
        to_second = better
