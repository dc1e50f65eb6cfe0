"""`xp` stands for NumPy in code that runs on the host and also inside a compiled program.

While a program is traced, `runtime/tracing.py` lends a namespace that takes JAX's arrays too. Code
that uses `xp` changes no array in place, and branches only on arrays that are *known*.
"""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy


class OnHost:
    """NumPy, SciPy's special functions, and the few operations that JAX spells differently."""

    @functools.cache  # noqa: B019
    def __getattr__(self, name: str) -> Any:
        return getattr(np, name, None) or getattr(scipy.special, name)

    def is_known(self, *arrays: Any) -> bool:
        """Whether their values can be read now."""
        return True

    def somewhere(self, holds: Any) -> bool:
        """False only if it is known to hold nowhere."""
        return bool(holds.any())

    def fixed(self, array: Any) -> Any:
        """The same values, without a derivative."""
        return array

    def floats(self, array: Any) -> Any:
        return np.asarray(array, float)

    def as_data(self, operands: list[Any]) -> list[Any]:
        """In a program, a study's numbers are inputs, so that changing one compiles nothing."""
        return operands

    def materialized(self, arrays: Any) -> Any:
        """In a program: as arrays of its own, each worked out once."""
        return arrays

    def put(self, array: Any, index: Any, values: Any) -> Any:
        """`array` with `values` at `index`. The array that was given may not be used again."""
        array[index] = values
        return array

    def repeated(self, count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
        """`state = step(index, state)` for each index below `count`, as one loop."""
        for index in range(count):
            state = step(index, state)
        return state

    def fold(self, step: Callable[..., Any], state: Any, *tables: Any) -> Any:
        """`state = step(state, *row)` for each row of the tables. The state keeps its shapes."""
        for row in zip(*tables, strict=True):
            state = step(state, *row)
        return state

    def until(self, step: Callable[[Any], tuple[Any, Any]], state: Any, most: int) -> Any:
        """`state, is_going = step(state)`, while some lane is going. The state keeps its shapes."""
        for _ in range(most):
            state, is_going = step(state)
            if not is_going.any():
                break
        return state

    def solve(self, matrices: Any, columns: Any) -> Any:
        return np.linalg.solve(matrices, columns)

    def running_log_sum(self, logs: Any) -> Any:
        """The logarithms of the running sums along the first axis."""
        return np.logaddexp.accumulate(logs)

    def product(self, matrix: "scipy.sparse.sparray", array: Any) -> Any:
        """`matrix @ array`, for a finite `array` [row, lane]."""
        return matrix @ array


NAMESPACE: ContextVar[OnHost] = ContextVar("namespace", default=OnHost())  # noqa: B039


class _Current:
    def __getattr__(self, name: str) -> Callable[..., Any]:
        return getattr(NAMESPACE.get(), name)


xp = _Current()
