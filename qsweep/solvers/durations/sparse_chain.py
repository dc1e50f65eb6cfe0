"""The time until a large sparse chain ends, by uniformization on the host, without slopes."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from qsweep.solvers.durations.duration import ROUNDING, Curve, Duration, Estimate

_MOST_ENTRIES = 3e10
# Below this the tail counts as ended.
_NOTHING = 1e-30


class SparseChain:
    """Of one lane. The arrays [state] are those of a `PhaseType`."""

    def __init__(
        self, start: np.ndarray, generator: Any, exits: np.ndarray, closing: np.ndarray
    ) -> None:
        self._start, self._generator, self._ends = start, generator, np.stack([closing, exits])
        self._pace = -generator.diagonal().min()
        self._now, self._found = start, [self._ends @ start]

    def curve(self, times: np.ndarray) -> np.ndarray:
        """[field of a `Curve`, time], NaN where that would take too many steps."""
        ticks = self._pace * times[:, None] + 1e-300
        needed = ticks + 9 * np.sqrt(ticks) + 30
        most = _MOST_ENTRIES / max(self._generator.nnz, 10_000)
        while (
            len(self._found) < needed[needed < most].max(initial=0)
            and self._found[-1][0] > _NOTHING
        ):
            self._now = self._jumps @ self._now
            self._found.append(self._ends @ self._now)
        steps = np.arange(len(self._found))
        weights = np.exp(steps * np.log(ticks) - ticks - scipy.special.gammaln(steps + 1))
        is_known = (needed <= len(steps)) | (self._found[-1][0] <= _NOTHING)
        tail, density = np.where(is_known, weights @ np.array(self._found), np.nan).T
        return np.stack([tail, density, 20 * ROUNDING * (1 + ticks[:, 0]) * tail])

    def transform(self, s: complex) -> complex:
        shifted = s * scipy.sparse.eye_array(len(self._start)) - self._generator
        return self._start @ scipy.sparse.linalg.spsolve(shifted.tocsc(), self._ends[1])

    def moments(self, highest: int) -> list[float]:
        factors, column, found = (
            scipy.sparse.linalg.splu(-self._generator.tocsc()),
            self._ends[0],
            [],
        )
        for order in range(1, highest + 1):
            column = order * factors.solve(column)
            found.append(self._start @ column)
        return found

    @functools.cached_property
    def _jumps(self) -> Any:
        return (self._generator.T / self._pace + scipy.sparse.eye_array(len(self._start))).tocsr()


class SparseChains(Duration):
    def __init__(
        self, chains: Sequence[SparseChain], mean: np.ndarray, neglected: np.ndarray
    ) -> None:
        """One for each lane."""
        self._chains, self.mean, self.decay, self.neglected = chains, mean, 0 * mean, neglected

    def transform(self, s: Any) -> Any:
        return np.array([list(map(SparseChain.transform, self._chains, row)) for row in s])

    def curve(self, times: Any, terms: int) -> Curve:
        tail, density, error = np.stack(
            list(map(SparseChain.curve, self._chains, times.T)), axis=-1
        )
        return Curve(tail, density, error + self.neglected)

    def moments(self, highest: int) -> Estimate:
        found = self.mean[None]
        if highest > 1:
            found = np.array([each.moments(highest) for each in self._chains]).T
        return Estimate(found, abs(found[:1] / self.mean - 1) + 0 * found)
