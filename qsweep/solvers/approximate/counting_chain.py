"""The Markov chain of how many jobs are of each kind. A pool finishes any of its tasks alike."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from qsweep.model.arrays import xp
from qsweep.runtime.values import joined
from qsweep.solvers.approximate.job_kinds import Kind
from qsweep.solvers.markov.in_program import distribution_in_program
from qsweep.solvers.markov.stationary import Pattern, stationary_distributions

Chances = Mapping[int, Mapping[Kind, np.ndarray]]  # of the next kind, by routing row


def state_count(kinds: int, jobs: int) -> int:
    return math.comb(jobs + kinds - 1, jobs)


class CountingChain:
    def __init__(self, kinds: Sequence[Kind], chances: Chances, pools: int, jobs: int) -> None:
        bars = np.array(
            [*itertools.combinations(range(jobs + len(kinds) - 1), len(kinds) - 1)], int
        )
        counts = np.diff(bars, axis=1, prepend=-1, append=jobs + len(kinds) - 1) - 1
        numbers = {row.tobytes(): index for index, row in enumerate(counts)}
        self._tasks = counts @ [[each.pools.count(pool) for pool in range(pools)] for each in kinds]
        # Of each way to change: its pool, its states, the kind's share there, and what it follows.
        self._ways: list[tuple[int, np.ndarray, np.ndarray, tuple[int, Kind] | None]] = []
        targets = []
        for index, kind in enumerate(kinds):
            (origins,), is_last = np.nonzero(counts[:, index]), len(kind.pools) == 1
            for pool in set(kind.pools):
                share = counts[origins, index] * kind.pools.count(pool) / self._tasks[origins, pool]
                for after in set(chances[kind.row] if is_last else [kind.without(pool)]) - {kind}:
                    change = np.diff(
                        np.eye(len(kinds), dtype=int)[[index, kinds.index(after)]], axis=0
                    )
                    targets += [numbers[row.tobytes()] for row in counts[origins] + change]
                    self._ways.append(
                        (pool, origins, share, (kind.row, after) if is_last else None)
                    )
        origins = np.concatenate([each[1] for each in self._ways])
        self._order = np.argsort(targets, kind="stable")
        self.pattern = Pattern(len(counts), origins[self._order], np.array(targets)[self._order])

    def distributions(
        self, speeds: Sequence[np.ndarray], chances: Chances, tolerance: float
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """For each pool the chances [tasks, lane], shaped like its `speeds`; and the error."""
        rates = joined(
            [
                speeds[pool][self._tasks[states, pool]]
                * share[:, None]
                * (chances[routed[0]][routed[1]] if routed else 1.0)
                for pool, states, share, routed in self._ways
            ]
        )[self._order]
        starts = np.zeros(1, int)
        if xp.is_known(rates):
            distribution, error = (
                np.empty((self.pattern.states, rates.shape[1])),
                np.empty(rates.shape[1]),
            )
            for each in stationary_distributions(self.pattern, rates, starts, "markov", tolerance):
                distribution[:, each.lanes], error[each.lanes] = each.distribution, each.error
        else:
            distribution, error, _ = distribution_in_program(
                self.pattern, rates, starts, "markov", tolerance, {}
            )
        states = np.arange(self.pattern.states)
        by_tasks = (
            scipy.sparse.csr_array(
                (np.ones(len(states)), (tasks, states)), (len(speed), len(states))
            )
            for tasks, speed in zip(self._tasks.T, speeds, strict=True)
        )
        return [xp.product(each, distribution) for each in by_tasks], error
