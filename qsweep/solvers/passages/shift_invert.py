"""One lane of a large chain whose rates lie too far apart for stepping.

With Q the generator, the Krylov space of inverse(1 - Q / shift) holds exp(Q * t) @ ones after a
number of steps that does not depend on the fastest rate (van den Eshof and Hochbruck, 2006).
"""

import bisect
import functools
import math

import numpy as np
import scipy

from qsweep.runtime.machine import cores, usable_memory
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.request import Answers, Request
from qsweep.solvers.passages.uniformization import Lanes

_MOST_OPERATIONS = 5e10
# The shift times the time that it suits best.
_SHIFT = 20.0
_DIMENSIONS = (24, 32, 44, 60, 80, 110, 150, 200)
# Smaller tails are accurate to the tolerance times this.
_SMALLEST_TAIL = 1e-3


class _NotConvergedError(Exception):
    pass


def can_invert(chain: Absorbing) -> bool:
    entries = chain.states * (3.0 * chain.band + _DIMENSIONS[-1])
    fits = 8 * entries <= usable_memory() / cores()
    return fits and chain.states * chain.band**2 <= _MOST_OPERATIONS


def by_inversion(chain: Absorbing, lane: Lanes, request: Request) -> tuple[Answers, float] | None:
    """The answers, and an estimate of their error. It gives no derivatives."""
    distribution = _Law(chain, lane, request.tolerance)
    times, levels, arguments = (each.ravel() for each in request.places)
    curve = np.empty((2, len(times)))
    moments = distribution.moments(max(request.moments, 1))
    try:
        for index in np.argsort(times):
            curve[:, index] = distribution.at(times[index])
        quantiles = [distribution.quantile(level, moments[0]) for level in levels]
    except _NotConvergedError:
        return None
    found = (
        *curve,
        quantiles,
        moments[: request.moments],
        list(map(distribution.transform, arguments)),
    )
    answers = Answers(*(np.reshape(each, (-1, 1)) for each in found))
    return answers, distribution.error


class _Law:
    def __init__(self, chain: Absorbing, lane: Lanes, tolerance: float) -> None:
        states = np.flatnonzero(lane.alive)
        rates = lane.rates[:, chain.kinds[states], 0]
        ends = np.broadcast_to(np.arange(len(states)), rates[:-1].shape), chain.targets[:, states]
        moves = scipy.sparse.csc_array(
            (rates[:-1].ravel(), (ends[0].ravel(), ends[1].ravel())), (len(states), chain.states)
        )
        self._leaving = scipy.sparse.diags_array(rates.sum(axis=0)) - moves[:, states]
        self._exits = rates[-1]
        self._start = np.pad(lane.start[:, 0], (0, chain.states - chain.starts))[states]
        self._tolerance = tolerance
        self._factored = functools.lru_cache(2)(self._factor)
        self._space = functools.lru_cache(2)(
            lambda shift: _Space(self._factor(shift), self._start, self._scale, shift)
        )
        # Weighted by the time that a passage spends in them, unlikely states do not slow it down.
        spent = self._factored(0.0).solve(self._start, "T")
        self._scale = np.sqrt(np.maximum(spent / spent.sum(), 1e-100))
        # Elimination subtracts, which may cost a rounding error for each move that a job sees.
        self.error = 2e-16 * abs(spent @ rates.sum(axis=0))

    def moments(self, highest: int) -> list[float]:
        column, found = np.ones(len(self._start)), []
        for order in range(1, highest + 1):
            column = order * self._factored(0.0).solve(column)
            found.append(self._start @ column)
        return found

    def transform(self, argument: float) -> float:
        return self._start @ self._factored(argument).solve(self._exits)

    def at(self, time: float, is_quantile: bool = False) -> tuple[float, float]:
        """The tail and the density, from a space so large that a smaller one agrees."""
        if time == 0:
            return 1.0, self._start @ self._exits
        space = self._space(_SHIFT / 10.0 ** round(math.log10(time)))
        first, *larger = _DIMENSIONS[max(bisect.bisect_left(_DIMENSIONS, space.size) - 1, 0) :]
        before = space.at(time, first)
        for dimension in larger:
            found = space.at(time, dimension)
            gap = np.abs(found - before) * [1, time / _SHIFT] / max(abs(found[0]), _SMALLEST_TAIL)
            if is_quantile:
                gap = np.abs(found - before)[:1] / max(time * found[1], 1e-300)
            if gap.max() <= self._tolerance:
                self.error = max(self.error, gap.max())
                return found[0], max(found[1], 0)
            before = found
        raise _NotConvergedError

    def quantile(self, level: float, mean: float) -> float:
        def excess(time: float) -> float:
            return self.at(time)[0] - (1 - level)

        near = -mean * math.log1p(-level)
        if not 0 < near < math.inf:
            raise _NotConvergedError
        factor = 3.0 if excess(near) > 0 else 1 / 3
        while (excess(near * factor) > 0) == (factor > 1):
            near *= factor
        time = scipy.optimize.brentq(excess, near, near * factor, xtol=1e-300, rtol=1e-10)
        # Far out in either tail, the curve's own accuracy is too little for the time.
        for _ in range(2):
            tail, density = self.at(time, is_quantile=True)
            time += (tail - (1 - level)) / max(density, 1e-300)
        return time

    def _factor(self, shift: float) -> "scipy.sparse.linalg.SuperLU":
        matrix = self._leaving + shift * scipy.sparse.eye_array(len(self._start))
        # The diagonal dominates, so no row has to be exchanged.
        return scipy.sparse.linalg.splu(matrix.tocsc(), diag_pivot_thresh=0.0)


class _Space:
    """Arnoldi's basis, grown as it is needed."""

    def __init__(
        self,
        factored: "scipy.sparse.linalg.SuperLU",
        start: np.ndarray,
        scale: np.ndarray,
        shift: float,
    ) -> None:
        self._factored, self._scale, self._shift = factored, scale, shift
        self._start = start / scale * np.linalg.norm(scale)
        self._basis = np.zeros((_DIMENSIONS[-1] + 1, len(start)))
        self._basis[0] = scale / np.linalg.norm(scale)
        self._hessenberg = np.zeros((_DIMENSIONS[-1] + 1, _DIMENSIONS[-1]))
        self.size, self._is_whole = 0, False
        self._reduced = functools.cache(self._reduce)

    def at(self, time: float, dimension: int) -> np.ndarray:
        left, generator, right = self._reduced(dimension)
        # A small space may have a spurious growing mode. The next one then disagrees.
        with np.errstate(all="ignore"):
            alive = scipy.linalg.expm(time * generator) @ right
            return np.nan_to_num([(left @ alive).real, -(left @ generator @ alive).real], nan=1e300)

    def _reduce(self, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        while self.size < dimension and not self._is_whole:
            self._grow()
        size = min(dimension, self.size)
        # In triangular form the exponential keeps slow modes exact beside very fast ones.
        triangle, rotation = scipy.linalg.schur(self._hessenberg[:size, :size], "complex")
        identity = np.eye(size)
        generator = self._shift * (identity - scipy.linalg.solve_triangular(triangle, identity))
        left = self._basis[:size] @ self._start @ rotation
        return left, np.triu(generator), rotation[0].conj()

    def _grow(self) -> None:
        step, basis = self.size, self._basis[: self.size + 1]
        vector = self._shift * self._scale * self._factored.solve(basis[-1] / self._scale)
        for _ in range(2):
            overlap = basis @ vector
            vector -= overlap @ basis
            self._hessenberg[: step + 1, step] += overlap
        self._hessenberg[step + 1, step] = length = np.linalg.norm(vector)
        self.size, self._is_whole = step + 1, bool(length < 1e-15)
        self._basis[step + 1] = vector / max(length, 1e-300)
