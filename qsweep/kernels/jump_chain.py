"""The chance that a chain in discrete steps has not been absorbed after each number of them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.arrays import Count, Counts, ratio, rows, total, with_row

# Steps come in blocks, over which the rate of decay is measured.
BLOCK = 16
# Below this a state's survival has lost its digits, and no longer counts.
_NEGLIGIBLE = 1e-280


class Jumps(NamedTuple):
    """States whose moves have the same chances are of one kind, which keeps the table in cache."""

    chances: Array  # [1 + move, kind, point]: the first is that of staying
    kinds: Counts  # [state]
    targets: Counts  # [move, state]


class Survived(NamedTuple):
    survival: Array  # [block, step, point]: before each step
    alive: Array  # [state, point]: from each state, after the last step
    # [3, point]: the survival after the last step, and the least and the most by which any state's
    # fell over the last block. Every later block's factor lies between those two.
    ending: Array


def uniformized(rates: Array, exits: Array, pace: Array) -> Array:
    """The chances at the ticks of a Poisson clock that is faster than any state (Jensen, 1953).

    `rates` is [move, kind, point], `exits` [kind, point] and `pace` [point].
    """
    return jnp.concatenate([1 - (total(rates) + exits)[None] / pace, rates / pace])


def stepped(rates: Array, exits: Array, step: Array) -> Array:
    """The chances if a state is left at most once in a step of time (Yu, 1977, 6.2)."""
    out = total(rates) + exits
    leaving = ratio(-jnp.expm1(-out * step), out, out > 0)
    return jnp.concatenate([jnp.exp(-out * step)[None], rates * leaving])


def jump_survival(
    jumps: Jumps,
    start: Array,  # [the first states, point]
    alive: Array,  # [state, point]: all ones, or where an earlier call stopped
    capacity: int,
    blocks: Count | None = None,
) -> Survived:
    """With P the chances of the moves that do not end the passage,

        alive(k + 1) = P @ alive(k),  survival(k) = start @ alive(k)

    Only positive terms are added. Since P is positive, low * u <= P**BLOCK @ u <= high * u holds
    for ever once it holds (Collatz and Wielandt), which bounds all the steps that are not taken.
    A step costs O(states * moves), and memory is O(states + capacity).
    """

    def surviving(alive: Array) -> Array:
        return (start * alive[: len(start)]).sum(axis=0)

    def advance(step: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        survival, alive = carried
        # Adding this 0 stops XLA from spreading the table over all states before the loop.
        kinds = jumps.kinds + (step >> 30)
        staying, *moving = (rows(each, kinds) for each in jumps.chances)
        pairs = zip(moving, jumps.targets, strict=True)
        after = sum((chance * rows(alive, targets) for chance, targets in pairs), staying * alive)
        return with_row(survival, step, surviving(alive)), after

    def block(index: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        survival, _, before = carried
        found, after = lax.fori_loop(np.int32(0), np.int32(BLOCK), advance, (blank[0], before))
        return with_row(survival, index, found), before, after

    blank = jnp.zeros((capacity, BLOCK, alive.shape[-1]))
    survival, before, alive = lax.fori_loop(
        0, capacity if blocks is None else blocks, block, (blank, alive, alive)
    )
    counts = jnp.maximum(before, alive) > _NEGLIGIBLE
    factors = lax.stop_gradient(alive / jnp.maximum(before, _NEGLIGIBLE))
    low, high = jnp.where(counts, factors, 1).min(axis=0), jnp.where(counts, factors, 0).max(axis=0)
    return Survived(survival, alive, jnp.stack([surviving(alive), jnp.minimum(low, high), high]))
