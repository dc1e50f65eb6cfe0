"""Run a kernel over a few points at a time, so that its loops stay in the processor's cache."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from qsweep.kernels.arrays import Count

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")


def map_tiles(
    kernel: Callable[[Inputs], Outputs], inputs: Inputs, tile: int, used: Count | None = None
) -> Outputs:
    """`kernel(inputs)`, computed `tile` points at a time.

    The number of points is at most `tile`, or a multiple of it. Points past the tile that holds
    the first `used` are padding and get zeros. An output with one point a tile is repeated.
    """
    points = max(leaf.shape[-1] for leaf in jax.tree.leaves(inputs))
    if points <= tile:
        return kernel(inputs)

    def cut(leaf: Array, start: Count) -> Array:
        return leaf if leaf.shape[-1] == 1 else lax.dynamic_slice_in_dim(leaf, start, tile, -1)

    def paste(whole: Array, part: Array, start: Count) -> Array:
        part = jnp.broadcast_to(part, (*part.shape[:-1], tile))
        return lax.dynamic_update_slice_in_dim(whole, part, start, -1)

    def tile_at(start: Count) -> Inputs:
        return jax.tree.map(lambda leaf: cut(leaf, start), inputs)

    # The jit keeps the trace, which `eval_shape` and the loop would otherwise each make.
    traced = jax.jit(kernel)

    def step(index: Array, outputs: Any) -> Any:
        start = index * tile
        return jax.tree.map(lambda a, b: paste(a, b, start), outputs, traced(tile_at(start)))

    blank = jax.tree.map(
        lambda leaf: jnp.zeros((*leaf.shape[:-1], points), leaf.dtype),
        jax.eval_shape(traced, tile_at(0)),
    )
    tiles = ((points if used is None else used) + tile - 1) // tile
    return lax.fori_loop(0, tiles, step, blank)


def as_one_routine(kernel: Callable[..., Outputs], *arguments: Any) -> Outputs:
    """`kernel(*arguments)`, which on a CPU is compiled whole, loops and all.

    XLA's CPU runtime dispatches each operation of a loop's step separately, except in the tiny
    loops that it marks as done here. A version that ignores the mark is slower and still right.
    XLA cannot compile gathers, scatters or `sum` this way, so keep it to elementwise kernels.
    """
    routine = jax.jit(kernel)

    def marked(*arguments: Any) -> Outputs:
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return routine(*arguments)

    return lax.platform_dependent(*arguments, cpu=marked, default=routine)
