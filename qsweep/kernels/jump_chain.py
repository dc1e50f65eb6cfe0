"""The chance that a chain in discrete steps has not been absorbed after each number of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.arrays import Count, Counts, anywhere, ratio, row, rows, total, with_row

# Steps come in blocks, over which the rate of decay is measured.
BLOCK = 16
# Below this a state's survival has lost its digits, and no longer counts.
_NEGLIGIBLE = 1e-280
# From this many points, and up to this many starts, a step is written out in full.
_MANY_POINTS, _FEW_STARTS = 16, 128


class Jumps(NamedTuple):
    """States whose moves have the same chances are of one kind, which keeps the table in cache."""

    chances: Array  # [1 + move, kind, point]: the first is that of staying
    kinds: Counts  # [state]
    targets: Counts  # [move, state]


class Progress(NamedTuple):
    """How far the steps have got. Each is [point], or the same for all."""

    steps: Any
    total: Any  # the sum of the survival before each
    common: Any  # how many of those were above a given chance
    earlier: Any  # the survival a block ago
    last: Any  # and now
    # The least and the most by which any state's survival fell over the last block. Every later
    # block's factor lies between those two.
    low: Any
    high: Any


class Survived(NamedTuple):
    survival: Array  # [block, step, point]: before each step
    alive: Array  # [state, point]: from each state, after the last step
    progress: Progress


class Watch(NamedTuple):
    """When to stop early. `is_enough` gives [point] from the progress and the arrays `given`."""

    given: Sequence[Array]  # each [point]; the first is the chance for `Progress.common`
    is_enough: Callable[..., Array]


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
    watch: Watch | None = None,
) -> Survived:
    """With P the chances of the moves that do not end the passage,

        alive(k + 1) = P @ alive(k),  survival(k) = start @ alive(k)

    Only positive terms are added. Since P is positive, low * u <= P**BLOCK @ u <= high * u holds
    for ever once it holds (Collatz and Wielandt), which bounds all the steps that are not taken.
    A step costs O(states * moves), and memory is O(states + capacity).
    """

    # That takes longer to compile, and saves a copy of all states and two passes over the starts.
    is_written_out = watch and alive.shape[-1] >= _MANY_POINTS and len(start) <= _FEW_STARTS

    def surviving(alive: Array) -> Array:
        return (start * alive[: len(start)]).sum(axis=0)

    def advance(step: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        survival, alive = carried
        # Adding this 0 stops XLA from spreading the table over all states before the loop.
        kinds = jumps.kinds + (step >> 30)
        chances = [rows(each, kinds) for each in jumps.chances]
        after = after_step(chances, [alive, *(rows(alive, each) for each in jumps.targets)])
        if not is_written_out:
            return with_row(survival, step, surviving(alive)), after
        found = total([each * alive[at] for at, each in enumerate(start)], _FEW_STARTS)
        return with_row(survival, step, found), lax.optimization_barrier(after)

    def block(index: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        survival, _, before = carried
        found, after = lax.fori_loop(
            np.int32(0),
            np.int32(BLOCK),
            advance,
            (blank[0], before),
            unroll=2 if is_written_out else 1,
        )
        return with_row(survival, index, found), before, after

    def ended(steps: Count, sums: Any, before: Array, alive: Array) -> Progress:
        low, high = falls(*lax.stop_gradient((before, alive)))
        low, high = low.min(axis=0), high.max(axis=0)
        return Progress(
            steps,
            sums[0],
            sums[1],
            surviving(before),
            surviving(alive),
            jnp.minimum(low, high),
            high,
        )

    blank, blocks = (
        jnp.zeros((capacity, BLOCK, alive.shape[-1])),
        capacity if blocks is None else blocks,
    )
    if watch is None:
        survival, before, alive = lax.fori_loop(0, blocks, block, (blank, alive, alive))
        return Survived(survival, alive, ended(blocks * BLOCK, blank[0], before, alive))

    def watched(state: tuple[Survived, Array]) -> tuple[Survived, Array]:
        survival, alive, progress = state[0]
        survival, before, alive = block(index := progress.steps // BLOCK, (survival, alive, alive))
        own = lax.stop_gradient(row(survival, index))
        sums = progress.total + total(own), progress.common + total(1.0 * (own > watch.given[0]))
        progress = ended(progress.steps + BLOCK, sums, before, alive)
        is_enough = watch.is_enough(lax.stop_gradient(progress), *watch.given)
        return Survived(survival, alive, progress), anywhere(~is_enough) & (index + 1 < blocks)

    first = Survived(blank, alive, Progress(jnp.int32(0), *blank[0, :6]))
    return lax.while_loop(lambda state: state[1], watched, (first, jnp.asarray(True)))[0]


def after_step(chances: Sequence[Array], alive: Sequence[Array]) -> Array:
    """The survival from a state, from that of itself and of each target, with their chances."""
    first, *rest = (chance * each for chance, each in zip(chances, alive, strict=True))
    return sum(rest, first)


def falls(before: Array, alive: Array) -> tuple[Array, Array]:
    """A state's part in `Progress.low` and `high`."""
    counts, factors = (
        jnp.maximum(before, alive) > _NEGLIGIBLE,
        alive / jnp.maximum(before, _NEGLIGIBLE),
    )
    return jnp.where(counts, factors, 1.0), jnp.where(counts, factors, 0.0)
