"""Many small dense linear systems."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# Past twice this, jaxlib spreads a batch over XLA's threads and waits for them on one of those. Two
# such calls at once can wait for ever.
_SERIAL_OPERATIONS = 100_000


def solve(matrices: Any, columns: Array) -> Array:
    """As `jnp.linalg.solve`, for [..., n, n] and [..., n, column]."""
    outer, (size, width) = (
        jnp.broadcast_shapes(matrices.shape[:-2], columns.shape[:-2]),
        columns.shape[-2:],
    )
    lanes = math.prod(outer)
    step = max(_SERIAL_OPERATIONS // (size * size * max(size, width) or 1), 1)
    if lanes <= step:
        return jnp.linalg.solve(matrices, columns)

    def in_turns(*both: Array) -> Array:
        flat = [jnp.broadcast_to(e, outer + e.shape[-2:]).reshape(lanes, size, -1) for e in both]
        # A remainder would be a second call, so the last lane fills the last turn.
        filled = jnp.minimum(jnp.arange(-(-lanes // step) * step), lanes - 1).reshape(-1, step)
        found = lax.map(lambda own: jnp.linalg.solve(*(each[own] for each in flat)), filled)
        return found.reshape(-1, size, width)[:lanes].reshape(*outer, size, width)

    return lax.platform_dependent(matrices, columns, cpu=in_turns, default=jnp.linalg.solve)
