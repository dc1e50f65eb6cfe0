"""Keep a deep chain narrow: where load is balanced, each queue stays near its share of the jobs.

The bounds are read off the solution at a lower level. What they cut off is counted in the error,
so a wrong guess costs time and never accuracy.
"""

from typing import NamedTuple

import numpy as np

from qsweep.solvers.markov.states import StateLayout

# A state is inside if it has this share of the tolerance, given its number of open jobs.
_NEGLIGIBLE = 1e-5
_LOWEST_LEVEL = 32


class QueueBound(NamedTuple):
    """At each copy of the station, low <= jobs - slope * open jobs <= high."""

    station: int
    slope: float
    low: float
    high: float


QueueBounds = tuple[QueueBound, ...]


def outside(queue_bounds: QueueBounds, layout: StateLayout, states: np.ndarray) -> np.ndarray:
    levels = layout.open_jobs(layout.whole_jobs(states))
    found = np.zeros(len(states), bool)
    for station, slope, low, high in queue_bounds:
        offsets = jobs_at(layout, states, station) - slope * levels[:, None]
        found |= ((offsets < low) | (offsets > high)).any(axis=1)
    return found


def queue_bounds_for(
    layout: StateLayout, states: np.ndarray, support: np.ndarray, tolerance: float, higher: int
) -> QueueBounds:
    """Walls for the level `higher`. `support` is the most that each state has of its own level."""
    levels = layout.open_jobs(layout.whole_jobs(states))
    top, used = levels.max(), support >= _NEGLIGIBLE * tolerance
    upper = used & (levels >= top // 2)
    if top < _LOWEST_LEVEL or len(np.unique(levels[upper])) < 2:
        return ()
    bounds = []
    for station in range(len(layout.tables)):
        jobs = jobs_at(layout, states, station)
        slope = np.polyfit(levels[upper], jobs[upper].mean(axis=1), 1, w=np.sqrt(support[upper]))[0]
        offsets = (jobs - slope * levels[:, None])[used]
        sooner = offsets[levels[used] <= 0.6 * top]
        # A spread that still grows with the level has no bounds.
        if sooner.size and np.ptp(offsets) <= np.ptp(sooner) + 2:
            margin = 2 + 0.003 * higher
            low, high = np.floor(offsets.min() - margin), np.ceil(offsets.max() + margin)
            bounds.append(QueueBound(station, round(float(slope), 4), float(low), float(high)))
    return tuple(bounds)


def jobs_at(layout: StateLayout, states: np.ndarray, station: int) -> np.ndarray:
    """[state, copy]"""
    return layout.tables[station].present(layout.at(states, station)).sum(axis=2)
