"""The matrix algebra of a quasi-birth-death chain. Every array is [lane, phase, column].

Blocks hold only the rates between different states. Each diagonal is then a sum of rates, and never
a difference, which keeps the digits at any load (Ye, 2002).
"""

from typing import Any

import numpy as np

from qsweep.model.arrays import xp

_MOST_DOUBLINGS = 64


def leaving(local: Any, exits: Any) -> Any:
    """Minus the generator of a level that is left at the rates `exits` [lane, phase, any]."""
    identity = np.eye(local.shape[-1])
    others = local * (identity - 1)
    return others + identity * (_sums(exits) - _sums(others))


def stationary(rates: Any) -> Any:
    """[lane, 1, phase], for a chain with one closed class."""
    size = rates.shape[-1]
    matrix = leaving(rates, rates[..., :0])
    matrix = matrix / xp.fixed(abs(matrix).max(axis=(1, 2), keepdims=True) + 1e-300)
    last = 1.0 * (np.arange(size) == size - 1)
    ones = xp.broadcast_to(last[:, None], (len(rates), size, 1))
    return xp.solve((matrix * (1 - last) + last).swapaxes(1, 2), ones).swapaxes(1, 2)


def first_descent(down: Any, local: Any, up: Any) -> Any:
    """The phase in which the level below is first reached (Latouche and Ramaswami, 1993).

    Each round of their logarithmic reduction looks twice as many levels up.
    """
    size = local.shape[-1]

    def next_level(local: Any, down: Any, up: Any) -> tuple[Any, Any]:
        ways = xp.concatenate([down, up], axis=2)
        # The inverse has no negative entry, and a product is quicker than as many more columns.
        found = xp.solve(leaving(local, ways), np.eye(size) + 0 * local) @ ways
        return found[..., :size], found[..., size:]

    def doubled(state: tuple[Any, ...]) -> tuple[tuple[Any, ...], Any]:
        down, up, found, climbing = state
        down, up = next_level(up @ down + down @ up, down @ down, up @ up)
        found, climbing = found + climbing @ down, climbing @ up
        return (down, up, found, climbing), _sums(climbing) > 1e-17

    down, up = next_level(local, down, up)
    return xp.until(doubled, (down, up, down, up), _MOST_DOUBLINGS)[2]


def time_above(up: Any, local: Any, down: Any) -> Any:
    """`up` times the time spent in the level above before it is left downward.

    `local` includes the returns from further up.
    """
    return xp.solve(leaving(local, down).swapaxes(1, 2), up.swapaxes(1, 2)).swapaxes(1, 2)


def _sums(matrices: Any) -> Any:
    # As a product, which for short rows is several times as fast.
    return matrices @ np.ones((matrices.shape[-1], 1))
