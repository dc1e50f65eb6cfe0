"""A study as a function that JAX can compile, map and differentiate."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qsweep.model.errors import unknown
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.solvers.batch import Points
from qsweep.solvers.derivatives import with_slopes
from qsweep.solvers.study_solver import StudySolver


class StudyFunction:
    """Call it with numbers by keyword. `labels` names the entries of each dimension."""

    def __init__(self, solver_for: Callable[[tuple[str, ...]], StudySolver]) -> None:
        self._solver_for = functools.cache(solver_for)
        first = self._solver_for(())
        self._known = first.problems[0].parameters.numbers
        self.labels = first.labels
        self.dimensions = {name: each.dimensions for name, each in first.variables.items()}
        self.dimensions.pop(ERROR_ESTIMATE, None)

    def __call__(self, **parameters: Any) -> dict[str, Array]:
        for name in parameters.keys() - self._known:
            raise unknown("parameter", name, sorted(self._known), "parameters")
        names = tuple(sorted(parameters))
        given = jnp.broadcast_arrays(*(jnp.asarray(parameters[name], float) for name in names))
        solver = self._solver_for(names)

        def call(columns: Sequence[Array], moving: tuple[str, ...]) -> dict[str, Array]:
            batch = columns[0].shape if columns else ()
            shapes = {
                name: tuple(len(self.labels[d]) for d in each)
                for name, each in self.dimensions.items()
            }
            kinds = {
                name: jax.ShapeDtypeStruct(
                    (*batch, *shape, 1 + len(moving)), jnp.result_type(float)
                )
                for name, shape in (shapes | {"status": ()}).items()
            }
            host = functools.partial(_solve, solver, names, moving, kinds)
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
        found = solved(*given)
        return found | {"status": found["status"].astype(jnp.int8)}


def _solve(
    solver: StudySolver,
    names: Sequence[str],
    moving: Sequence[str],
    kinds: Mapping[str, Any],
    *columns: Any,
) -> dict[str, np.ndarray]:
    """[..., the metric's dimensions, value and slopes]"""
    shape = np.shape(columns[0]) if columns else ()
    values = {
        name: np.asarray(each, float).reshape(1, -1)
        for name, each in zip(names, columns, strict=True)
    }
    batch, slopes = with_slopes(
        solver.solve,
        solver.problems[0].parameters,
        Points(values, (1, int(np.prod(shape)))),
        moving,
    )
    batch.metrics["status"], slopes["status"] = batch.status, np.zeros((len(moving), *batch.shape))
    found = {}
    for name, kind in kinds.items():
        both = np.concatenate([batch.metrics[name][None], slopes[name]])[..., 0, :].swapaxes(0, -1)
        found[name] = both.reshape(*shape, *both.shape[1:]).astype(kind.dtype)
    return found
