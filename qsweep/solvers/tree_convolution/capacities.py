"""How many jobs each branch can come to hold, and so which of its factors are ever used."""

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.network import Node
from qsweep.runtime.values import Values, stack
from qsweep.solvers.tree_convolution.branch_tree import Branch, Linear
from qsweep.solvers.tree_convolution.central_server import surely_mixes
from qsweep.solvers.tree_convolution.weights import Counting, ProductFormWeights


class Capacities:
    """Arrays are [chain, lane]. Making one flags the lanes that use a bad factor."""

    def __init__(
        self, branches: list[Branch], weights: ProductFormWeights, jobs: np.ndarray, values: Values
    ) -> None:
        self._weights, self._jobs, self._values = weights, jobs, values
        self._network = weights.network
        # By station: the most that it can hold, and how many it can whatever its branches hold.
        self._most: dict[int, np.ndarray] = {}
        self._sure: dict[int, np.ndarray] = {}
        for branch in branches:
            self._descend(branch, jobs, np.ones(1, bool))

    def is_lacking(self) -> np.ndarray:
        """[lane]: whether the jobs plainly do not fit."""
        most = stack([self._most[index] for index in sorted(self._most)])
        together = xp.minimum(most.sum(axis=1), self._totals() * self._copies()).sum(axis=0)
        return (most.sum(axis=0) < self._jobs).any(axis=0) | (together < self._jobs.sum(axis=0))

    def mixes(self, centres: dict[int, int]) -> np.ndarray:
        """[lane]"""
        stations = range(len(self._network.stations))
        chains = np.array([self._weights.chain_of[each] for each in centres])
        most, sure = (
            stack([each[index] for index in stations])[:, chains]
            for each in (self._most, self._sure)
        )
        found = surely_mixes(
            list(centres.values()), self._jobs[chains], most, sure, self._totals(), self._copies()
        )
        return xp.broadcast_to(found, self._values.batch.shape[1])

    def _totals(self) -> np.ndarray:
        series = map(self._weights.station_series, range(len(self._network.stations)))
        return stack([self._limit(admissions, None) for admissions, _ in series])

    def _copies(self) -> np.ndarray:
        return stack([self._values(each.copies) for each in self._network.stations])

    def _limit(self, series: list[Counting], chain: int | None) -> np.ndarray:
        limits = (each.limit for counted, each in series if counted == chain)
        return stack([np.full(1, np.inf), *limits]).min(axis=0)

    def _limits(self, series: list[Counting]) -> np.ndarray:
        return stack([self._limit(series, chain) for chain in range(len(self._jobs))])

    def _weights_into(self, branch: Branch) -> list[Counting]:
        pairs = zip(branch.factors, self._weights.branch_series(branch), strict=True)
        return [each for key, each in pairs if isinstance(key, Linear) and key.target is not None]

    def _holds(self, branch: Branch) -> np.ndarray:
        """From below: what its stations and its branches allow."""
        if branch.children:
            inner = stack([self._holds(child) for child in branch.children]).sum(axis=0)
        else:
            (index,) = branch.stations
            series = self._weights.station_series(index)[0]
            visits = np.array([[index in each.stations] for each in self._network.chains])
            limits = xp.minimum(self._limits(series), self._limit(series, None))
            inner = xp.where(visits, limits * self._values(self._network.stations[index].copies), 0)
        return xp.minimum(inner, self._limits(self._weights_into(branch)))

    def _descend(self, branch: Branch, above: np.ndarray, is_free: np.ndarray) -> None:
        """`above` is what the branches around it allow; `is_free` where that is all the jobs."""
        sent = xp.minimum(above, self._limits(self._weights_into(branch)))
        most = xp.minimum(above, self._holds(branch))
        for factor, (chain, series) in zip(
            branch.factors, self._weights.branch_series(branch), strict=True
        ):
            if isinstance(factor, Linear):
                assert chain is not None
                # A job that is being sent is not among those that it sees.
                seen = xp.minimum(most, (sent if factor.target is None else above) - 1)[chain]
                used = self._weights.flows[Node(factor.place, factor.job_class)] > 0
                self._values.invalid(used & series.is_bad & (series.limit <= seen), series.fault)
            else:
                self._values.invalid(series.limit < most.sum(axis=0), series.fault)
        for child in branch.children:
            self._descend(child, sent, is_free & (sent >= self._jobs))
        if not branch.children:
            (index,) = branch.stations
            self._check_station(index, sent)
            self._most[index], self._sure[index] = most, xp.where(is_free, most, 0)

    def _check_station(self, index: int, sent: np.ndarray) -> None:
        admissions, speeds = self._weights.station_series(index)
        sent = sent * np.array([[index in each.stations] for each in self._network.chains])
        held = xp.minimum(xp.minimum(sent, self._limits(admissions)), self._limit(admissions, None))
        together = xp.minimum(held.sum(axis=0), self._limit(admissions, None))
        for chain, series in admissions:
            most, offered = (
                (together, sent.sum(axis=0)) if chain is None else (held[chain], sent[chain])
            )
            self._values.invalid(
                series.is_bad & (series.limit <= xp.minimum(most, offered - 1)), series.fault
            )
        for chain, series in speeds:
            self._values.invalid(
                series.limit < (together if chain is None else held[chain]), series.fault
            )
