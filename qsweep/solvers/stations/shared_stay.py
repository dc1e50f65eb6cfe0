"""The stay of a tagged job under processor sharing, whose rates depend on the level for ever."""

from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.solvers.durations.inversion import Inverted
from qsweep.solvers.stations.erlang import LEAST_LOAD

MOST_LEVELS = 100_000
# The levels go on until their chance has fallen by exp(-depth).
_DEPTH = 48
_DECAYS = 2.0 ** -np.arange(0.05, 45, 0.5)[:, None]


def levels_for(offered: np.ndarray, servers: np.ndarray, room: np.ndarray | None) -> np.ndarray:
    """An overloaded lane without a capacity has no answer, and needs none."""
    load = np.maximum(offered, LEAST_LOAD) / servers
    queueing = servers + np.where(load < 1, _DEPTH / -np.log(load), 0 if room is None else np.inf)
    unqueued = offered + np.sqrt(2 * _DEPTH * offered) + _DEPTH
    found = np.where(unqueued < servers, unqueued, queueing + 4)
    return np.clip(np.nan_to_num(found if room is None else np.fmin(found, room)), 8, 1e9)


def shared_stay(
    offered: Any, rate: Any, servers: Any, room: Any, mean: Any, levels: int
) -> Inverted:
    """With n others present, each served at the rate e(n), the transform of what is left obeys

        (s + arrivals + (n + 1) e(n)) h(n) = arrivals h(n + 1) + n e(n) h(n - 1) + e(n)

    (Coffman, Muntz and Trotter, 1970). It is eliminated from the top level down, where arrivals
    are turned away. That matters only to a job that is present when one is, which bounds the error.
    """
    others, room = np.arange(float(levels))[:, None], np.inf if room is None else room
    offered, speeds = xp.maximum(offered, LEAST_LOAD), xp.minimum(others + 1, servers)
    steps = xp.log(offered / speeds)
    logs = xp.where(others < xp.maximum(room, 1.0), steps.cumsum(axis=0) - steps, -1e30)
    chances = xp.exp(logs - xp.fixed(logs.max(axis=0)))
    chances, efforts = chances / chances.sum(axis=0), rate * speeds / (others + 1)
    arrivals = xp.where(others + 1 < xp.minimum(room, levels), offered * rate, 0.0)
    tables = [each[::-1] for each in (others, chances, efforts, arrivals)]

    def eliminated(s: Any) -> tuple[Any, Any]:
        """With h(n) = (1 - rest) h(n - 1) + own, the sum from n on is factor h(n - 1) + total."""

        def down(
            state: tuple[Any, ...], n: Any, chance: Any, effort: Any, up: Any
        ) -> tuple[Any, ...]:
            rest, own, factor, total, lowest = state
            leaving = s + up * rest + effort
            stay = 1 / (leaving + n * effort)
            own, weight = (up * own + effort) * stay, factor + chance
            lowest = xp.minimum(lowest, stay.real) if s.dtype.kind == "f" else lowest
            return leaving * stay, own, weight * stay * (n * effort), total + weight * own, lowest

        blank = 0 * s * mean
        return xp.fold(down, (blank, blank, blank, blank, blank.real), *tables)[3:]

    # The transform converges as far as every pivot is positive.
    tried = xp.fixed(_DECAYS * rate)
    decay = xp.where(xp.fixed(eliminated(-tried)[1]) == 0, tried, 0.0).max(axis=0)
    neglected = xp.where(room > levels, chances[-1] * (levels + mean * rate), 0.0)
    return Inverted(lambda s: eliminated(s)[0], mean, decay, noise=4.0, neglected=neglected)
