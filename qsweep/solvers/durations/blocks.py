"""Run a stage of formulas over lanes: grouped by their sizes, and a few at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qsweep.runtime.batch import Batch, Cause, Status
from qsweep.runtime.devices import is_cpu, tile_for, width_for
from qsweep.runtime.lanes import alike_lanes
from qsweep.runtime.padding import bucket, padded_lanes
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values
from qsweep.solvers.durations.answers import IMPRECISE
from qsweep.solvers.interface import Problem
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.passages.request import request_of

# The numbers in one array: enough to hide Python's share, and few enough for the cache.
_ENTRIES = 2**15
_COMPILING = 2e9


class Work(NamedTuple):
    """Of each lane."""

    sizes: Sequence[np.ndarray]
    entries: np.ndarray  # of its largest array
    operations: np.ndarray
    # On a CPU, compiling gains little over NumPy's matrix routines and complex functions.
    gains_by_compiling: bool = False


def solved_in_blocks(
    problem: Problem,
    formulas: Callable[[tuple[int, ...], int, Values], Arrays],
    values: Values,
    work: Work,
    terms: int,
) -> Batch:
    """The batch of `values`, with `formulas(sizes, terms, values)` at the lanes that are good."""
    batch, points = values.batch, values.points
    count, described = points.shape[1], request_of(problem).described
    for sizes, lanes in alike_lanes(work.sizes, np.asarray(~batch.failed.all(axis=0))):
        entries, operations = (np.broadcast_to(each, count)[lanes].max() for each in work[1:3])
        fitting = max(bucket(int(_ENTRIES / entries) + 1) // 2, 1)
        is_large = points.shape[0] == 1 and (work.gains_by_compiling or not is_cpu())
        is_large = is_large and problem.is_large(operations, _COMPILING)
        width = padded_lanes(max(len(lanes), points.room[1]))
        tile = tile_for(min(fitting, 256, 1 << width.bit_length() - 1), width, 100 * entries)
        tiling = Tiling(
            width_for(tile, -(-width // tile)), tile, problem.effort(points, operations)
        )

        def function(values: Values, sizes: tuple[int, ...] = sizes) -> Arrays:
            with np.errstate(all="ignore"):
                return formulas(sizes, terms, values)

        stage = Stage(function, (formulas.__qualname__, sizes, terms, described), tiling, is_large)
        is_program = is_large or points.tangents or points.traced
        step = len(lanes) if is_program or points.shape[0] > 1 else 2 * fitting
        for block in np.split(lanes, range(step, len(lanes), step)):
            own = problem.values_at(points if len(block) == count else points.take(1, block))
            try:
                problem.run(stage, own)
            except np.linalg.LinAlgError:
                own.batch.flag(np.ones(1, bool), IMPRECISE)
            except TooLargeError as error:
                own.batch.flag(np.ones(1, bool), Cause(Status.TOO_LARGE, f"a station has {error}"))
            earlier = batch.take(block) if points.shape[0] > 1 else None
            batch.replace(1, block, own.batch if earlier is None else _after(earlier, own.batch))
    return batch


def _after(earlier: Batch, later: Batch) -> Batch:
    """Some requests of a lane may have failed already."""
    earlier.flag_like(later)
    earlier.metrics = later.metrics
    return earlier
