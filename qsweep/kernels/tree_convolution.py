"""Convolution over a tree of subnetworks, each with a factor that depends on its own jobs."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from qsweep.kernels.arrays import Count, Counts, row, rows, with_row

# The logarithm of 0. It is finite, so that differences and derivatives are defined.
NEVER = -1e100
_FAR = 1e50
_TERMS = 8
_TINY = 1e-300
# The logarithm of the smallest product that a float holds with all its digits.
_RANGE = 680.0


class Tree(NamedTuple):
    """Node k is leaf k, and after the leaves come the joins. The root is not a node."""

    joins: Counts  # [join, (node, left, right)], children first
    used: Count  # of the joins
    top: Counts  # the root's two children
    jobs: Counts  # [cell, class]: all vectors up to a bound, the last class fastest; then padding
    cells: Count


class Weights(NamedTuple):
    """Logarithms. A node holds n jobs with chance exp(inside(n) + outside(n) - constant)."""

    inside: Array  # [node, cell, point]
    outside: Array  # [node, cell, point], with the node's own factor
    constant: Array  # [point]


def tree_convolution(
    tree: Tree,
    leaves: Array,  # [node, cell, point]: the weight of each leaf; the other rows are ignored
    factors: Array,  # [node, cell, point]
    downward: Array,  # the same on the way down, where a caller may want others
    populations: Counts,  # [point]: a cell
) -> Weights:
    """Upward a join convolves its children; downward a child meets its sibling (Towsley, 1975):

        inside(n) = sum over m of left(m) * right(n - m),  each with its factor
        outside of left(m) = factor(m) * sum over j of right(j) * outside(m + j)

    No station is ever divided out, so nothing is subtracted and capacities may make weights 0.
    Sums are of logarithms, which keep about 1e-16 times their size. It costs
    O(leaves * cells ** 2). The last cell has to be padding.
    """
    joins, top, jobs = map(jnp.asarray, (tree.joins, tree.top, tree.jobs))
    nowhere, cell = len(jobs) - 1, jnp.arange(len(jobs), dtype=jnp.int32)
    bound, real = row(jobs, tree.cells - 1), cell < tree.cells

    blocks, totals = (tree.cells + _TERMS - 1) // _TERMS, jobs.sum(axis=1, keepdims=True)

    def pairs(block: Array, first: Array, second: Array, sign: int) -> list[tuple[Array, Array]]:
        """Some values of j, each with first(j) and second(n + sign * j) for all n."""
        found = []
        for offset in range(_TERMS):
            j = jnp.minimum(block * _TERMS + offset, nowhere).astype(jnp.int32)
            moved = jobs + sign * row(jobs, j)
            fits = functools.reduce(jnp.logical_and, ((moved >= 0) & (moved <= bound)).T)
            index = jnp.where(fits & real & (j < tree.cells), cell + sign * j, nowhere)
            found.append((row(first, j), rows(second, index)))
        return found

    def in_logarithms(first: Array, second: Array, sign: int) -> Array:
        def highest(block: Array, so_far: Array) -> Array:
            terms = (a + b for a, b in pairs(block, first, second, sign))
            return functools.reduce(jnp.maximum, terms, so_far)

        def add(block: Array, so_far: Array) -> Array:
            terms = (jnp.exp(a + b - peak) for a, b in pairs(block, first, second, sign))
            return sum(terms, so_far)

        peak = lax.stop_gradient(lax.fori_loop(0, blocks, highest, jnp.full(first.shape, NEVER)))
        return peak + jnp.log(lax.fori_loop(0, blocks, add, jnp.full(first.shape, _TINY)))

    def in_floats(first: Array, second: Array, sign: int) -> Array:
        first, second = jnp.exp(first), jnp.exp(second)

        def add(block: Array, so_far: Array) -> Array:
            return sum((a * b for a, b in pairs(block, first, second, sign)), so_far)

        found = lax.fori_loop(0, blocks, add, jnp.zeros(first.shape))
        return jnp.log(found + (found == 0)) + NEVER * (found == 0)

    def combine(first: Array, second: Array, sign: int) -> Array:
        """The sum over j of first(j) * second(n + sign * j): in floats, if their range allows."""
        first, second = (jnp.where(real[:, None], each, NEVER) for each in (first, second))
        # Dividing both by the same power of the number of jobs flattens them.
        growth = jnp.where(totals > 0, first / jnp.maximum(totals, 1), NEVER).max(axis=0)
        tilt = lax.stop_gradient(jnp.where(growth > -_RANGE, growth, 0)) * totals
        both = jnp.stack([first - tilt, second + sign * tilt])
        peaks = lax.stop_gradient(jnp.maximum(both.max(axis=1, keepdims=True), -_FAR))
        both = both - peaks
        fit = jnp.where(both > -_FAR, both, 0).min(axis=1).sum(axis=0).min() > -_RANGE
        ways = (functools.partial(each, sign=sign) for each in (in_floats, in_logarithms))
        return lax.cond(fit, *ways, both[0], both[1]) + peaks.sum(axis=0) - sign * tilt

    def whole(inside: Array, node: Array) -> Array:
        return row(inside, node) + row(factors, node)

    def up(index: Array, inside: Array) -> Array:
        node, left, right = row(joins, index)
        return with_row(inside, node, combine(whole(inside, left), whole(inside, right), -1))

    inside = lax.fori_loop(0, tree.used, up, leaves)

    wanted = jnp.asarray(populations, jnp.int32)
    fits = (jobs[:, None] <= rows(jobs, wanted)).all(axis=2) & real[:, None]
    rest = jnp.where(fits, wanted - cell[:, None], 0)
    left, right = (
        jnp.where(fits, jnp.take_along_axis(whole(inside, node), rest, 0), NEVER) for node in top
    )
    outside = with_row(jnp.full(leaves.shape, NEVER), top[0], right + row(downward, top[0]))
    outside = with_row(outside, top[1], left + row(downward, top[1]))

    def down(index: Array, outside: Array) -> Array:
        join, side = row(joins, tree.used - 1 - index // 2), index % 2
        child, sibling = join[1 + side], join[2 - side]
        found = combine(whole(inside, sibling), row(outside, join[0]), 1)
        return with_row(outside, child, found + row(downward, child))

    constant = logsumexp(whole(inside, top[0]) + right, axis=0)
    return Weights(inside, lax.fori_loop(0, 2 * tree.used, down, outside), constant)
