"""A study as a function that JAX can compile, map and differentiate."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qsweep.kernels.arrays import is_traced
from qsweep.model.errors import DeclinedError, unknown
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.optimization.traced_study import TracedStudy, as_written
from qsweep.runtime.batch import Points
from qsweep.runtime.derivatives import with_one_sided_slopes
from qsweep.sweeps.study_solver import StudySolver

# A row of probabilities may miss 1 by this many roundings of the type that they are given in.
_ROUNDINGS = 16
_KEPT = 16


class StudyFunction:
    """Call it with numbers by keyword. `labels` names the entries of each dimension."""

    def __init__(self, solver_for: Callable[..., StudySolver]) -> None:
        """`solver_for` takes fields of an `Outline`."""
        self._solver_for = functools.cache(solver_for)
        first = self._solver_for(swept=())
        self._known = first.problems[0].parameters.numbers
        self.labels = first.labels
        self.dimensions = {name: each.dimensions for name, each in first.variables.items()}
        self.dimensions.pop(ERROR_ESTIMATE, None)
        self._traced = functools.lru_cache(_KEPT)(self._traced_study)

    def __call__(self, **parameters: Any) -> dict[str, Array]:
        for name in parameters.keys() - self._known:
            raise unknown("parameter", name, sorted(self._known), "parameters")
        # Only what JAX traces goes through it, since it would round the rest to float32.
        names = tuple(sorted(name for name, each in parameters.items() if is_traced(each)))
        known = {name: np.asarray(each) for name, each in parameters.items() if name not in names}
        given: list[Any] = [jnp.asarray(parameters[name], float) for name in names]
        shape = jnp.broadcast_shapes(*(each.shape for each in (*known.values(), *given)))
        floats = [
            each.dtype
            for each in (*known.values(), *given)
            if jnp.issubdtype(each.dtype, jnp.floating)
        ]
        rounding = _ROUNDINGS * max((float(jnp.finfo(each).eps) for each in floats), default=0.0)
        columns = [jnp.broadcast_to(each, shape) for each in given]
        fixed = tuple(
            (name, each.shape, as_written(each).tobytes()) for name, each in known.items()
        )
        solver_for = functools.partial(
            self._solver_for, swept=tuple(sorted(parameters)), rounding=rounding
        )
        if names and (study := self._traced(names, fixed, shape, rounding)):
            found = study(*columns)
        else:
            found = self._by_callback(solver_for, known, names, shape)(*columns)
        return found | {"status": found["status"].astype(jnp.int8)}

    def _traced_study(
        self, names: tuple[str, ...], fixed: tuple, shape: tuple[int, ...], rounding: float
    ) -> TracedStudy | None:
        known = {name: np.frombuffer(values).reshape(own) for name, own, values in fixed}
        swept = tuple(sorted((*names, *known)))
        with contextlib.suppress(DeclinedError):
            solver = self._solver_for(swept=swept, rounding=rounding, differentiates=True)
            return TracedStudy(solver, list(self.dimensions), known, names, shape)
        return None

    def _by_callback(
        self,
        solver_for: Callable[..., StudySolver],
        known: Mapping[str, np.ndarray],
        names: tuple[str, ...],
        shape: tuple[int, ...],
    ) -> Callable[..., dict[str, Array]]:
        """For a study whose shapes the host picks from the numbers. It has first derivatives."""

        def call(columns: Sequence[Array], moving: tuple[str, ...]) -> dict[str, Array]:
            shapes = {
                name: tuple(len(self.labels[d]) for d in each)
                for name, each in self.dimensions.items()
            }
            kinds = {
                name: jax.ShapeDtypeStruct((*shape, *own, 1 + len(moving)), jnp.result_type(float))
                for name, own in (shapes | {"status": ()}).items()
            }
            solver = solver_for(differentiates=bool(moving))
            host = functools.partial(_solve, solver, known, names, moving, kinds)
            if not columns:
                return jax.tree.map(jnp.asarray, host())
            return jax.pure_callback(host, kinds, *columns, vmap_method="broadcast_all")

        @jax.custom_jvp
        def solved(*columns: Array) -> dict[str, Array]:
            return {name: each[..., 0] for name, each in call(columns, ()).items()}

        def with_tangents(columns: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
            moved = {
                n: t
                for n, t in zip(names, tangents, strict=True)
                if not isinstance(t, jax.custom_derivatives.SymbolicZero)
            }
            found, direction = call(columns, tuple(moved)), jnp.stack(list(moved.values()), axis=-1)

            def along(each: Array) -> Array:
                inner = range(direction.ndim - 1, each.ndim - 1)
                # A metric that is undefined must not spoil the gradient of one that is not.
                slopes = jnp.where(jnp.isnan(each[..., :1]), 0, each[..., 1:])
                return (slopes * jnp.expand_dims(direction, tuple(inner))).sum(axis=-1)

            return jax.tree.map(lambda each: each[..., 0], found), jax.tree.map(along, found)

        solved.defjvp(with_tangents, symbolic_zeros=True)
        return solved


def _solve(
    solver: StudySolver,
    known: Mapping[str, np.ndarray],
    names: Sequence[str],
    moving: Sequence[str],
    kinds: Mapping[str, Any],
    *columns: Any,
) -> dict[str, np.ndarray]:
    """[..., the metric's dimensions, value and slopes]"""
    given = dict(known) | dict(zip(names, map(np.asarray, columns), strict=True))
    shape = np.broadcast_shapes(*(each.shape for each in given.values()))
    values = {
        name: np.broadcast_to(as_written(each), shape).reshape(1, -1)
        for name, each in given.items()
    }
    points, parameters = Points(values, (1, int(np.prod(shape)))), solver.problems[0].parameters
    batch = with_one_sided_slopes(solver.solve, parameters, points, moving)
    batch.metrics["status"] = batch.status
    found = {}
    for name, kind in kinds.items():
        both = np.concatenate([batch.metrics[name][None], batch.slope(name, len(moving))])
        both = both[..., 0, :].swapaxes(0, -1)
        found[name] = both.reshape(*shape, *both.shape[1:]).astype(kind.dtype)
    return found
