"""Solve points together with the derivatives of their metrics."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.expressions import Expression
from qsweep.model.parameters import Parameters
from qsweep.runtime import programs
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.compiled import Effort
from qsweep.runtime.padding import padded_lanes
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.values import NUDGES

Solve = Callable[[Points], Batch]

# A metric that changes by more than this, relatively and absolutely, jumps at the boundary.
_JUMP = 1e-5, 1e-9


def moving(parameters: Parameters, points: Points, names: Sequence[str]) -> Points:
    """The points with a direction for each of `names`.

    A derived parameter follows those that define it, unless `points` gives it.
    """
    known, units = parameters.evaluate(points.values), np.eye(len(names))[..., None, None]
    tangents = dict(zip(names, units, strict=True))
    for name, expression in parameters.definitions(points.values).items():
        earlier = {each: np.atleast_2d(known[each]) for each in tangents if each != name}
        if (
            name in tangents
            and parameters.sources(expression.names, {*points.values, *earlier}) & earlier.keys()
        ):
            moved = points.with_values(earlier, {each: tangents[each] for each in earlier})
            tangents[name] = tangents[name] + slopes_of([expression], parameters, moved)[0]
    return points.with_values({name: np.atleast_2d(known[name]) for name in names}, tangents)


def slopes_of(
    expressions: Sequence[Expression],
    parameters: Parameters,
    points: Points,
    read: Batch | None = None,
) -> list[np.ndarray]:
    """[direction, 1, 1 or lane] of each. They may also read the metrics of the batch `read`."""
    given = {name: each for name, each in points.values.items() if name in parameters.numbers}
    given |= read.metrics if read else {}
    tangents = points.tangents | (read.slopes if read else {})
    needs = {each: parameters.sources(each.names, given) for each in expressions}
    moved = [
        each for each, own in needs.items() if own & tangents.keys() and each.tree not in given
    ]
    found: dict[str, np.ndarray] = {}
    if moved:
        lanes, names = points.shape[1], frozenset().union(*(needs[each] for each in moved))
        width = padded_lanes(max(lanes, points.room[1]))

        def spread(array: np.ndarray) -> np.ndarray:
            return np.broadcast_to(1.0 * array, (*array.shape[:-1], max(lanes, min(width, 2))))

        def evaluated(inputs: Arrays) -> tuple[Arrays, None]:
            known = inputs | parameters.evaluate(inputs)
            return {str(at): each(known) for at, each in enumerate(moved)}, None

        inputs = {name: spread(given[name]) for name in names}
        along = {name: spread(tangents[name]) for name in names & tangents.keys()}
        identity, tiling = (
            (moved, parameters.definitions(names)),
            Tiling(width, width, Effort.LIGHT),
        )
        found = programs.run(evaluated, identity, inputs, along, lanes, tiling).slopes
    still = np.zeros((points.directions, 1, 1))
    return [
        found[str(moved.index(each))] if each in moved else tangents.get(str(each.tree), still)
        for each in expressions
    ]


def with_slopes(
    solve: Solve, parameters: Parameters, points: Points, names: Sequence[str]
) -> Batch:
    """With a slope [name, ..., request, lane] for every metric.

    At a boundary, such as a probability of 0, the values are those just inside it.
    """
    batch = solve(moving(parameters, points, names))
    batch.slopes = {
        name: np.where(np.isnan(each), np.nan, batch.slope(name, len(names)))
        for name, each in batch.metrics.items()
    }
    return batch


def with_one_sided_slopes(
    solve: Solve, parameters: Parameters, points: Points, names: Sequence[str]
) -> Batch:
    """The same, with the values at the boundary itself. One that jumps there has no slope."""
    nudges: list[float] = []
    token = NUDGES.set(nudges)
    try:
        inside = with_slopes(solve, parameters, points, names)
    finally:
        NUDGES.reset(token)
    if not (nudge := max(nudges, default=0)):
        return inside
    batch = solve(points)
    batch.slopes = {
        name: unless_it_jumps(inside.slopes[name], each, inside.metrics[name], nudge)
        for name, each in batch.metrics.items()
    }
    return batch


def unless_it_jumps(slopes: Any, values: Any, inside: Any, nudge: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        expected = 10 * nudge * abs(slopes) + _JUMP[0] * abs(values) + _JUMP[1]
        return xp.where(abs(inside - values) <= expected, slopes, np.nan)


def envelope(weights: np.ndarray, slopes: np.ndarray | None) -> np.ndarray:
    """Weights [state, lane] that are as large as these wherever they or their slopes are.

    Error control reads it, so that a state which only a derivative needs is not left out.
    """
    if slopes is None:
        return weights
    sizes = np.nan_to_num(np.abs(slopes), posinf=0)
    sums = sizes.sum(axis=1, keepdims=True)
    return weights + (sizes / np.where(sums > 0, sums, 1)).max(axis=0) * weights.sum(axis=0)
