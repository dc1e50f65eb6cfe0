"""A study as a part of the user's own JAX program, in float64 whatever the type of that.

Points do not depend on each other, so all first derivatives take one forward pass a parameter.
JAX gets them as factors of its tangents, which gives reverse mode through loops of any length.
They are a function of the same kind as the metrics, and so have derivatives themselves.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from qsweep.model.arrays import xp
from qsweep.runtime.batch import Points
from qsweep.runtime.derivatives import unless_it_jumps
from qsweep.runtime.stages import MOVES
from qsweep.runtime.tracing import tracing
from qsweep.runtime.values import NUDGES
from qsweep.sweeps.study_solver import StudySolver

Metrics = dict[str, Array]
# For each derivative that has been taken, the positions of the parameters that it is along.
Order = tuple[tuple[int, ...], ...]
# The digits that a float32 always holds, and those that it takes to tell any two apart.
_DIGITS = range(6, 10)


def as_written(values: Any) -> Any:
    """A float32 becomes the shortest decimal that rounds to it, so that 0.9 is still 3 * 0.3."""
    exact = found = values.astype(np.float64)
    if values.dtype != np.float32:
        return exact
    with np.errstate(all="ignore"):
        leading = xp.floor(xp.log10(abs(exact)))
        for digits in reversed(_DIGITS):
            scale = 10.0 ** abs(places := digits - 1 - leading)
            rounded = xp.where(
                places > 0, xp.rint(exact * scale) / scale, xp.rint(exact / scale) * scale
            )
            found = xp.where(rounded.astype(np.float32) == values, rounded, found)
    return found


class TracedStudy:
    """Making one raises `DeclinedError` if the host has to see the values of `names`."""

    def __init__(
        self,
        solver: StudySolver,
        metrics: Sequence[str],
        known: Mapping[str, np.ndarray],
        names: tuple[str, ...],
        shape: tuple[int, ...],
    ) -> None:
        self._solver, self._metrics, self._known, self._names = solver, metrics, known, names
        self._function = functools.cache(self._function_of)
        self._exported = functools.cache(self._exported_of)
        self._exported((), shape, jnp.result_type(float))

    def __call__(self, *columns: Array) -> Metrics:
        """[..., the metric's dimensions], and the status as a float."""
        return self._function(())(*columns)

    def _function_of(self, order: Order) -> Callable[..., Metrics]:
        """Its arrays have a further axis at the end for each derivative in `order`."""

        @custom_vmap
        def batched(*columns: Array) -> Metrics:
            return self._exported(order, columns[0].shape, columns[0].dtype)(*columns)

        @batched.def_vmap
        def as_more_lanes(size: int, are_mapped: list[bool], *columns: Array) -> tuple[Any, Any]:
            pairs = zip(columns, are_mapped, strict=True)
            found = batched(
                *(
                    each if is_mapped else jnp.broadcast_to(each, (size, *each.shape))
                    for each, is_mapped in pairs
                )
            )
            return found, dict.fromkeys(found, True)

        def with_tangents(columns: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
            zero = jax.custom_derivatives.SymbolicZero
            moving = tuple(at for at, each in enumerate(tangents) if not isinstance(each, zero))
            direction = jnp.stack([tangents[at] for at in moving], axis=-1)

            def along(slopes: Array) -> Array:
                inner = range(direction.ndim - 1, slopes.ndim - 1)
                return (slopes * jnp.expand_dims(direction, tuple(inner))).sum(axis=-1)

            return differentiable(*columns), jax.tree.map(
                along, self._function((*order, moving))(*columns)
            )

        differentiable = jax.custom_jvp(lambda *columns: batched(*columns))
        differentiable.defjvp(with_tangents, symbolic_zeros=True)
        return differentiable

    def _exported_of(
        self, order: Order, shape: tuple[int, ...], kind: Any
    ) -> Callable[..., Metrics]:
        """Exporting fixes its types, which the user's settings would otherwise narrow."""

        def solved(*columns: Array) -> Metrics:
            found = self._derivatives(
                order, shape, [as_written(each).reshape(1, -1) for each in columns]
            )
            by_lane = {name: jnp.moveaxis(each[..., 0, :], -1, 0) for name, each in found.items()}
            return {
                name: each.reshape((*shape, *each.shape[1:])).astype(kind)
                for name, each in by_lane.items()
            }

        with tracing():
            exported = jax.export.export(jax.jit(solved))(
                *[jax.ShapeDtypeStruct(shape, kind)] * len(self._names)
            )
        return jax.jit(exported.call)

    def _derivatives(self, order: Order, shape: tuple[int, ...], columns: list[Array]) -> Metrics:
        """[the metric's dimensions, a direction for each derivative, 1, lane]"""
        if not order:
            return self._solve(shape, (), columns)[0]
        moving = tuple(self._names[at] for at in sorted({at for each in order for at in each}))
        function = functools.partial(self._inside, shape, moving)
        for positions in order:
            function = functools.partial(_along, function, positions)
        slopes, (inside, nudge) = function(columns)
        values = self._solve(shape, (), columns)[0] if nudge is not None else inside

        def checked(name: str) -> Array:
            own, near = (
                jnp.expand_dims(each[name], range(-2 - len(order), -2)) for each in (values, inside)
            )
            found = slopes[name]
            if nudge is not None:
                found = jnp.where(nudge > 0, unless_it_jumps(found, own, near, nudge), found)
            # A metric that is undefined must not spoil the gradient of one that is not.
            return jnp.where(jnp.isnan(own) | (name == "status"), 0.0, found)

        return {name: checked(name) for name in slopes}

    def _inside(self, shape: tuple[int, ...], moving: tuple[str, ...], columns: list[Array]) -> Any:
        found, nudge = self._solve(shape, moving, columns)
        return found, (found, nudge)

    def _solve(
        self, shape: tuple[int, ...], moving: tuple[str, ...], columns: list[Array]
    ) -> tuple[Metrics, Array | None]:
        """And by how much the `moving` values may have been moved off a boundary."""
        known = {
            name: (each if each.size == 1 else np.broadcast_to(each, shape)).reshape(1, -1)
            for name, each in self._known.items()
        }
        values: dict[str, Any] = known | dict(zip(self._names, columns, strict=True))
        points = Points(values, (1, math.prod(shape)), tangents=dict.fromkeys(moving, MOVES))
        token = NUDGES.set(nudges := list[Any]())
        try:
            batch = self._solver.traced(points)
        finally:
            NUDGES.reset(token)
        found = {name: batch.metrics[name] for name in self._metrics} | {"status": batch.status}
        nudge = jnp.stack(nudges).max() if nudges else None
        return {name: jnp.asarray(each, float) for name, each in found.items()}, nudge


def _along(function: Callable[..., Any], positions: tuple[int, ...], columns: list[Array]) -> Any:
    """The derivatives of the first of what `function` gives, and the second as it is."""

    def one(weights: Array) -> Any:
        def of(*moved: Array) -> Any:
            own = dict(zip(positions, moved, strict=True))
            return function([own.get(at, each) for at, each in enumerate(columns)])

        at = [columns[each] for each in positions]
        return jax.jvp(of, at, [jnp.full_like(at[0], each) for each in weights], has_aux=True)[1:]

    slopes, rest = jax.vmap(one, out_axes=(-3, 0))(jnp.eye(len(positions)))
    return slopes, jax.tree.map(lambda each: each[0], rest)
