"""The single-class kernel alone, against the obvious JAX and against C."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks import in_c
from benchmarks.timing import Row, largest_gap, ratio_row, typical_seconds
from qsweep.kernels.mva import single_class_mva
from qsweep.kernels.tiles import as_one_routine, map_tiles
from qsweep.runtime import compiled

POINTS, JOBS, THINK, TILE = 2**16, 100, 10.0, 128


def rows() -> Iterator[Row]:
    demands = np.random.default_rng(0).uniform(0.5, 1.0, (8, POINTS))
    with jax.enable_x64(True):
        by_queue, by_point = jnp.asarray(demands), jnp.asarray(demands.T)
        inputs = by_queue, np.full(1, THINK), np.full(1, JOBS, np.int32)
        plain = jax.jit(jax.vmap(_textbook_mva))

        def ours() -> np.ndarray:
            return compiled.run(_tiled, TILE, *inputs)

        peers: list[tuple[str, Callable[[], np.ndarray], float]] = [
            ("plain jit(vmap)", lambda: np.asarray(plain(by_point)), 3)
        ]
        if routine := in_c.single_class_mva(demands, JOBS, THINK):
            peers.append(("vectorised C", routine, 0))
        for name, peer, target in peers:
            gap = largest_gap(ours(), peer())
            mine, theirs = typical_seconds(ours, peer, rounds=15)
            yield ratio_row("Its kernel alone", POINTS / mine, name, POINTS / theirs, gap, target)


def _tiled(tile: int, *inputs: Array) -> Array:
    return map_tiles(
        lambda part: as_one_routine(single_class_mva, *part).throughput[0, 0], inputs, tile
    )


def _textbook_mva(demands: Array) -> Array:
    def step(state: tuple[Array, Array], jobs: Array) -> tuple[tuple[Array, Array], None]:
        residence = demands * (1 + state[0])
        throughput = jobs / (THINK + residence.sum())
        return (throughput * residence, throughput), None

    empty = jnp.zeros_like(demands), jnp.zeros(())
    return lax.scan(step, empty, jnp.arange(1.0, JOBS + 1))[0][1]
