"""A solver of means, and beside it the passages."""

import numpy as np

from qsweep.model import keys
from qsweep.model.metrics import ERROR_ESTIMATE, PASSAGE_METRICS
from qsweep.runtime.batch import Batch, Points
from qsweep.solvers.interface import Offer, Problem, Solver, together
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.passages.one_passage import OnePassage
from qsweep.solvers.passages.visits import visit_graphs


class PassageSolver(Solver):
    understands = MarkovSolver.understands | keys.PASSAGES | keys.WAITS
    advice, subject = MarkovSolver.advice, MarkovSolver.subject
    truncates = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._metrics = problem.metrics
        # The means are solved even if not asked for: they find the unstable and the invalid points.
        others = tuple(name for name in problem.metrics if name not in PASSAGE_METRICS)
        self._means = problem.plan(
            problem._replace(metrics=others or ("system_throughput",), may_approximate=False)
        )
        self._passages = [OnePassage(problem, visits) for visits in visit_graphs(problem.network)]

    def offer(self, points: Points, requests: int) -> Offer:
        each = [self._means.offer(points, requests)]
        for passage in self._passages:
            if not each[-1].is_too_large:
                each.append(passage.offer(points))
        return together(each)

    def solve(self, points: Points) -> Batch:
        batch = self._means.solve(points)
        error = batch.metrics.get(ERROR_ESTIMATE, np.zeros(points.shape))
        metrics = {name: batch.metrics[name] for name in self._metrics if name in batch.metrics}
        parts = []
        for passage in self._passages:
            parts.append(part := Batch(points.shape))
            if (lanes := np.flatnonzero(~batch.failed[0])).size:
                part.replace(1, lanes, passage.solve(points.take(1, lanes)))
                batch.flag_like(part)
        if not batch.failed.all():
            error = np.max([error, *(part.metrics[ERROR_ESTIMATE] for part in parts)], axis=0)
            for name in PASSAGE_METRICS.keys() & self._metrics:
                metrics[name] = np.stack([part.metrics[name] for part in parts])
                if directions := points.directions:
                    batch.slopes[name] = np.stack(
                        [part.slope(name, directions) for part in parts], axis=1
                    )
        batch.metrics = metrics | {ERROR_ESTIMATE: error}
        return batch.keep(batch.metrics)
