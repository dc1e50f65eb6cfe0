"""The boxes from which the engine draws exponential and normal numbers."""

import functools
import math
from collections.abc import Callable

import numpy as np

from qsweep.solvers.simulation.layout import LAYERS, TABLES

# Where the tails begin, with 256 layers (Marsaglia and Tsang, 2000).
_EXPONENTIAL_TAIL, _NORMAL_TAIL = 7.69711747013104972, 3.6541528853610088


@functools.cache
def ziggurats() -> np.ndarray:
    beyond = math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2))
    exponential = _boxes(
        _EXPONENTIAL_TAIL,
        math.exp(-_EXPONENTIAL_TAIL),
        lambda x: math.exp(-x),
        lambda y: -math.log(y),
    )
    normal = _boxes(
        _NORMAL_TAIL, beyond, lambda x: math.exp(-x * x / 2), lambda y: math.sqrt(-2 * math.log(y))
    )
    return np.array(exponential + normal, TABLES["layers"])


def _boxes(
    edge: float, beyond: float, density: Callable[[float], float], inverse: Callable[[float], float]
) -> list[tuple[float, float, float]]:
    """All have one area, and together they cover the density. The first includes the tail."""
    area = edge * density(edge) + beyond
    edges = [area / density(edge), edge]
    while len(edges) < LAYERS:
        edges.append(inverse(density(edges[-1]) + area / edges[-1]))
    return [
        (width, inner, density(inner))
        for width, inner in zip(edges, [*edges[1:], 0.0], strict=True)
    ]
