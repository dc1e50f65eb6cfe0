"""Erlang's formulas at any size, and sums of geometric series that stay exact near a ratio of 1."""

import itertools
from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.solvers.durations.duration import mean_of_decay

_RULE = np.array(np.polynomial.legendre.leggauss(48))
# Up to this many, all nodes are taken at once.
_FEW_LANES = 128
# The integrand is left out where it is below exp(-depth) of its peak.
_DEPTH = 36.0
LEAST_LOAD = 1e-290
# Operations: of the integral, and of a step of the recurrence besides its lanes.
INTEGRAL, _STEP = 700, 4000


def odds_of_full(servers: Any, offered: Any) -> Any:
    """P(as many jobs as servers) over P(fewer), where `offered` is in busy servers.

    Erlang B is odds / (1 + odds). An axis of servers [request, 1] takes one pass of

        odds(c + 1) = offered / (c + 1) * odds(c) / (1 + odds(c))
    """
    offered = xp.where(offered > LEAST_LOAD, offered, LEAST_LOAD)
    if not (xp.is_known(servers, offered) and servers.shape[1:] == (1,) and offered.size):
        return _by_integral(servers, offered)
    counts, position = np.unique(servers.ravel(), return_inverse=True)
    if np.ptp(counts) * (_STEP / offered.size + 4) > INTEGRAL * len(counts):
        return _by_integral(counts[:, None], offered)[position]
    table = np.empty((int(np.ptp(counts)) + 1, offered.size))
    table[0] = _by_integral(counts[:1], offered)
    for count, (before, row) in enumerate(itertools.pairwise(table), int(counts[0]) + 1):
        np.divide(offered * before, count * (1 + before), out=row)
    return table[(counts - counts[0]).astype(int)[position]]


def _by_integral(servers: Any, offered: Any) -> Any:
    """1 / B(n) is the integral of exp(-x) * (1 + x / offered) ** n (Jagerman, 1974).

    Gauss and Legendre's rule around the peak takes the same time for any n.
    """
    fewer, known = servers - 1.0, xp.fixed(offered)
    peak = xp.maximum(fewer - known, 0.0)
    left = xp.minimum(peak, xp.sqrt(2 * _DEPTH * fewer))
    right = _DEPTH + xp.sqrt(_DEPTH**2 + 2 * _DEPTH * fewer)
    right = _DEPTH / xp.maximum(1 - fewer / (known + peak), _DEPTH / right)
    half, pace = (left + right) / 2, 1 / (offered + peak)

    def term(node: Any, weight: Any) -> Any:
        beyond = half * (1 + node) - left
        return weight * xp.exp(fewer * xp.log1p(beyond * pace) - beyond)

    if (blank := 0 * half * pace).size <= _FEW_LANES:
        area = half * term(*_RULE.reshape(2, -1, *[1] * blank.ndim)).sum(axis=0)
    else:
        area = half * xp.fold(lambda total, *row: total + term(*row), blank, *_RULE)
    height = fewer * xp.log1p(peak / offered) - peak
    return offered / servers * xp.exp(-height) / area


def erlang_c(servers: Any, offered: Any) -> Any:
    """The chance of waiting."""
    odds = odds_of_full(servers, offered)
    return odds / (odds + (servers - offered) / servers)


def geometric_sum(growth: Any, count: Any) -> tuple[Any, Any]:
    """The sum of exp(j * growth) for j below `count`, as a factor and the logarithm of another."""
    rises = growth.real > 0
    size = xp.where(rises, growth, -growth)
    factor = count * mean_of_decay(count * size) / mean_of_decay(size)
    return factor, xp.where(rises, (count - 1) * growth, 0)


def geometric_mean(growth: Any, count: Any) -> Any:
    """The mean of j under those weights, for a `count` of 1 or more."""

    def series(x: Any) -> Any:
        square = x * x
        return x * (1 / 12 - square * (1 / 720 - square * (1 / 30240 - square / 1209600)))

    def falling(x: Any) -> Any:
        return xp.exp(-x) / -xp.expm1(-x)

    is_flat = abs(count * growth) < 0.1
    flat, size = xp.where(is_flat, growth, 0.0), xp.where(is_flat, 1.0, abs(growth))
    from_the_top = falling(size) - count * falling(count * size)
    steep = xp.where(growth > 0, count - 1 - from_the_top, from_the_top)
    return xp.where(is_flat, (count - 1) / 2 + count * series(count * flat) - series(flat), steep)
