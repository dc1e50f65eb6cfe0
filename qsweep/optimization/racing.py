"""Find the best design from noisy runs, by iterated racing.

All designs of a race run on the same seeds, so their differences are sharper than their values. A
design drops out once it is clearly worse than the leader or clearly infeasible. New ones are drawn
ever closer to the survivors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qsweep.optimization.discrete import every_design
from qsweep.optimization.evaluator import Designs, Evaluator
from qsweep.solvers.interface import Sampling

# In units of `solver.events`: the whole search, and its share for drawing new designs.
BUDGET, _EXPLORING = 12, 0.6
_FIRST_EVENTS, _FEWEST_RUNS = 100_000, 250
# The noise of one run that is aimed at, in units of `solver.precision`.
_NOISE = 2.0
_ALL_AT_ONCE, _ELITES, _MOST_SEEDS = 48, 4, 100
_RADII = 0.25 * 0.62 ** np.arange(7)
# The standard errors that count as clear, and the runs that the first guess at noise is worth.
_CLEAR, _PRIOR = 2.5, 2
_OTHER_TEXT = 0.25

# [design, 1 + constraint] from designs, events and the number of a seed: the cost and the relative
# slacks. NaN stands for no answer, and an infinite cost for a run that was too short for one.
Runner = Callable[[Designs, int, int], np.ndarray]


class Survivors(NamedTuple):
    designs: Designs  # the winner first
    events: int  # of a run
    is_decided: bool  # whether none of the others can be better by more than the precision


class Race:
    """For one point of the sweep."""

    def __init__(self, evaluator: Evaluator, owner: int, run: Runner, sampling: Sampling) -> None:
        self._evaluator, self._owner, self._run = evaluator, owner, run
        self._decisions, self._precision = evaluator.decisions, sampling.precision or 0.01
        self._random = np.random.default_rng(sampling.seed)
        self._budget, self._spent = BUDGET * sampling.events, 0
        self._fewest = max(_FIRST_EVENTS, 1000 * sampling.replications)
        self._events, self._noise = self._fewest, np.zeros(1 + len(evaluator.equalities))
        self._size = 4 * (len(self._decisions.names) + 1)
        # A design is its units followed by its picks.
        self._runs: dict[tuple[float, ...], list[np.ndarray]] = {}

    def survivors(self) -> Survivors:
        is_small = not self._decisions.continuous and self._decisions.combinations <= _ALL_AT_ONCE
        field = self._every() if is_small else self._scattered()
        if not self._choose_length(field):
            return Survivors(self._designs(field[:1]), self._events, False)
        for seeds, radius in enumerate(() if is_small else _RADII, 2):
            elites = self._race(field, seeds)[0][:_ELITES]
            field = elites + self._near(elites, radius)
            if self._spent > _EXPLORING * self._budget:
                break
        field, is_decided = self._race(field, _MOST_SEEDS)
        return Survivors(self._designs(field), self._events, is_decided)

    def _choose_length(self, field: list[tuple[float, ...]]) -> bool:
        """Long enough to settle and to tell designs apart. False if no design has an answer."""
        longest = max(self._budget // _FEWEST_RUNS, self._fewest)
        while True:
            costs = self._results(field, 1)[:, 0, 0]
            is_answered = np.isfinite(costs)
            has_settled = is_answered.sum() >= np.isinf(costs).sum()
            if has_settled or self._events >= longest * (1 if is_answered.any() else 8):
                break
            self._events, self._runs = 3 * self._events, {}
        if not is_answered.any():
            return False
        leader = field[self._order(self._results(field, 1)[:, 0], 0)[0]]
        results = self._results([leader], 5)[0]
        results = results[np.isfinite(results).all(axis=1)]
        self._noise = results.std(axis=0) * np.sqrt(len(results) / max(len(results) - 1, 1))
        self._noise[0] /= max(abs(results[:, 0].mean()), 1e-300)
        growth = (self._noise.max() / (_NOISE * self._precision)) ** 2
        growth = min(max(growth, 3.0 * (len(results) < 5)), longest / self._events)
        if growth > 1.5:
            self._events, self._runs = int(self._events * growth), {}
            self._noise /= np.sqrt(growth)
        return True

    def _race(
        self, field: list[tuple[float, ...]], most_seeds: int
    ) -> tuple[list[tuple[float, ...]], bool]:
        """Those that are left, from the best, and whether more runs would change nothing."""
        for seeds in range(1, most_seeds + 1):
            results = self._results(field, seeds)
            is_given = np.isfinite(results).all(axis=2, keepdims=True)
            # One run in a few may fail to settle by chance.
            is_usable = is_given[..., 0].mean(axis=1) > 0.7
            if not is_usable.any():
                return field, False
            field = [each for each, usable in zip(field, is_usable, strict=True) if usable]
            results = np.where(is_given, results, np.nan)[is_usable]
            means, margins = _mean_and_margin(results[..., 1:], self._noise[1:])
            means = np.column_stack([np.nanmean(results[..., 0], axis=1), means])
            order = self._order(means, margins * (most_seeds == _MOST_SEEDS))
            leader = order[0]
            scale = abs(means[leader, 0])
            behind, margin = _mean_and_margin(
                results[..., 0] - results[leader, :, 0], self._noise[0] * scale
            )
            worst, best = ((means[:, 1:] + s * margins).min(axis=1, initial=0) for s in (-1, 1))
            # Only a leader that is surely feasible beats a design by its cost alone.
            is_beaten = (behind > margin) & (worst[leader] >= np.minimum(worst, 0))
            stays = (~is_beaten & (best >= 0)) | (np.arange(len(field)) == leader)
            may_win = stays & (margin - behind > self._precision * scale)
            may_win[leader] = worst[leader] < 0 <= best[leader]
            field = [field[at] for at in order if stays[at]]
            if seeds > 1 and not may_win.any():
                return field, True
            if self._spent > self._budget:
                break
        return field, False

    def _order(self, means: np.ndarray, margins: np.ndarray | float) -> np.ndarray:
        """By cost those that are feasible with room to spare, then the nearest to that."""
        means = np.where(np.isfinite(means).all(axis=1, keepdims=True), means, np.nan)
        shortfall = (margins - means[:, 1:]).max(axis=1, initial=0)
        return np.lexsort((means[:, 0], shortfall))

    def _results(self, field: list[tuple[float, ...]], seeds: int) -> np.ndarray:
        """[design, seed, 1 + constraint]"""
        for seed in range(seeds):
            if due := [each for each in field if len(self._runs.setdefault(each, [])) <= seed]:
                self._spent += len(due) * self._events
                found = self._run(self._designs(due), self._events, seed)
                for each, row in zip(due, found, strict=True):
                    self._runs[each].append(row)
        return np.array([self._runs[each][:seeds] for each in field])

    def _every(self) -> list[tuple[float, ...]]:
        return list(map(tuple, every_design(self._evaluator, np.array([self._owner])).picks))

    def _scattered(self) -> list[tuple[float, ...]]:
        decisions, count = self._decisions, 2 * self._size
        count = max([count, *(2 * len(each) for each in decisions.texts.values())])
        # Spare ones take the place of those that break a constraint on the decisions alone.
        parts = []
        for size in (count, 50 * count):
            strata = np.tile(np.arange(size), (len(decisions.sizes), 1))
            shares = self._random.permuted(strata, axis=1).T + self._random.random(strata.T.shape)
            picks = np.floor(shares / size * decisions.sizes)
            parts.append(np.hstack([decisions.spread(size), picks]))
        parts[0][0, : len(decisions.continuous)] = decisions.stated()
        return self._allowed(np.vstack(parts))[:count] or [tuple(parts[0][0])]

    def _near(self, elites: list[tuple[float, ...]], radius: float) -> list[tuple[float, ...]]:
        decisions, random, chances = self._decisions, self._random, np.arange(len(elites), 0, -1)
        drawn = random.choice(np.array(elites), 20 * self._size, p=chances / chances.sum())
        units, picks = np.split(drawn, [len(decisions.continuous)], axis=1)
        units[:] = np.clip(units + random.normal(0, radius, units.shape), 0, 1)
        for own, (name, values) in zip(picks.T, decisions.discrete.items(), strict=True):
            if name in decisions.texts:
                other = random.integers(len(values), size=len(own))
                own[:] = np.where(random.random(len(own)) < _OTHER_TEXT, other, own)
                continue
            order = values.argsort()
            steps = np.rint(random.normal(0, max(radius * len(values), 0.8), len(own)))
            ranks = order.argsort()[own.astype(int)] + steps.astype(int)
            own[:] = order[np.clip(ranks, 0, len(values) - 1)]
        return [each for each in self._allowed(drawn) if each not in elites][: self._size]

    def _allowed(self, rows: np.ndarray) -> list[tuple[float, ...]]:
        field = list(dict.fromkeys(map(tuple, rows.tolist())))
        designs = self._designs(field)
        allowed = self._evaluator.may_be_feasible(designs, is_final=True)
        return [each for each, is_allowed in zip(field, allowed, strict=True) if is_allowed]

    def _designs(self, field: list[tuple[float, ...]]) -> Designs:
        units, picks = np.split(np.array(field, float), [len(self._decisions.continuous)], axis=1)
        return Designs(np.full(len(field), self._owner), units, picks.astype(int))


def _mean_and_margin(
    results: np.ndarray, noise: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Over the seeds, which are axis 1. With few of them the spread leans on `noise`."""
    count = np.maximum(np.isfinite(results).sum(axis=1), 1)
    mean = np.nansum(results, axis=1) / count
    squares = np.nansum((results - mean[:, None]) ** 2, axis=1)
    variance = (_PRIOR * np.square(noise) + squares) / (_PRIOR + count - 1)
    # What does not depend on chance differs by rounding alone.
    return mean, np.where(variance > 1e-24 * mean**2, _CLEAR * np.sqrt(variance / count), 0)
