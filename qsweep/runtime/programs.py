"""Compile a function that is written with `xp`, with its derivatives, to run a tile at a time.

Whatever the function reads besides its inputs becomes further inputs: a study's numbers, a chain's
tables. So a program is told from others by its operations alone, and many studies share it.
"""

import contextlib
import functools
import hashlib
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from qsweep.kernels.launches import PORTABLE
from qsweep.kernels.tiles import map_tiles
from qsweep.model.arrays import xp
from qsweep.runtime import cache_files, compiled, program_cache, twins
from qsweep.runtime.activity import doing
from qsweep.runtime.compiled import Effort
from qsweep.runtime.devices import device
from qsweep.runtime.padding import pad
from qsweep.runtime.tracing import tracing

# By name. The last axis is the lane, and has length 1 if an array is the same at all.
Arrays = dict[str, Any]
# It gives arrays, and a note that depends on none of them.
Function = Callable[[Arrays], tuple[Arrays, Any]]
# Arrays whose names begin so tell how far a program got, and may differ between twins.
STEERING = ("error", "steps")
_KEPT = 64


class Tiling(NamedTuple):
    width: int  # the lanes of one call
    tile: int  # the lanes that it works on at a time; this divides the width
    effort: Effort = Effort.FULL
    twin: str = ""  # the name of the kernel in it that a GPU may run through Pallas


class Found(NamedTuple):
    arrays: Arrays
    slopes: Arrays  # [direction, ...], of those that are floats
    note: Any


class _Trace(NamedTuple):
    digest: str
    constants: list[np.ndarray]
    outputs: Any  # their tree
    note: Any


@dataclass(unsafe_hash=True)
class _Program:
    digest: str
    tile: int
    jaxpr: Callable[[], core.Jaxpr] | None = field(compare=False, repr=False)


_traces: OrderedDict[str, _Trace] = OrderedDict()
_lock = threading.RLock()


def run(
    function: Function,
    identity: object,
    inputs: Arrays,
    tangents: Arrays,
    lanes: int,
    tiling: Tiling,
) -> Found:
    """`tangents` has [direction, ...] for the inputs that move.

    The `repr` of `identity` has to tell the function from every other, with all that it reads.
    """
    launch = PORTABLE
    if tiling.twin and not tangents and xp.is_known(inputs):

        def first_tile() -> list[np.ndarray]:
            found = _run(function, identity, inputs, {}, min(lanes, tiling.tile), tiling).arrays
            return [1.0 * each for name, each in found.items() if not name.startswith(STEERING)]

        launch = twins.chosen(tiling.twin, repr((identity, tiling)), first_tile)
    with twins.launching(launch):
        return _run(function, identity, inputs, tangents, lanes, tiling)


def _run(
    function: Function,
    identity: object,
    inputs: Arrays,
    tangents: Arrays,
    lanes: int,
    tiling: Tiling,
) -> Found:
    width, tile, effort, _ = tiling

    leaves, tree = jax.tree.flatten((inputs, tangents))
    types = [((*each.shape[:-1], min(each.shape[-1], 2)), each.dtype.char) for each in leaves]

    @functools.cache
    def make() -> tuple[_Trace, core.Jaxpr]:
        shapes = (
            jax.ShapeDtypeStruct((*shape[:-1], tile if shape[-1] > 1 else 1), kind)
            for shape, kind in types
        )
        return _traced(function, jax.tree.unflatten(tree, shapes))

    trace = _remembered((identity, tree, types, tile, twins.LAUNCH.get()), make)
    program, parts = _Program(trace.digest, tile, lambda: make()[1]), []
    for start in range(0, lanes, width):
        used = min(lanes - start, width)
        own = [each if each.shape[-1] == 1 else _cut(each, start, width) for each in leaves]
        found = compiled.run(_tiled, program, trace.constants, own, np.int32(used), effort=effort)
        parts.append([_first(each, used) for each in found])
    # The cache of programs keeps this as a key, and must not keep a model alive.
    program.jaxpr = None
    whole = [
        xp.concatenate(each, axis=-1) if each[1:] else each[0] for each in zip(*parts, strict=True)
    ]
    arrays, slopes = trace.outputs.unflatten(whole)
    return Found(arrays, slopes, trace.note)


def _first(array: Any, lanes: int) -> Any:
    if array.shape[-1] >= lanes:
        return array[..., :lanes]
    return xp.broadcast_to(array, (*array.shape[:-1], lanes))


def _cut(array: Any, start: int, width: int) -> Any:
    part = array[..., start : start + width]
    if part.shape[-1] == 1:
        return xp.repeat(part, width, axis=-1)
    return pad(part, -1, width)


def _tiled(program: _Program, constants: list[Any], inputs: list[Any], used: Any) -> list[Any]:
    assert program.jaxpr is not None
    solve = core.jaxpr_as_fun(core.ClosedJaxpr(program.jaxpr(), constants))
    return map_tiles(lambda part: solve(*part), inputs, program.tile, used)


def _traced(function: Function, shapes: Any) -> tuple[_Trace, core.Jaxpr]:
    notes = []

    def plain(inputs: Arrays) -> Arrays:
        found, note = function(inputs)
        notes.append(note)
        return {name: jnp.atleast_2d(each) for name, each in found.items()}

    def with_slopes(inputs: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        if not tangents:
            return plain(inputs), {}

        def along(direction: Arrays) -> tuple[Arrays, Arrays]:
            moving = {name: inputs[name] for name in direction}
            direction = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), direction, moving)
            found, slopes = jax.jvp(lambda each: plain(inputs | each), (moving,), (direction,))
            return found, {name: slopes[name] for name in found if found[name].dtype.kind == "f"}

        found, slopes = jax.vmap(along)(tangents)
        return {name: each[0] for name, each in found.items()}, slopes

    with doing("compiling"), tracing():
        closed, outputs = jax.make_jaxpr(with_slopes, return_shape=True)(*shapes)
    digest = hashlib.sha256("".join(_described(closed.jaxpr)).encode()).hexdigest()
    constants = [np.asarray(each) for each in closed.consts]
    return _Trace(digest, constants, jax.tree.structure(outputs), notes[0]), closed.jaxpr


def _remembered(identity: object, make: Callable[[], tuple[_Trace, core.Jaxpr]]) -> _Trace:
    """Tracing takes longer than many sweeps do, so a trace is kept, on disk too."""
    key = hashlib.sha256(repr(identity).encode()).hexdigest()
    with _lock:
        if (trace := _traces.pop(key, None)) is None:
            path = program_cache.path_for(key, device())
            # A foreign file is only a miss.
            with contextlib.suppress(Exception):
                trace = pickle.loads((path and cache_files.read(path)) or b"")
            if trace is None:
                trace = make()[0]
                if path:
                    cache_files.write(path, pickle.dumps(trace))
        _traces[key] = trace
        if len(_traces) > _KEPT:
            _traces.popitem(last=False)
    return trace


def _described(part: Any) -> Iterator[str]:
    """All that decides what a jaxpr computes. Its printed form leaves out the values of arrays."""
    if isinstance(part, core.ClosedJaxpr):
        yield from _described((part.jaxpr, [np.asarray(each) for each in part.consts]))
    elif isinstance(part, core.Jaxpr):
        numbers: dict[Any, int] = {}

        def named(variables: list[Any]) -> list[Any]:
            return [
                np.asarray(each.val)
                if isinstance(each, core.Literal)
                else f"{numbers.setdefault(each, len(numbers))} {each.aval}"
                for each in variables
            ]

        yield from _described([named(part.constvars), named(part.invars)])
        for each in part.eqns:
            ends = named(each.invars), named(each.outvars)
            yield from _described((each.primitive.name, *ends, list(each.params.items())))
        yield from _described(named(part.outvars))
    elif isinstance(part, tuple | list):
        yield "("
        for each in part:
            yield from _described(each)
        yield ")"
    elif isinstance(part, np.ndarray):
        yield f"{part.dtype}{part.shape}{part.tobytes().hex()},"
    else:
        # The rule of a derivative is a Python function, and is not compiled.
        yield "rule," if "0x" in (text := repr(part)) else f"{text},"
