"""The runs of one point, on all cores, and the totals of their segments."""

import functools
import os
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np

from qsweep.runtime.batch import Cause
from qsweep.runtime.machine import cores
from qsweep.runtime.stopping import STOP
from qsweep.solvers.interface import Sampling
from qsweep.solvers.simulation.answers import Answers
from qsweep.solvers.simulation.run import Run
from qsweep.solvers.simulation.tables import Model
from qsweep.solvers.simulation.totals import Columns

BATCHES = 32
_FEWEST_SEGMENTS = 8
# Every job and every queue has to move many times before anything is believed.
_SHORTEST_RUN, _EVENTS_A_JOB = 1000, 50
# The shortest runs together cost at most this, so a large model warms up only once.
_FIRST_EVENTS = 400_000


def run_count(sampling: Sampling, size: float) -> int:
    """`size` counts the queues and the jobs."""
    affordable = max(int(_FIRST_EVENTS / (_EVENTS_A_JOB * size)), 1)
    return min(sampling.replications, 1 << (affordable.bit_length() - 1))


def shortest_run(size: float | np.ndarray) -> np.ndarray:
    return np.maximum(_EVENTS_A_JOB * size, _SHORTEST_RUN)


class Replications:
    """Each run is cut into segments of as many events. Too many are merged in pairs."""

    def __init__(self, model: Model, answers: Answers, sampling: Sampling, size: float) -> None:
        self.columns, count = Columns(model.state), run_count(sampling, size)
        if sampling.start == "both" and model.tables["classes"]["surge_end"].any():
            count = max(count, 2)
        surged = [
            sampling.start == "overloaded" or (sampling.start == "both" and at % 2 == 1)
            for at in range(count)
        ]
        keys = np.random.SeedSequence(sampling.seed).generate_state(count, np.uint64).view(np.int64)
        self._stops = [each for each in (threading.Event(), STOP.get()) if each]
        check = functools.partial(check_stops, self._stops)
        self._runs = [
            Run(model, self.columns, key, answers, count, is_surged, check)
            for key, is_surged in zip(keys.tolist(), surged, strict=True)
        ]
        self._half = max(_FEWEST_SEGMENTS, BATCHES // count)
        self._totals = np.zeros((count, 2 * self._half, self.columns.width))
        # Of each run. The segments start at a length from which doubling leads to the budget.
        self.shortest, longest = (
            float(shortest_run(size)),
            sampling.events // count // (2 * self._half),
        )
        halvings = max(int(np.log2(longest * self._half / self.shortest)), 0)
        self._segments, self._length = 0, longest >> halvings
        self.budget = 2 * self._half * (self._length << halvings)

    @property
    def events(self) -> int:
        """Of each run."""
        return self._segments * self._length

    @property
    def totals(self) -> np.ndarray:
        """[run, segment, column]"""
        return self._totals[:, : self._segments]

    @property
    def cause(self) -> Cause | None:
        return next((each.cause for each in self._runs if each.cause), None)

    def lengthen(self, events: float) -> None:
        """To at least as many events a run, within the budget."""
        goal = min(max(events, self._half * self._length), self.budget)
        try:
            (self._segments, self._length), *_ = list(
                threads().map(functools.partial(self._go_on, goal), self._runs, self._totals)
            )
        except BaseException:
            self._stops[0].set()
            raise

    def _go_on(self, goal: float, run: Run, totals: np.ndarray) -> tuple[int, int]:
        segments, length = self._segments, self._length
        while segments * length < goal:
            if segments == len(totals):
                segments, length = self._half, 2 * length
                totals[:segments] = totals[::2] + totals[1::2]
                totals[segments:] = 0
            run.stretch(length, totals[segments])
            segments += 1
        run.look_for_deadlock()
        return segments, length


def check_stops(stops: list[threading.Event]) -> None:
    if any(each.is_set() for each in stops):
        raise CancelledError


@functools.cache
def threads() -> ThreadPoolExecutor:
    """One for all points, so that few points and many alike keep each core busy."""
    # A worker of a cluster is held to one core by this variable.
    return ThreadPoolExecutor(1 if os.environ.get("NPROC") == "1" else cores(), "qsweep-simulation")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=threads.cache_clear)
