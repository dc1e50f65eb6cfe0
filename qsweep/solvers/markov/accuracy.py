"""How far the reported numbers of a chain can be trusted, each relative to itself.

Truncation and iteration both leave some *doubt* about the weight of each state. The error of a mean
or a rate is its total over that doubt, divided by its total over the stationary distribution. So a
rare event is held to the tolerance as a common one is.
"""

import functools
from typing import NamedTuple

import numpy as np

from qsweep.model.network import MovePattern
from qsweep.solvers.markov.chain import MarkovChain
from qsweep.solvers.markov.measures import (
    BUSY,
    JOBS,
    OUTSIDE,
    PRESENT,
    TAKEN,
    UNSERVED,
    UP,
    Measures,
)
from qsweep.solvers.markov.tallies import (
    ABANDONED,
    ADMITTED,
    COMPLETED,
    DELAYED,
    DEPARTED,
    DROPPED,
    FINISHED,
    HELD_UP,
    LET_IN,
    LOST,
    OUT_OF_BOUNDS,
    REJECTED,
    REPEATED,
    STARTED,
    WORKING,
)
from qsweep.solvers.markov.totals import PartialTotals

# No large chain is deepened, or solved again, for an error below this share of its jobs or moves.
NEGLIGIBLE = 1e-20
_FEW_STATES = 3000
UNDERFLOW = 1e-250
# The totals that each metric is made of, besides those of whole classes.
_PARTS = {
    "throughput": {DEPARTED},
    "queue_length": {PRESENT},
    "residence_time": {PRESENT},
    "utilization": {BUSY, WORKING},
    "waiting_time": {UNSERVED},
    "wait_probability": {DELAYED},
    "abandonment_rate": {ABANDONED},
    "drop_rate": {DROPPED},
    "goodput": {FINISHED},
    "pool_utilization": {TAKEN},
    "pool_queue_length": {OUTSIDE},
    "pool_waiting_time": {OUTSIDE, LET_IN},
    "pool_wait_probability": {HELD_UP, LET_IN},
    "loss_rate": {LOST},
    "availability": {UP},
    "rejection_probability": {REJECTED, ADMITTED},
    "useful_utilization": {BUSY, DEPARTED, REPEATED},
    "repeated_utilization": {BUSY, DEPARTED, REPEATED},
}


class PassageStart(NamedTuple):
    """A passage that takes its start from the chain."""

    move: MovePattern
    places: frozenset[int]  # where the moves land that this chain answers for
    stays: frozenset[tuple[int, int]]  # each (station, class) that the job can be in
    order: int  # of the highest moment that is asked for


class Accuracy:
    def __init__(
        self,
        chain: MarkovChain,
        measures: Measures,
        metrics: tuple[str, ...],
        start: PassageStart | None,
    ) -> None:
        self.chain, self.measures, self.start = chain, measures, start
        self.totals = totals = measures.totals
        self.parts = parts = set().union(*(_PARTS.get(name, ()) for name in metrics))
        network, numbers = chain.layout.network, np.arange(totals.count)
        stations = range(len(network.stations))
        self.departures = [row for tally, row in totals.flows.items() if tally[0] == DEPARTED]
        self.starts = [
            row
            for (name, place, _), row in totals.flows.items()
            if name == STARTED and start and place in start.places
        ]
        # Times are ratios of these sums of rows, so they count however small they are.
        sums = [*numbers[totals.rows[JOBS], None].tolist(), self.starts]
        for index, job_class in enumerate(network.classes):
            away = (at for at in stations if at != network.thinks_at(job_class))
            sums.append([totals.rows[PRESENT, at].start + index for at in away])
            sums.append(
                [totals.flows[key] for key in [(COMPLETED, 0, index)] if key in totals.flows]
            )
            sums.append([row for key, row in totals.flows.items() if key[::2] == (DEPARTED, index)])
        self._sums = np.array([np.isin(numbers, each) for each in sums], float)
        means = [
            numbers[own]
            for key, own in totals.rows.items()
            if type(key) is tuple and key[0] in parts
        ]
        stays = [
            totals.rows[PRESENT, at].start + index for at, index in (start.stays if start else ())
        ]
        self._means = np.concatenate([*means, stays]).astype(int)
        self._rates = [row for tally, row in totals.flows.items() if tally[0] in parts]

    def share(self, doubt: np.ndarray, whole: np.ndarray, tolerance: float) -> np.ndarray:
        """[lane]: the largest relative error, from the totals of the doubt and of the whole."""
        floor = NEGLIGIBLE / tolerance * (len(self.chain.states) > _FEW_STATES)
        moves = whole[self.departures].sum(axis=0)
        errors = np.concatenate([self._sums @ doubt, doubt[self._means], doubt[self._rates]])
        sizes = np.concatenate(
            [
                self._sums @ whole,
                np.maximum(whole[self._means], floor + UNDERFLOW),
                np.maximum(whole[self._rates], (floor + UNDERFLOW) * moves),
            ]
        )
        with np.errstate(all="ignore"):
            return np.where(errors > 0, errors / sizes, 0.0).max(axis=0)

    @functools.cached_property
    def top(self) -> PartialTotals:
        """Over the states with the most open jobs."""
        levels = self.measures.levels
        return self.totals.over(np.flatnonzero(levels == levels.max()))

    @functools.cached_property
    def bounds(self) -> PartialTotals:
        """Over the states in which the queue bound stops a move."""
        chain = self.chain
        groups = chain.counted[[chain.tallies.index((OUT_OF_BOUNDS, 0, 0))]].indices
        return self.totals.over(np.unique(chain.groups[groups].indices))
