"""The stay of a tagged job at a pool whose servers fail, with exponential service.

When its own server fails it takes a free one, if later arrivals have left any, so it has to count
those. The count is capped: from far up, it cannot fall to a free server before the job is done.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from qsweep.solvers.durations.sparse_chain import SparseChain

_NEGLECTED = 1e-15
_SERVED = -1


class Rates(NamedTuple):
    """Of one lane, or each [lane]."""

    arrival: Any
    service: Any
    failure: Any
    repair: Any

    def falling(self, servers: Any) -> Any:
        """The most chance that the other jobs become one fewer before the tagged one is done."""
        down = (servers - 1) * (self.service + self.failure)
        every = self.arrival + down + self.service
        return 2 * down / (every + np.sqrt(every**2 - 4 * self.arrival * down))

    def depth(self, servers: Any) -> Any:
        return np.ceil(np.log(_NEGLECTED / self._exposed) / np.log(self.falling(servers) + 1e-300))

    def neglected(self, servers: int, depth: int) -> Any:
        return self._exposed * self.falling(servers) ** depth

    @property
    def _exposed(self) -> Any:
        return np.clip(self.failure / self.service, 10 * _NEGLECTED, 1)


def states_for(servers: Any, depth: Any) -> Any:
    return (servers + 1) * (servers + 4) / 2 * (2 * servers + depth)


class FailingPool:
    """A state is the servers that are down, the jobs `ahead` in the line, and the other jobs.

    With as many ahead as are down, no repair could start the job. All those states count as one,
    whose phases move as in the wait of a pool that does not fail.
    """

    def __init__(self, servers: int, repairers: int, when_idle: bool, depth: int) -> None:
        self._servers, self._repairers, self._when_idle = servers, repairers, when_idle
        self._counts = counts = 2 * servers + depth
        kinds = [(down, ahead) for down in range(servers + 1) for ahead in range(_SERVED, down + 1)]
        self._down, self._ahead = np.repeat(kinds, counts, axis=0).T
        self._others = np.tile(np.arange(counts), len(kinds))

    def chain(
        self, rates: Rates, found: np.ndarray, far: np.ndarray, closing: np.ndarray
    ) -> SparseChain:
        """An arrival finds [jobs up to `servers`, down]. `far` and `closing` are the wait's."""
        servers, down, ahead, others = self._servers, self._down, self._ahead, self._others
        up, is_served, is_far = servers - down, ahead == _SERVED, ahead == down
        is_near, busy = ~is_served & ~is_far, np.clip(others, 0, up - 1)
        repairs = rates.repair * np.minimum(down, self._repairers)
        # The first in the line takes a server, and is one of the others unless it is the job.
        advanced = ahead - 1, others + (ahead > 0)
        moves = [
            (rates.arrival, down, ahead, others + 1),
            (is_served * busy * rates.service, down, ahead, others - 1),
            (is_served * repairs, down - 1, ahead, others),
            (
                is_served * (up - 1 if self._when_idle else busy) * rates.failure,
                down + 1,
                ahead,
                others,
            ),
            (is_served * rates.failure, down + 1, np.where(others < up - 1, _SERVED, 0), others),
            (is_near * up * rates.service, down, advanced[0], advanced[1] - 1),
            (is_near * repairs, down - 1, *advanced),
            (is_near * up * rates.failure, down + 1, ahead + 1, others - 1),
        ]
        exits = is_served * rates.service
        staying = -exits - sum(each[0] for each in moves)
        moves.append((staying, down, ahead, others))
        moves.append((is_far * up * rates.service, down, advanced[0], advanced[1] - 1))
        for to in range(servers + 1):
            moves.append((is_far * far[down, to], to, to, others + down - to))

        is_real = np.where(is_served, up > 0, others >= up)
        entries = []
        for rate, *after in moves:
            (origins,) = np.nonzero(is_real & (rate != 0))
            rate, *after = (np.broadcast_to(each, len(down))[origins] for each in (rate, *after))
            entries.append((rate, origins, self._number(*after)))
        values, *ends = map(np.concatenate, zip(*entries, strict=True))

        start, (jobs, broken) = np.zeros(len(down)), np.indices(found.shape)
        line = np.maximum(jobs - (servers - broken), _SERVED)
        start[self._number(broken, line, np.minimum(jobs, servers - broken))] = found
        generator = scipy.sparse.csr_array((values, ends), (len(down),) * 2)
        generator -= scipy.sparse.diags_array(rates.service * ~is_real)
        return SparseChain(start, generator, exits, np.where(is_far, closing[down], 1.0))

    def _number(self, down: Any, ahead: np.ndarray, others: np.ndarray) -> np.ndarray:
        kind = down * (down + 3) // 2 + ahead + 1
        return kind * self._counts + np.minimum(others, self._counts - 1)
