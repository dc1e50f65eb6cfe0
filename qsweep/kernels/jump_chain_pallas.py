"""The GPU twin of `jump_survival`. Each group of threads stops when its own points are close."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.arrays import Count, anywhere
from qsweep.kernels.jump_chain import BLOCK, Jumps, Progress, Survived, Watch, after_step, falls
from qsweep.kernels.launches import launched, rows_of, store_rows

# Of the tables over the states, the first two take turns, and this one is from a block ago.
_BEFORE = 2


def jump_survival_pallas(
    launch: str,
    jumps: Jumps,
    start: Array,
    alive: Array,
    capacity: int,
    blocks: Count,
    watch: Watch,
) -> Survived:
    moves = range(len(jumps.targets))

    def kernel(chances: Any, start: Any, first: Any, given: Any, *others: Any) -> None:
        kinds, targets, blocks, survival, alive, ending = others
        watched, zero = rows_of(given), jnp.int32(0)
        none, states = jnp.zeros_like(watched[0]), jnp.int32(first.shape[0])

        def surviving(table: Any) -> Array:
            def add(state: Array, found: Array) -> Array:
                return found + start[state, :] * alive[table, state, :]

            return lax.fori_loop(zero, jnp.int32(start.shape[0]), add, none)

        def begin(state: Array, _: None) -> None:
            alive[0, state, :] = alive[_BEFORE, state, :] = first[state, :]

        def clear(step: Array, _: None) -> None:
            survival[step, :] = none

        def advance(step: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            now = step & 1

            def update(state: Array, _: None) -> None:
                own = [chances[each, kinds[state], :] for each in range(chances.shape[0])]
                ends = [state, *(targets[each, state] for each in moves)]
                alive[1 - now, state, :] = after_step(own, [alive[now, each, :] for each in ends])

            survival[step, :] = found = surviving(now)
            lax.fori_loop(zero, states, update, None)
            return sums[0] + found, sums[1] + jnp.where(found > watched[0], 1.0, 0.0)

        def compare(state: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = falls(alive[_BEFORE, state, :], now := alive[0, state, :])
            alive[_BEFORE, state, :] = now
            return jnp.minimum(ends[0], low), jnp.maximum(ends[1], high)

        def block(state: tuple[Progress, Array]) -> tuple[Progress, Array]:
            steps, *sums, _, earlier = state[0][:5]
            sums = lax.fori_loop(steps, steps + BLOCK, advance, tuple(sums))
            low, high = lax.fori_loop(zero, states, compare, (none + 1, none))
            found = Progress(
                steps + BLOCK, sums[0], sums[1], earlier, surviving(0), jnp.minimum(low, high), high
            )
            return found, anywhere(~watch.is_enough(found, *watched)) & (
                found.steps < blocks[0] * BLOCK
            )

        lax.fori_loop(zero, states, begin, None)
        opening = Progress(zero, none, none, none, surviving(0), none, none), blocks[0] >= 0
        found = lax.while_loop(lambda state: state[1], block, opening)[0]
        lax.fori_loop(found.steps, jnp.int32(survival.shape[0]), clear, None)
        store_rows(ending, [none + found.steps, *found[1:]])

    inputs = [jumps.chances, start, alive, jnp.stack(jnp.broadcast_arrays(*watch.given))]
    shared = [
        jnp.asarray(each, jnp.int32) for each in (jumps.kinds, jumps.targets, jnp.full(1, blocks))
    ]
    shapes = (capacity * BLOCK,), (_BEFORE + 1, len(alive)), (len(Progress._fields),)
    survival, tables, (steps, *ending) = launched(
        kernel, inputs, shared, [(each, float) for each in shapes], launch
    )
    progress = Progress(steps.astype(jnp.int32), *ending)
    return Survived(survival.reshape(capacity, BLOCK, -1), tables[0], progress)
