"""Passage times against SciPy, which is handed its generators and start laws ready-built."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import expm_multiply, spsolve

import qsweep
from benchmarks.studies import cpu_and_disks
from benchmarks.timing import Row, ratio_row, seconds, typical_seconds

JOBS, PEER_POINTS, TIMES = 10, 10, 100
DISK_RATES = (0.8, 0.6)
TOLERANCE = 1e-8


class TaggedChain:
    """A state is the three queues, the tagged job's station, and the jobs ahead of it there."""

    def __init__(self, cpu_rate: float, repeats: float) -> None:
        """A job goes from the CPU back to it with chance `repeats`, else to either disk."""
        rates = (cpu_rate, *DISK_RATES)
        routing = [{0: repeats, 1: (1 - repeats) / 2, 2: (1 - repeats) / 2}, {0: 1.0}, {0: 1.0}]
        queues = [
            each for each in itertools.product(range(JOBS + 1), repeat=3) if sum(each) == JOBS
        ]
        states = [
            (each, at, ahead) for each in queues for at in range(3) for ahead in range(each[at])
        ]
        number = {state: index for index, state in enumerate(states)}
        loads = np.array([1, routing[0][1], routing[0][2]]) / rates
        entries, self.start = [], np.zeros(len(states))
        for index, (jobs, at, ahead) in enumerate(states):
            for origin in (each for each in range(3) if jobs[each]):
                for target, chance in routing[origin].items():
                    rate = rates[origin] * chance
                    after = tuple(n - (i == origin) + (i == target) for i, n in enumerate(jobs))
                    moves = origin == at and not ahead
                    place = (target, after[target] - 1) if moves else (at, ahead - (origin == at))
                    entries.append((-rate, index, index))
                    if moves and target == 0 and (origin == 0) == (repeats > 0):
                        self.start[number[after, *place]] += rate * np.prod(loads**jobs)
                    else:
                        entries.append((rate, number[after, *place], index))
        values, *where = zip(*entries, strict=True)
        self.generator = sparse.csr_array((values, where))
        self.generator.eliminate_zeros()
        self.start /= self.start.sum()
        self.pace = -self.generator.diagonal().min()
        self.jumps = sparse.eye_array(len(states), format="csr") + self.generator / self.pace

    def mean(self) -> float:
        return spsolve(-self.generator, self.start).sum()

    def by_exponential(self, times: np.ndarray) -> np.ndarray:
        return 1 - expm_multiply(self.generator, self.start, 0, times[-1], len(times)).sum(axis=1)

    def by_uniformization(self, times: np.ndarray) -> np.ndarray:
        steps = int(special.pdtrik(1 - TOLERANCE, self.pace * times[-1])) + 2
        law, survival = self.start, np.empty(steps)
        ones = np.ones(len(law))
        for step in range(steps):
            survival[step], law = ones.dot(law), self.jumps @ law
        counts, ticks = np.arange(steps), self.pace * times[:, None] + 1e-300
        logs = counts * np.log(ticks) - ticks - np.log(np.maximum(counts, 1)).cumsum()
        return 1 - np.exp(np.maximum(logs, -100)) @ survival


def rows() -> Iterator[Row]:
    yield from _compare("A CPU and two disks, one cycle", 0.0, 10_000)
    yield from _compare("The same, a job of five CPU bursts", 0.2, 2000)


def _compare(what: str, repeats: float, points: int) -> Iterator[Row]:
    rates = np.linspace(0.8, 1.6, points)
    chosen = slice(points // PEER_POINTS // 2, None, points // PEER_POINTS)
    chains = [TaggedChain(rate, repeats) for rate in rates[chosen]]
    times = np.linspace(0, 5 * np.mean([chain.mean() for chain in chains]), TIMES)
    study = cpu_and_disks(rates, DISK_RATES, JOBS, repeats, times)
    cold = seconds(lambda: qsweep.sweep(study))
    found = qsweep.sweep(study)["passage_cdf"].values[chosen, 0]
    peers = {
        "expm_multiply": (1000, lambda: [chain.by_exponential(times) for chain in chains]),
        "uniformization": (5, lambda: [chain.by_uniformization(times) for chain in chains]),
    }
    everything = study | {"report": {"times": times}}
    qsweep.sweep(everything)
    ours, with_all, *theirs = typical_seconds(
        lambda: qsweep.sweep(study),
        lambda: qsweep.sweep(everything),
        *(solve for _, solve in peers.values()),
        rounds=5,
    )
    for (name, (target, solve)), taken in zip(peers.items(), theirs, strict=True):
        gap = np.abs(found - solve()).max()
        # The target is set for one cycle.
        yield ratio_row(what, points / ours, name, PEER_POINTS / taken, gap, target * (not repeats))
    yield Row("  with every default metric", f"{points / with_all:,.0f} points/s")
    yield Row("  first run, compiling", f"{cold:.1f} s against {ours:.2f} s warm")
