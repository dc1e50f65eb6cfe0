"""The choices of an optimal dispatcher at one point, as a table of the jobs at its targets."""

import dataclasses

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.network import Dispatcher
from qsweep.runtime.batch import Points
from qsweep.solvers.interface import Problem
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.markov.station_states import TooLargeError


def as_table(problem: Problem, dispatcher: Dispatcher, jobs: int) -> Dispatcher:
    """With a row for every likely state, and if open for all with up to `jobs` jobs."""
    network, key = problem.network, f"dispatchers.{dispatcher.name}"
    if max(dispatcher.targets) >= len(network.stations) or any(
        network.stations[each].copies.constant != 1 for each in dispatcher.targets
    ):
        raise StudyError("a table needs stations without copies as its targets; list each one", key)
    points = Points({}, (1, 1))
    solver = MarkovSolver(problem._replace(metrics=(), method="markov"))
    batch, extents = solver.extents(points)
    for cause in batch.failures() or solver.solve(points).failures():
        raise StudyError(f"{cause.message}; change the parameters", key)
    # The cap on open jobs bends the choices near it, so the chain goes further than the table.
    extent, values = extents[0], problem.values_at(points)
    most = max(extent.level, jobs) if extent.level else np.inf
    if extent.level:
        extent = extent._replace(
            level=int(most) + min(extent.level, 32),
            queue_bounds=extent.queue_bounds if extent.level > jobs else (),
        )
    try:
        solver.prepared(extent, values).terms(values, 0.0)
    except TooLargeError as error:
        raise StudyError(f"its table needs a chain with {error}; ask for fewer jobs", key) from None

    table: dict[tuple[int, ...], int] = {}
    for rows, chosen in values.decisions.values():
        for seen, row in rows.items():
            counts = tuple(np.frombuffer(seen, np.int32)[: len(dispatcher.targets)].tolist())
            if (
                sum(counts) < most
                and table.setdefault(counts, int(chosen[row, 0])) != chosen[row, 0]
            ):
                raise StudyError(
                    "no table can hold it: it looks at more than the jobs at its targets",
                    key,
                )
    return dataclasses.replace(dispatcher, policy="table", table=table, table_is_partial=True)
