"""Random numbers as pure functions of a key, and service times made from them.

The generator is SplitMix64 (Steele, Lea and Flood, 2014), read at any position. JAX's own costs a
loop of its own at every call on a CPU, which is more than the rest of a simulated event.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qsweep.kernels.arrays import Counts, total
from qsweep.kernels.slots import least, numbered

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def folded(key: Array, number: Counts | int) -> Array:
    """The key, of type uint64, that stands at this position in the sequence of `key`."""
    bits = key + _GOLDEN * (jnp.asarray(number).astype(jnp.uint64) + 1)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


def uniform(key: Array, number: Counts | int) -> Array:
    """Strictly between 0 and 1."""
    return ((folded(key, number) >> 12).astype(jnp.int64) + 0.5) * 2.0**-52


def exponential(key: Array, number: Counts | int) -> Array:
    return -jnp.log(uniform(key, number))


def normal(key: Array) -> Array:
    """By Box and Muller."""
    return jnp.sqrt(2 * exponential(key, 0)) * jnp.cos(2 * np.pi * uniform(key, 1))


def by_weight(weights: Array, chance: Array) -> Array:
    """The row [point] in whose share of the `weights` [row, point] the uniform `chance` lies."""
    running, shift = weights, 1
    while shift < len(weights):
        running, shift = running + jnp.pad(running[:-shift], ((shift, 0), (0, 0))), 2 * shift
    rows = numbered(len(weights))
    return least(jnp.where((running > chance * running[-1]) & (weights > 0), rows, len(rows) - 1))


class Phases(NamedTuple):
    """Each is [phase, point]. A service starts at one, and after each goes on or ends."""

    start: Array
    mean: Array
    go_on: Array


def through_phases(phases: Phases, key: Array) -> Array:
    rows = numbered(len(phases.start))
    passed = rows >= by_weight(phases.start, uniform(key, 2 * len(rows)))
    last = least(
        jnp.where(passed & (uniform(key, len(rows) + rows) > phases.go_on), rows, len(rows))
    )
    return total(jnp.where(passed & (rows <= last), phases.mean * exponential(key, rows), 0.0))
