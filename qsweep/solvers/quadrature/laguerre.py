"""Gauss and Laguerre's rule at any size. SciPy's weights underflow past a few hundred nodes."""

import functools

import numpy as np
import scipy


@functools.lru_cache(32)
def laguerre_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and the logarithms of their weights."""
    orders = np.arange(float(count))
    nodes = scipy.linalg.eigvalsh_tridiagonal(2 * orders + 1, orders[1:])
    for _ in range(2):
        value, step, log_scale = _polynomial(count, nodes)
        slope = count * step / nodes
        nodes = nodes - value / slope
    return nodes, -np.log(nodes) - 2 * (np.log(abs(slope)) + log_scale)


def _polynomial(degree: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its value and the difference from the one before, both over exp(log_scale)."""
    value, step, log_scale = np.ones_like(x), np.zeros_like(x), np.zeros_like(x)
    for order in range(degree):
        step = (order * step - x * value) / (order + 1)
        value = value + step
        size = abs(value) + abs(step)
        value, step, log_scale = value / size, step / size, log_scale + np.log(size)
    return value, step, log_scale
