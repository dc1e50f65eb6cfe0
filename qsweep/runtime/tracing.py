"""What `xp` does while a program is traced: NumPy for what is known, and JAX for the rest."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy
from jax import Array, lax

from qsweep.kernels import dense
from qsweep.kernels.arrays import is_traced, rows
from qsweep.model.arrays import NAMESPACE, OnHost

# A sparse product is written out for rows this short, and is dense up to this many times its size.
_SHORT_ROW, _DENSE_ENOUGH = 6, 16


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """In float64, whatever the user's own settings are."""
    token = NAMESPACE.set(_TRACING)
    try:
        with (
            jax.enable_x64(True),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield
    finally:
        NAMESPACE.reset(token)


class _Tracing(OnHost):
    @functools.cache  # noqa: B019
    def __getattr__(self, name: str) -> Callable[..., Any]:
        traced = _OWN.get(name) or getattr(jnp, name, None) or getattr(jax.scipy.special, name)
        known = super().__getattr__(name)

        def either(*arguments: Any, **keys: Any) -> Any:
            return (known if self.is_known(*arguments) else traced)(*arguments, **keys)

        return either

    def is_known(self, *arrays: Any) -> bool:
        return not any(isinstance(each, Array) for each in jax.tree.leaves(arrays))

    def somewhere(self, holds: Any) -> bool:
        return is_traced(holds) or bool(holds.any())

    def fixed(self, array: Any) -> Any:
        return array if self.is_known(array) else lax.stop_gradient(array)

    def floats(self, array: Any) -> Any:
        return np.asarray(array, float) if self.is_known(array) else array.astype(float)

    def as_data(self, operands: list[Any]) -> list[Any]:
        # JAX writes a scalar into the program, and keeps an array apart.
        if self.is_known(operands):
            return operands
        return [np.atleast_1d(each) if self.is_known(each) else each for each in operands]

    def materialized(self, arrays: Any) -> Any:
        return lax.optimization_barrier(arrays)

    def put(self, array: Any, index: Any, values: Any) -> Any:
        if self.is_known(array, values):
            return super().put(array, index, values)
        return jnp.asarray(array).at[index].set(values)

    def repeated(self, count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
        if self.is_known(count, state):
            return super().repeated(count, step, state)
        return lax.fori_loop(0, count, step, state)

    def fold(self, step: Callable[..., Any], state: Any, *tables: Any) -> Any:
        return lax.scan(lambda state, row: (step(state, *row), None), state, tables)[0]

    def until(self, step: Callable[[Any], tuple[Any, Any]], state: Any, most: int) -> Any:
        def counted(carried: tuple[Any, Any]) -> tuple[Any, Any]:
            state, is_going = step(carried[0])
            return state, jnp.where(is_going.any(), carried[1] - 1, 0)

        return lax.while_loop(lambda carried: carried[1] > 0, counted, (state, most))[0]

    def solve(self, matrices: Any, columns: Any) -> Any:
        return dense.solve(matrices, columns)

    def running_log_sum(self, logs: Any) -> Any:
        def add(before: Any, row: Any) -> tuple[Any, Any]:
            return (jnp.logaddexp(before, row),) * 2

        return jnp.concatenate([logs[:1], lax.scan(add, logs[0], logs[1:])[1]])

    def product(self, matrix: "scipy.sparse.sparray", array: Any) -> Any:
        if self.is_known(array):
            return matrix @ array
        matrix = matrix.tocsr()
        count, lengths = matrix.shape[0], np.diff(matrix.indptr)
        owners = np.arange(count, dtype=np.int32).repeat(lengths)
        if not matrix.nnz:
            return np.zeros((count, 1))
        if (longest := lengths.max()) <= _SHORT_ROW:
            places = np.arange(matrix.nnz) - matrix.indptr[owners], owners
            columns, weights = np.zeros((longest, count), np.int32), np.zeros((longest, count, 1))
            columns[places], weights[places] = matrix.indices, matrix.data[:, None]
            terms = (rows(array, at) * each for at, each in zip(columns, weights, strict=True))
            return functools.reduce(jnp.add, terms)
        if count * matrix.shape[1] <= _DENSE_ENOUGH * matrix.nnz:
            return jnp.matmul(matrix.toarray(), array, precision="highest")
        terms = rows(array, matrix.indices) * matrix.data[:, None]
        return jax.ops.segment_sum(terms, owners, count, True, mode="promise_in_bounds")


def _extreme(beats: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    """By selecting: JAX's own can lose its derivative to rounding."""
    return lambda a, b: jnp.where(beats(b, a) | jnp.isnan(b), b, a)


def _along(find: Callable[..., Array]) -> Callable[..., Array]:
    def chosen(array: Array, axis: int, keepdims: bool = False) -> Array:
        found = jnp.take_along_axis(array, find(array, axis, keepdims=True), axis)
        return found if keepdims else found.squeeze(axis)

    return chosen


def _with_slopes(
    function: Callable[..., Array], *slopes: Callable[..., Array]
) -> Callable[..., Array]:
    """An infinite slope matters only if its argument moves. `slopes` read the result and them."""

    def along(arguments: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        result = guarded(*arguments)
        change = jnp.zeros_like(result)
        for slope, tangent in zip(slopes, tangents, strict=True):
            if not isinstance(tangent, jax.custom_derivatives.SymbolicZero):
                is_moving = (tangent != 0) & jnp.isfinite(result)
                change += jnp.where(is_moving, slope(result, *arguments), 0) * tangent
        return result, change

    guarded = jax.custom_jvp(function)
    guarded.defjvp(along, symbolic_zeros=True)
    return lambda *arguments: guarded(*(jnp.asarray(each, float) for each in arguments))


def _comb(n: Any, k: Any) -> Array:
    log = jax.scipy.special.gammaln
    ways = jnp.exp(log(n + 1.0) - log(k + 1.0) - log(jnp.maximum(n - k, 0) + 1.0))
    return jnp.where(k <= n, jnp.rint(ways), 0.0)


_OWN: dict[str, Callable[..., Any]] = {
    "maximum": _extreme(jnp.greater),
    "minimum": _extreme(jnp.less),
    "max": _along(jnp.argmax),
    "min": _along(jnp.argmin),
    "log": _with_slopes(jnp.log, lambda _, a: 1 / a),
    "sqrt": _with_slopes(jnp.sqrt, lambda root, _: 0.5 / root),
    "power": _with_slopes(
        jnp.power,
        lambda _, a, b: jnp.where(b != 0, b * a ** (b - 1), 0),
        lambda result, a, _: jnp.where(result != 0, result * jnp.log(a), 0),
    ),
    "comb": _comb,
}
_TRACING = _Tracing()
