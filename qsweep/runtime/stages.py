"""A *stage* goes from the `Values` of some points to their metrics, and is written with `xp`.

For a few points it runs on the host, around kernels that many models share. For a large sweep, and
for derivatives, the whole of it is one compiled program.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.parameters import HIDDEN, Parameters
from qsweep.model.quantities import Quantity
from qsweep.runtime import programs
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.values import NUDGES, Values, ValuesInProgram

# Inside a program a tangent has no direction, and only tells which values move.
MOVES = np.zeros((0, 1, 1))
_CAUSE, _NUDGE = f"{HIDDEN}cause", f"{HIDDEN}nudge"


class Stage(NamedTuple):
    # Its arrays are [..., request, lane]. It flags bad points in the batch of its values.
    function: Callable[[Values], Arrays]
    # With the problem, its `repr` has to tell all that the function reads apart from the values.
    shape: object
    tiling: Tiling
    is_large: bool = False
    # Arrays [..., lane] for `Values.from_host`, and [direction, ..., lane] of those that move.
    from_host: Mapping[str, Any] = {}
    tangents: Mapping[str, Any] = {}


class Model(NamedTuple):
    """What a stage may read besides its `shape`."""

    parameters: Parameters
    counts: Sequence[Quantity]  # the network's whole numbers
    identity: object
    rounding: float


def run_stage(stage: Stage, values: Values, model: Callable[[], Model]) -> Batch:
    """The batch of `values`, with the stage's metrics and their slopes."""
    batch, points = values.batch, values.points
    (requests, lanes), tiling = points.shape, stage.tiling

    def everywhere(array: Any) -> Any:
        part = array[..., :requests, :]
        if part.shape[-2:] == (requests, lanes):
            return part
        return xp.broadcast_to(part, (*part.shape[:-2], requests, lanes))

    is_moving = points.tangents or stage.tangents
    if not (stage.is_large or is_moving) and xp.is_known(points.values, dict(stage.from_host)):
        values.from_host = stage.from_host
        batch.metrics = {name: everywhere(each) for name, each in stage.function(values).items()}
        return batch

    parameters, counts, identity, rounding = model()

    def at_lanes(array: Any) -> Any:
        return xp.broadcast_to(xp.floats(array), (1, max(lanes, min(tiling.width, 2))))

    # A study is often differentiated again at other values, and then needs no new trace.
    given = {
        name: np.atleast_2d(each) for name, each in parameters.constants().items() if is_moving
    }
    given |= {
        name: at_lanes(each)
        if each.size > 1 or name in points.tangents or lanes == 1
        else xp.floats(each)
        for name, each in points.values.items()
        if len(each) == 1 and (name in parameters.numbers or name.startswith(HIDDEN))
    }
    # Whole numbers decide shapes, so a program takes the host's own: it might round differently.
    counts = [each for each in counts if parameters.sources(each.expression.names, given)]
    whole = {each: own for each in counts if len(own := values.at_points(each)) == 1}
    inputs = _named("value", given) | _named("host", stage.from_host)
    inputs |= {f"count {at}": whole[each] for at, each in enumerate(counts) if each in whole}
    tangents = _named("value", points.tangents) | _named("host", stage.tangents)

    def function(inputs: Arrays) -> tuple[Arrays, Any]:
        shape, nudges = (1, tiling.tile), list[Any]()
        own = Points(_under("value", inputs), shape, tangents=dict.fromkeys(points.tangents, MOVES))
        inside = ValuesInProgram(parameters, own, Batch(shape), rounding)
        known = {counts[int(at)]: each for at, each in _under("count", inputs).items()}
        inside.take_on(known, _under("host", inputs))
        token = NUDGES.set(nudges)
        try:
            found = stage.function(inside)
        finally:
            NUDGES.reset(token)
        codes, causes = inside.batch.flags
        extra = {_NUDGE: xp.stack(nudges).max().reshape(1, 1)} if nudges else {}
        return found | extra | {_CAUSE: codes}, causes

    name = getattr(stage.function, "func", stage.function).__qualname__
    key = name, stage.shape, identity, parameters.definitions(given), sorted(points.tangents)
    tangents = {name: each for name, each in tangents.items() if len(each)}
    found, slopes, causes = programs.run(
        function, (key, rounding, tiling.tile), inputs, tangents, lanes, tiling
    )
    batch.flag_each(everywhere(found.pop(_CAUSE)), causes)
    if _NUDGE in found:
        NUDGES.get([]).append(found.pop(_NUDGE).max())
    batch.metrics = {name: everywhere(each) for name, each in found.items()}
    batch.slopes = {name: everywhere(each) for name, each in slopes.items() if name in found}
    return batch


def _named(kind: str, arrays: Mapping[str, Any]) -> Arrays:
    return {f"{kind} {name}": each for name, each in arrays.items()}


def _under(kind: str, arrays: Arrays) -> Arrays:
    prefix = f"{kind} "
    return {name[len(prefix) :]: each for name, each in arrays.items() if name.startswith(prefix)}
