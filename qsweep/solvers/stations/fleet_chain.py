"""The chain of identical servers behind a dispatcher that takes the shortest of `d` queues.

A state is how many queues hold at least 1, 2, ... jobs, up to a cap on each queue. Every move
changes the total by one, so the states of one total can all be updated at once.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

_MOST_SWEEPS = 2000
# Each sweep starts this far beyond the last one's result, which more than halves their number.
_MOMENTUM = 0.53


class Joined(NamedTuple):
    chances: np.ndarray  # [jobs in the queue that an arrival picks, lane]; the last is the cap
    error: np.ndarray  # [lane]: relative, of the iteration


def states_of(servers: np.ndarray | int, cap: np.ndarray | int) -> np.ndarray:
    return scipy.special.comb(servers + cap, cap)


class FleetChain:
    def __init__(self, servers: int, sampled: int, cap: int) -> None:
        longer = _states(servers, cap)
        order = np.argsort(totals := longer.sum(axis=0), kind="stable")
        longer, place = longer[:, order], np.argsort(order).astype(np.int32)
        ends = np.searchsorted(totals[order], np.arange(servers * cap + 2))
        self._levels = list(itertools.starmap(slice, itertools.pairwise(ends)))

        # The chance that all the sampled queues are among that many.
        among = scipy.special.comb(np.arange(servers + 1), sampled)
        self._among, self._longer = among / among[-1], longer
        origins, targets, ups, downs = [], [], [], []
        padded = [np.full(len(order), servers), *longer, np.zeros(len(order), int)]
        for jobs in range(cap):
            (own,) = np.nonzero(padded[jobs] > padded[jobs + 1])
            before, count, after = (each[own] for each in padded[jobs : jobs + 3])
            # States are numbered in the combinatorial number system.
            steps = scipy.special.comb(np.arange(servers) + cap - jobs - 1, cap - jobs - 1)
            origins.append(own.astype(np.int32))
            targets.append(place[order[own] + np.rint(steps).astype(int)[count]])
            ups.append(self._among[before] - self._among[count])
            downs.append(count + 1.0 - after)
        low, high, shape = np.concatenate(origins), np.concatenate(targets), (len(order),) * 2
        up = scipy.sparse.csr_array((np.concatenate(ups), (high, low)), shape)
        down = scipy.sparse.csr_array((np.concatenate(downs), (low, high)), shape)
        self._into = [(up[each], down[each]) for each in self._levels]
        self._admits, self._busy = 1 - self._among[longer[-1]], 1.0 * longer[0]
        self._firsts, self._counts = ends[:-1], np.diff(ends)

    def joined(self, arrivals: np.ndarray, tolerance: float) -> Joined:
        """By Gauss and Seidel's sweeps, after each of which the totals are put in balance.

        `arrivals` [lane] is in units of one server's rate.
        """
        stays = 1 / (self._admits[:, None] * arrivals + self._busy[:, None])
        weights, changes = np.ones(stays.shape), [np.inf * arrivals]
        found, earlier = np.zeros((len(self._longer) + 1, 1)), weights
        sweep = list(zip(self._levels, self._into, strict=True))
        for count in range(_MOST_SWEEPS):
            self._balance(weights, arrivals)
            if count % 4 == 0:
                before, found = found, self._chances(weights)
                changes.append((abs(found - before) / (found + 1e-3)).max(axis=0))
                # With momentum one change can be small by chance.
                if not ((error := 2 * changes[-1] + changes[-2] / 2) > tolerance).any():
                    break
            if count > 2:
                earlier, weights = (
                    weights,
                    np.maximum(weights + _MOMENTUM * (weights - earlier), weights / 2),
                )
            else:
                earlier = weights.copy()
            for level, (up, down) in (*sweep, *sweep[-2:0:-1]):
                weights[level] = (up @ weights * arrivals + down @ weights) * stays[level] + 1e-300
        return Joined(found, error)

    def _balance(self, weights: np.ndarray, arrivals: np.ndarray) -> None:
        rising, falling, whole = (
            np.add.reduceat(each, self._firsts)
            for each in (self._admits[:, None] * weights, self._busy[:, None] * weights, weights)
        )
        steps = np.log(arrivals * (rising / whole)[:-1] / (falling / whole)[1:])
        logs = np.vstack([0 * arrivals, steps.cumsum(axis=0)])
        shares = np.exp(np.maximum(logs - np.logaddexp.reduce(logs), -600))
        weights *= (shares / whole).repeat(self._counts, axis=0)

    def _chances(self, weights: np.ndarray) -> np.ndarray:
        at_least = [weights.sum(axis=0)]
        at_least += [np.einsum("s,sl", self._among.take(each), weights) for each in self._longer]
        return -np.diff(at_least, axis=0, append=0)


def _states(servers: int, cap: int) -> np.ndarray:
    """[jobs from 1, state]: every falling sequence, in lexicographic order."""
    found = np.arange(servers + 1, dtype=np.int32)[None]
    for _ in range(cap - 1):
        choices = found[-1] + 1
        following = np.arange(choices.sum()) - (choices.cumsum() - choices).repeat(choices)
        found = np.vstack([found.repeat(choices, axis=1), following.astype(np.int32)])
    return found
