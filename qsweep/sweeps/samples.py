"""Seeded samples whose points do not depend on how they are cut into chunks."""

import warnings
from typing import Any

import numpy as np

from qsweep.model.errors import StudyError
from qsweep.model.quantities import Domain
from qsweep.model.schema import Interval, Sample
from qsweep.sweeps.axes import Columns, Fixed

MOST_SAMPLES = 2**30


class SampleAxis:
    dimension = "point"

    def __init__(self, sample: Sample, fixed: Fixed) -> None:
        self.size = int(fixed(sample.points, "sweep.sample.points", Domain.COUNT))
        if self.size > MOST_SAMPLES:
            raise StudyError(
                f"{self.size:.3g} points are past the limit of {MOST_SAMPLES:,}; use fewer",
                "sweep.sample.points",
            )
        if not sample.over:
            raise StudyError("name a parameter to sample, with min and max", "sweep.sample.over")
        self.parameters = tuple(sample.over)
        self._sample = sample
        self._ends = {
            name: _ends(interval, f"sweep.sample.over.{name}", fixed)
            for name, interval in sample.over.items()
        }
        self._sobol: Any = None
        self._last: tuple[tuple[int, int], Columns] | None = None

    def values(self, start: int, stop: int) -> Columns:
        # Every chunk along the grid's axes asks for the same stretch in turn.
        if self._last is None or self._last[0] != (start, stop):
            draw = self._sobol_points if self._sample.method == "sobol" else self._random_points
            self._last = (start, stop), self._scaled(draw(start, stop))
        return self._last[1]

    def probe(self, fractions: np.ndarray) -> Columns:
        unit = np.random.default_rng(0).random((len(fractions), len(self.parameters)))
        unit[fractions == 0], unit[fractions == 1] = 0, 1
        return self._scaled(unit)

    def _sobol_points(self, start: int, stop: int) -> np.ndarray:
        from scipy.stats import qmc  # Takes a second to import.

        if self._sobol is None or self._sobol.num_generated > start:
            self._sobol = qmc.Sobol(len(self.parameters), rng=self._sample.seed)
        if skipped := start - self._sobol.num_generated:
            self._sobol.fast_forward(skipped)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return self._sobol.random(stop - start)

    def _random_points(self, start: int, stop: int) -> np.ndarray:
        unit = np.empty((len(self.parameters), stop - start))
        for column, shares in enumerate(unit):
            seed = [self._sample.seed, column]
            np.random.Generator(np.random.PCG64(seed).advance(start)).random(out=shares)
            if self._sample.method == "latin-hypercube":
                shares += _shuffled(np.arange(start, stop, dtype=np.uint64), self.size, seed)
                shares /= self.size
        return unit.T

    def _scaled(self, unit: np.ndarray) -> Columns:
        columns = {}
        for (name, interval), shares in zip(self._sample.over.items(), unit.T, strict=True):
            low, high = self._ends[name]
            end = high + interval.integer
            if interval.log:
                values = low * (end / low) ** shares
            else:
                # In place: at a million points a second, each pass over memory counts.
                values = np.add(np.multiply(shares, end - low, out=shares), low, out=shares)
            if interval.integer:
                values = np.minimum(np.floor(values), high).astype(np.int64)
            columns[name] = values
        return columns


def _ends(interval: Interval, key: str, fixed: Fixed) -> tuple[float, float]:
    domain = Domain.POSITIVE if interval.log else Domain.FINITE
    low, high = fixed(interval.min, f"{key}.min", domain), fixed(interval.max, f"{key}.max", domain)
    if interval.integer:
        low, high = float(np.ceil(low)), float(np.floor(high))
    if low > high:
        raise StudyError("there is no value from min to max; swap or widen them", key)
    return low, high


def _shuffled(indices: np.ndarray, size: int, seed: list[int]) -> np.ndarray:
    """Entries of a seeded permutation of range(size), without storing it.

    A Feistel network permutes a power of four; values past `size` go through it again.
    """
    half = np.uint64(max(1, ((size - 1).bit_length() + 1) // 2))
    mask = (np.uint64(1) << half) - np.uint64(1)
    keys = np.random.SeedSequence(seed).generate_state(6, np.uint64)
    result = indices.copy()
    pending = np.arange(len(indices))
    while pending.size:
        left, right = result[pending] >> half, result[pending] & mask
        for key in keys:
            mixed = (right + key) * np.uint64(0x9E3779B97F4A7C15)
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
            left, right = right, left ^ (mixed >> (np.uint64(64) - half))
        result[pending] = (left << half) | right
        pending = pending[result[pending] >= size]
    return result
