"""Whole Markov sweeps against SciPy's sparse solver, which is handed its matrices ready-built."""

from collections.abc import Callable, Iterator
from typing import Any

import line_solver
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import qsweep
from benchmarks.studies import closed_servers, two_servers
from benchmarks.timing import Row, largest_gap, ratio_row, seconds, typical_seconds

State = tuple[int, ...]
TOLERANCE, JOBS = 1e-8, 20
TWO_RATES, THREE_RATES = (4.0, 1.0), (3.0, 2.0, 1.0)


class Chain:
    """Queues behind a dispatcher, with the balance equations in the form that suits `spsolve`."""

    def __init__(
        self, rates: tuple[float, ...], score: Callable[[int, float], float], arrivals: list[float]
    ) -> None:
        """`arrivals` is the rate with no job present, with one, and so on."""
        states: list[State] = [(0,) * len(rates)]
        numbers = {states[0]: 0}
        entries = []
        for origin, state in enumerate(states):
            moves = [(queue, -1, rates[queue]) for queue, jobs in enumerate(state) if jobs]
            if sum(state) < len(arrivals):
                queue = min(range(len(rates)), key=lambda at: score(state[at], rates[at]))
                moves.append((queue, 1, arrivals[sum(state)]))
            for queue, change, rate in moves:
                following = (*state[:queue], state[queue] + change, *state[queue + 1 :])
                if numbers.setdefault(following, len(states)) == len(states):
                    states.append(following)
                entries += [(rate, numbers[following], origin), (-rate, origin, origin)]
        values, rows, columns = zip(*entries, strict=True)
        balance = sparse.csc_array((values, (rows, columns)))
        # The empty state is pinned to 1. A row of ones would be dense, and slower.
        self.matrix, self.right = balance[1:, 1:], -balance[1:, [0]].toarray().ravel()
        self.jobs = np.sum(states, axis=1)

    def mean_jobs(self) -> float:
        law = spsolve(self.matrix, self.right)
        return law @ self.jobs[1:] / (1 + law.sum())


def rows() -> Iterator[Row]:
    study = two_servers(TWO_RATES, np.linspace(0.1, 0.9, 10_000))
    yield from _compare("Two unequal servers, max-ratio", study, _as_accurate, 10)

    study = closed_servers(THREE_RATES, JOBS, np.linspace(1, 10, 10_000))
    yield from _compare("Three unequal servers, closed, 20 jobs", study, _closed, 10)
    yield _against_line(study)


def _as_accurate(load: float, exact: float) -> Chain:
    """The shortest truncation, to within 5%, that is within the tolerance of `exact`."""
    level = int(np.log(TOLERANCE) / np.log(load))
    while True:
        chain = Chain(TWO_RATES, lambda jobs, rate: (jobs + 1) / rate, [5 * load] * level)
        if abs(chain.mean_jobs() / exact - 1) <= TOLERANCE:
            return chain
        level += 1 + level // 20


def _closed(think: float, _: float) -> Chain:
    return Chain(THREE_RATES, lambda jobs, _: jobs, [(JOBS - n) / think for n in range(JOBS)])


def _compare(
    what: str, study: dict[str, Any], build: Callable[[float, float], Chain], target: int
) -> Iterator[Row]:
    cold = seconds(lambda: qsweep.sweep(study))
    result = qsweep.sweep(study)
    # SciPy gets one point from the middle of each of 50 equal stretches of the axis.
    stride = result.sizes["x"] // 50
    jobs = result["queue_length"].drop_sel(station="think", errors="ignore")[stride // 2 :: stride]
    jobs = jobs.sum(["station", "job_class"])
    chains = [build(*each) for each in zip(jobs["x"].values, jobs.values, strict=True)]

    def solve_each() -> np.ndarray:
        return np.array([chain.mean_jobs() for chain in chains])

    ours, theirs = typical_seconds(lambda: qsweep.sweep(study), solve_each, rounds=5)
    gap = largest_gap(jobs.values, solve_each())
    yield ratio_row(what, result.sizes["x"] / ours, "spsolve", len(chains) / theirs, gap, target)
    yield Row("  first run, compiling", f"{cold:.1f} s against {ours:.2f} s warm")


def _against_line(study: dict[str, Any]) -> Row:
    """LINE splits ties evenly instead of favouring the faster server, so its answer is not ours."""
    model = line_solver.Network("dispatch")
    think = line_solver.Delay(model, "think")
    queues = [line_solver.Queue(model, f"s{i}", line_solver.SchedStrategy.FCFS) for i in range(3)]
    jobs = line_solver.ClosedClass(model, "jobs", JOBS, think)
    think.setService(jobs, line_solver.Exp(1.0))
    for queue, rate in zip(queues, THREE_RATES, strict=True):
        queue.setService(jobs, line_solver.Exp(rate))
        model.addLink(think, queue)
        model.addLink(queue, think)
    think.setRouting(jobs, line_solver.RoutingStrategy.JSQ)
    tables = []
    theirs = seconds(
        lambda: tables.append(line_solver.SolverCTMC(model, verbose=False).getAvgTput())
    )
    ours = seconds(lambda: qsweep.sweep(study)) / len(study["sweep"]["grid"]["x"])
    gap = largest_gap(qsweep.solve(study)["system_throughput"].values, np.ravel(tables[0])[:1])
    return ratio_row("  the same", 1 / ours, "LINE CTMC", 1 / theirs, gap, 0)
