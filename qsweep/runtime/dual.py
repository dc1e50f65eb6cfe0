"""Arrays that carry their derivatives through the NumPy code around the kernels.

The host chooses chains, truncations and steps from the numbers, which JAX could not trace. So it
runs on a `Dual`, and `compiled.run` hands the tangents to `jax.jvp` for each kernel. An operation
without a rule here raises; a derivative is never dropped unless `plain` is called.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy
from numpy.lib.mixins import NDArrayOperatorsMixin

# Set it to a list, to learn by how much values were moved off a boundary.
NUDGES: ContextVar[list[float]] = ContextVar("nudges")


class Dual(NDArrayOperatorsMixin):
    def __init__(self, value: Any, tangent: Any) -> None:
        self.value = np.asarray(value)
        self.tangent = np.asarray(tangent)  # [direction, ...]

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)
    size = property(lambda self: self.value.size)
    dtype = property(lambda self: self.value.dtype)
    T = property(lambda self: self.linear(np.transpose))

    def linear(self, function: Callable[[np.ndarray], np.ndarray]) -> "Dual":
        return Dual(function(self.value), [function(each) for each in self.tangent])

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Any:
        return (Dual(each, self.tangent[:, index]) for index, each in enumerate(self.value))

    def __getitem__(self, key: Any) -> "Dual":
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) == 1 or not any(isinstance(each, np.ndarray | list) for each in parts):
            return Dual(self.value[key], self.tangent[(slice(None), *parts)])
        return self.linear(lambda each: each[key])

    def __setitem__(self, key: Any, new: Any) -> None:
        self.value[key] = plain(new)
        for index in range(len(self.tangent)):
            self.tangent[index, ...][key] = new.tangent[index] if isinstance(new, Dual) else 0

    def __getattr__(self, name: str) -> Any:
        if name in ("sum", "mean", "cumsum", "reshape", "swapaxes", "ravel", "take", "copy"):
            return lambda *a, **k: self.linear(lambda each: getattr(each, name)(*a, **k))
        if name in ("max", "min"):
            return functools.partial(_extreme, np.maximum if name == "max" else np.minimum, self)
        if name in ("any", "all", "argmax", "argmin"):
            return getattr(self.value, name)
        raise AttributeError(name)

    def __rmatmul__(self, matrix: Any) -> "Dual":
        return self.linear(lambda each: matrix @ each)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        # SciPy's sparse arrays defer to an operand that converts like this. Floats cannot hold it.
        wrapped = np.empty((), object)
        wrapped[()] = _Opaque()
        return wrapped if dtype is None else wrapped.astype(dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keys: Any) -> Any:
        if method == "reduce" and ufunc in (np.maximum, np.minimum, np.fmax, np.fmin):
            return _extreme(ufunc, inputs[0], keys.pop("axis", 0), **keys)
        if (out := keys.pop("out", None)) is not None:
            out[0][...] = getattr(ufunc, method)(*inputs, **keys)
            return out[0]
        values = [plain(each) for each in inputs]
        result = getattr(ufunc, method)(*values, **keys)
        if result.dtype.kind != "f" or ufunc in _STEPS:
            return result
        if ufunc is np.matmul:
            first, second = (_lifted(each, len(self.tangent)) for each in inputs)
            parts = zip(first.tangent, second.tangent, strict=True)
            return Dual(result, [a @ second.value + first.value @ b for a, b in parts])
        if method != "__call__" or ufunc.__name__ not in _SLOPES:
            return NotImplemented
        with np.errstate(all="ignore"):
            terms = [
                _times(_aligned(each.tangent, result.ndim), slope(result, *values), ufunc)
                for each, slope in zip(inputs, _SLOPES[ufunc.__name__], strict=True)
                if isinstance(each, Dual)
            ]
            tangent = sum(terms[1:], terms[0])
        # What is infinite or undefined has no slope, and must not spoil what ignores it.
        if not (finite := np.isfinite(result)).all():
            tangent = np.where(finite, tangent, 0.0)
        if tangent.shape[1:] != result.shape:
            tangent = np.broadcast_to(tangent, (len(tangent), *result.shape)).copy()
        return Dual(result, tangent)

    def __array_function__(self, function: Any, _: Any, arguments: Any, keys: Any) -> Any:
        count = len(self.tangent)
        if function is np.atleast_2d and arguments[0].ndim >= 2:
            return arguments[0]
        if function in _LINEAR:
            return arguments[0].linear(lambda each: function(each, *arguments[1:], **keys))
        if function in (np.stack, np.concatenate):
            parts = [_lifted(each, count) for each in arguments[0]]
            join = functools.partial(function, axis=keys.get("axis", (*arguments, 0)[1]))
            tangents = [join([each.tangent[index] for each in parts]) for index in range(count)]
            return Dual(join([each.value for each in parts]), tangents)
        if function is np.where:
            condition, *sides = arguments
            value = np.where(plain(condition), *map(plain, sides))
            slopes = (
                _aligned(s.tangent, value.ndim) if isinstance(s, Dual) else 0.0 for s in sides
            )
            tangent = np.where(plain(condition), *slopes)
            return Dual(value, np.broadcast_to(tangent, (count, *value.shape)).copy())
        if function is np.clip:
            # At a bound the slope is that of the inside, and rounding past it changes nothing.
            return Dual(np.clip(arguments[0].value, *arguments[1:]), arguments[0].tangent)
        if function in (np.isclose, np.array_equal, np.argsort, np.flatnonzero, np.shape):
            return function(*map(plain, arguments), **keys)
        return NotImplemented


class _Opaque:
    """Stands in for a `Dual` that NumPy tried to convert."""


def plain(array: Any) -> Any:
    return array.value if isinstance(array, Dual) else array


def blank(shape: tuple[int, ...], *like: Any, fill: float = 0.0) -> Any:
    """A new array that can take values from any of `like`."""
    values = np.full(shape, fill) if fill else np.zeros(shape)
    dual = next((each for each in like if isinstance(each, Dual)), None)
    return values if dual is None else Dual(values, np.zeros((len(dual.tangent), *shape)))


def envelope(weights: Any) -> np.ndarray:
    """Weights [state, lane] that are as large as these wherever they or their slopes are.

    Error control reads it, so that a state which only a derivative needs is not left out.
    """
    if not isinstance(weights, Dual):
        return weights
    slopes = np.nan_to_num(np.abs(weights.tangent), posinf=0)
    sums = slopes.sum(axis=1, keepdims=True)
    return weights.value + (slopes / np.where(sums > 0, sums, 1)).max(axis=0) * weights.value.sum(
        axis=0
    )


def off_zero(array: Any) -> Any:
    """A 0 that has a slope becomes tiny, so that what it would switch off keeps its derivative."""
    if not isinstance(array, Dual) or array.value.all():
        return array
    return nudged(array, array.value == 0, 1e-40)


def nudged(array: Any, where: np.ndarray, step: np.ndarray | float) -> Any:
    """Moved off a boundary, wherever it has a slope."""
    if not isinstance(array, Dual) or not (where := where & array.tangent.any(axis=0)).any():
        return array
    NUDGES.get([]).append(float(np.max(step)))
    return array + step * where


def _lifted(array: Any, directions: int) -> Dual:
    if isinstance(array, Dual):
        return array
    return Dual(array, np.broadcast_to(0.0, (directions, *np.shape(array))))


def _aligned(tangent: np.ndarray, rank: int) -> np.ndarray:
    return tangent[(slice(None), *[None] * (rank + 1 - tangent.ndim))]


def _times(tangent: np.ndarray, slope: Any, ufunc: np.ufunc) -> np.ndarray:
    """A root is infinitely steep at 0, which matters only if its argument moves."""
    product = tangent * slope
    return np.where(tangent == 0, 0.0, product) if ufunc in (np.sqrt, np.power) else product


def _extreme(ufunc: np.ufunc, array: Dual, axis: Any = None, **keys: Any) -> Dual:
    value = ufunc.reduce(array.value, axis, **keys)
    kept: dict[str, Any] = keys | {"keepdims": True}
    chosen = array.value == ufunc.reduce(array.value, axis, **kept)

    def summed(each: np.ndarray) -> np.ndarray:
        return np.where(chosen, each, 0).sum(axis, keepdims=keys.get("keepdims", False))

    return Dual(value, [summed(each) / np.maximum(summed(chosen), 1) for each in array.tangent])


def _over(numerator: Any, denominator: Any) -> Any:
    return np.where(denominator != 0, np.divide(numerator, denominator), 0.0)


_STEPS = (np.floor, np.ceil, np.rint, np.floor_divide)
_LINEAR = (np.broadcast_to, np.atleast_2d, np.pad, np.delete, np.diff, np.take_along_axis, np.ravel)
# For each input, its slope from the result and the inputs.
_SLOPES: dict[str, tuple[Callable[..., Any], ...]] = {
    "add": (lambda *_: 1.0, lambda *_: 1.0),
    "subtract": (lambda *_: 1.0, lambda *_: -1.0),
    "multiply": (lambda _, a, b: b, lambda _, a, b: a),
    "divide": (lambda _, a, b: np.divide(1, b), lambda y, a, b: -y / b),
    "remainder": (lambda *_: 1.0, lambda _, a, b: -np.floor_divide(a, b)),
    "power": (
        lambda y, a, b: np.where(b != 0, b * np.power(a, b - 1.0), 0.0),
        lambda y, a, b: np.where(y != 0, y * np.log(a), 0.0),
    ),
    "negative": (lambda *_: -1.0,),
    "positive": (lambda *_: 1.0,),
    "absolute": (lambda _, a: np.where(a < 0, -1.0, 1.0),),
    "sqrt": (lambda y, a: np.divide(0.5, y),),
    "exp": (lambda y, a: y,),
    "log": (lambda _, a: _over(1.0, a),),
    "log1p": (lambda _, a: _over(1.0, 1 + a),),
    "xlogy": (lambda _, a, b: np.log(b), lambda _, a, b: _over(a, b)),
    "gammainc": (
        lambda *_: np.nan,
        lambda _, a, x: np.exp(scipy.special.xlogy(a - 1, x) - x - scipy.special.gammaln(a)),
    ),
    **dict.fromkeys(
        ("maximum", "minimum", "fmax", "fmin"),
        (lambda y, a, b: y == a, lambda y, a, b: y != a),
    ),
}
