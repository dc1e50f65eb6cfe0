"""Run a function as one Pallas launch, with a point a thread.

On a GPU the host drives a JAX loop whose length is data, with several launches a step. Inside a
Pallas kernel the loop stays on the device. Such a kernel has no derivative. Its arrays are rows of
BLOCK points, and its tables lie in the device's memory, where each thread keeps to its own column.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

BLOCK = 128
_WARP = 32
# What a kernel's `launch` may be besides PORTABLE, which is its twin in plain JAX.
PORTABLE, PALLAS, INTERPRETED = "portable", "pallas", "interpreted"


def launched(
    kernel: Callable[..., None],
    by_point: Sequence[Any],
    shared: Sequence[Any],
    outputs: Sequence[tuple[tuple[int, ...], Any]],
    launch: str,
) -> list[Array]:
    """`kernel` gets references to the inputs [..., point], the `shared` ones, and the outputs.

    Each of `outputs` is a shape without the points, and a type.
    """
    # Only a GPU needs these, and they are slow to import.
    from jax.experimental import pallas
    from jax.experimental.pallas import triton

    points = max(each.shape[-1] for each in by_point)
    padded = -(-points // BLOCK) * BLOCK

    def spread(array: Any) -> Array:
        array = jnp.broadcast_to(array, (*array.shape[:-1], points))
        return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, padded - points)], "edge")

    def columns(outer: tuple[int, ...]) -> Any:
        return pallas.BlockSpec((*outer, BLOCK), lambda block: (*[0] * len(outer), block))

    def whole(shape: tuple[int, ...]) -> Any:
        return pallas.BlockSpec(shape, lambda _: (0,) * len(shape))

    found = pallas.pallas_call(
        kernel,
        [jax.ShapeDtypeStruct((*shape, padded), kind) for shape, kind in outputs],
        grid=(padded // BLOCK,),
        in_specs=[
            *(columns(each.shape[:-1]) for each in by_point),
            *(whole(each.shape) for each in shared),
        ],
        out_specs=[columns(shape) for shape, _ in outputs],
        interpret=launch == INTERPRETED,
        compiler_params=triton.CompilerParams(num_warps=BLOCK // _WARP, num_stages=1),
    )(*map(spread, by_point), *shared)
    return [each[..., :points] for each in found]


def rows_of(table: Any, *first: Any) -> list[Array]:
    """The rows [point] of a reference, under its `first` indices."""
    return [table[(*first, at, slice(None))] for at in range(table.shape[len(first)])]


def store_rows(table: Any, rows: Sequence[Array], *first: Any) -> None:
    for at, each in enumerate(rows):
        table[(*first, at, slice(None))] = each
