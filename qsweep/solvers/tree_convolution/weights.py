"""The logarithms of the weights of stations and branches, at every population up to a bound."""

import functools
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.operational_laws import running_logs
from qsweep.dynamics.policies import linear_weights
from qsweep.model.arrays import xp
from qsweep.model.network import Group, Network, Node
from qsweep.runtime.values import Values, leading, stack, sum_of
from qsweep.solvers.product_form.flows import flows_at
from qsweep.solvers.product_form.inputs import time_and_visits
from qsweep.solvers.tree_convolution.branch_tree import Branch, Linear

_FLAT = np.zeros((1, 1))


class Series(NamedTuple):
    """A factor for each job that joins: the k-th applies when k are there. They end at a 0."""

    factors: np.ndarray  # [k, lane]
    limit: np.ndarray  # [lane]: the most jobs, or infinity
    is_bad: np.ndarray  # [lane]: whether they end in something other than a 0
    fault: str


# A series with the chain whose jobs it counts; None is all.
Counting = tuple[int | None, Series]


def _series(factors: np.ndarray, fault: str) -> Series:
    count, position = leading((factors > 0) & (factors < np.inf)), np.arange(len(factors))[:, None]
    limit = xp.where(count == len(factors), np.inf, count)
    is_bad = ((position == count) & (factors != 0)).any(axis=0)
    return Series(xp.where(position < count, factors, 0), limit, is_bad, fault)


def _inverse(speeds: np.ndarray, fault: str) -> Series:
    return _series(1 / xp.where(speeds > 0, speeds, np.nan), fault)


class ProductFormWeights:
    """Tables are [cell, lane]."""

    def __init__(self, network: Network, extents: tuple[int, ...], values: Values) -> None:
        self.network = network
        self.extents = extents
        self.jobs = np.indices(extents).reshape(len(extents), -1)  # [chain, cell]
        self.total = self.jobs.sum(axis=0)
        self.chain_of = {
            each: n for n, chain in enumerate(network.chains) for each in chain.classes
        }
        self.flows = flows_at(network, values)
        self._values = values
        pairs = [
            self._time_and_visits(station, job_class)
            for station in range(len(network.stations))
            for job_class in range(len(network.classes))
        ]
        # [station][class], each [lane]. They stay apart, so that what is not swept has one lane.
        width = len(network.classes)
        self.visits = [[v for _, v in pairs[at : at + width]] for at in range(0, len(pairs), width)]
        self.demands = [
            [t * v for t, v in pairs[at : at + width]] for at in range(0, len(pairs), width)
        ]
        self.station_series = functools.cache(self._station_series)
        self.branch_series = functools.cache(self._branch_series)

    def leaf(self, index: int) -> np.ndarray:
        """Of one copy."""
        station, logs = self.network.stations[index], _FLAT
        for own, chain in zip(self.jobs, self.network.chains, strict=True):
            demand = sum_of(self.demands[index][each] for each in chain.classes)
            loads = demand / self._values(station.copies) / np.arange(1.0, own[-1] + 1)[:, None]
            logs = logs + running_logs(loads)[own]
        if station.rates:
            logs = logs + xp.gammaln(self.jobs + 1).sum(axis=0)[:, None] - self._rate_logs(index)
        else:
            logs = logs + xp.gammaln(self.total + 1)[:, None]
        admissions, speeds = self.station_series(index)
        return logs + self._table(admissions + speeds)

    def factor(self, branch: Branch, moving: bool = False) -> np.ndarray:
        """With `moving`, times the speeds of its groups, which turns a chance into a flow."""
        logs = _FLAT
        for factor, (chain, series) in zip(branch.factors, self.branch_series(branch), strict=True):
            last = moving and isinstance(factor, Group)
            logs = logs + running_logs(series.factors)[xp.maximum(self._counted(chain) - last, 0)]
        return logs

    def admission(self, index: int, job_class: int) -> np.ndarray:
        """Not a logarithm: the chance that one copy lets a further job in."""
        chance = np.ones((1, 1))
        for chain, series in self.station_series(index)[0]:
            if chain in (None, self.chain_of[job_class]):
                chance = chance * series.factors[self._counted(chain)]
        return chance

    def _table(self, series: list[Counting]) -> np.ndarray:
        return sum(
            (running_logs(each.factors)[self._counted(chain)] for chain, each in series), _FLAT
        )

    def _counted(self, chain: int | None) -> np.ndarray:
        return self.total if chain is None else self.jobs[chain]

    def _counts(self, chain: int | None) -> np.ndarray:
        return np.arange(self._counted(chain)[-1] + 1.0)

    def _time_and_visits(self, station: int, job_class: int) -> tuple[np.ndarray, np.ndarray]:
        time, visits = time_and_visits(self.network, station, job_class, self._values)
        if self.network.stations[station].service[job_class] is None:
            visits = visits * (time > 0)
        return time, self.flows.get(Node(station, job_class), visits)

    def _station_series(self, index: int) -> tuple[list[Counting], list[Counting]]:
        """Those of admission, and those of speed."""
        station, values = self.network.stations[index], self._values
        admissions: list[Counting] = []
        speeds: list[Counting] = []
        for each in station.admissions:
            if (
                each.job_class is not None
                and index not in self.network.classes[each.job_class].stations
            ):
                continue
            chain = None if each.job_class is None else self.chain_of[each.job_class]
            jobs = self._counts(chain)
            chances, key = np.ones((len(jobs), 1)), ""
            if each.accept:
                chances, key = values.chance_against_jobs(each.accept, jobs), each.accept.key
            if each.capacity:
                chances = xp.where(jobs[:, None] < values(each.capacity), chances, 0)
            admissions.append((chain, _series(chances, f"{key} is not a probability for some n")))
        jobs = self._counts(None) + 1
        if station.is_delay or station.speed is not None or station.servers.constant != 1:
            found = jobs[:, None] if station.is_delay else values.speed(station, jobs)
            speeds.append((None, _inverse(found, _not_positive(f"stations.{station.name}.speed"))))
        for job_class, speed in station.class_speeds:
            if index in self.network.classes[job_class].stations:
                chain = self.chain_of[job_class]
                found = values.against_jobs(speed, self._counts(chain) + 1)
                speeds.append((chain, _inverse(found, _not_positive(speed.key))))
        return admissions, speeds

    def _branch_series(self, branch: Branch) -> list[Counting]:
        return list(map(self._factor_series, branch.factors))

    def _factor_series(self, factor: Linear | Group) -> Counting:
        values = self._values
        if isinstance(factor, Group):
            speeds = values.against_jobs(factor.speed, self._counts(None) + 1)
            return None, _inverse(speeds, _not_positive(factor.speed.key))
        chain, settings = self.chain_of[factor.job_class], factor.dispatcher.settings
        offsets = [values(each) for each in settings["offsets"]]
        offset = sum_of(offsets) if factor.target is None else offsets[factor.target]
        weights = linear_weights(offset, values(settings["slope"][0]), self._counts(chain)[:, None])
        # The visits already hold the share that an empty branch gets.
        relative = xp.where(offset > 0, weights, 0) / xp.where(offset > 0, offset, 1)
        key = f"dispatchers.{factor.dispatcher.name}"
        if factor.target is None:
            return chain, _inverse(relative, f"{key} can run out of weight; raise its offsets")
        advice = "make each offset a multiple of the slope, or larger"
        return chain, _series(relative, f"{key} gives a negative weight; {advice}")

    def _rate_logs(self, index: int) -> np.ndarray:
        """The sum of the logarithms of the rates on a way down from each cell to the empty one."""
        rates = self.network.stations[index].rates
        assert rates is not None
        chains = [self.chain_of[each] for each in rates.classes]
        cell = np.ravel_multi_index(tuple(self.jobs[chains]), rates.extents, mode="clip")
        logs = _FLAT
        for position, entries in enumerate(rates.entries):
            table = stack([self._values(each) for each in entries])
            table = xp.log(xp.where(table > 0, table, 1)).reshape(*rates.extents, -1)
            # This class's jobs come after those of the earlier classes, and before the later.
            table = table[
                (slice(None),) * (position + 1) + (slice(1),) * (len(chains) - position - 1)
            ]
            summed = xp.broadcast_to(table.cumsum(axis=position), (*rates.extents, table.shape[-1]))
            logs = logs + summed.reshape(-1, table.shape[-1])[cell]
        return logs


def _not_positive(key: str) -> str:
    return f"{key} is not above 0 for some n"
