"""Count the states of a chain without searching for them.

Each station has a number of states for each vector of jobs in it. Those are the coefficients of a
polynomial, and the product of the stations' polynomials counts the states of the network.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from qsweep.dynamics.arrivals import Arrivals
from qsweep.dynamics.policies import POLICIES, is_blind, options_of
from qsweep.model.graphs import reached
from qsweep.model.network import SINK, Chain, Fork, Network
from qsweep.solvers.markov.states import independent_mix
from qsweep.solvers.markov.structure import Structure

# No count has to be right beyond this, and larger ones would drown small ones in rounding.
HUGE = 1e12
_MOST_CELLS = 100_000
_EXACTLY_LUMPED = 40


class Count(NamedTuple):
    states: float
    at_one_station: float
    moves: float  # out of a typical state


class Counter:
    def __init__(self, network: Network, structure: Structure, ignored: frozenset[int]) -> None:
        self._network, self._structure = network, structure
        self._steps = [
            (move.origin.place, move.target.place, move.origin.job_class)
            for move in network.moves
            if move.probability.key not in structure.unused
        ]
        self._closed = [each for each in network.chains if not each.is_open]
        self.closed_jobs = [self._population(each) for each in self._closed]
        self._is_open = len(self._closed) < len(network.chains)
        open_classes = [at for each in network.chains if each.is_open for at in each.classes]
        self._kinds = [list(each.classes) for each in self._closed] + [open_classes] * self._is_open
        self._visited = {
            (place, index)
            for chain in network.chains
            for place in self._recurrent(chain) - ignored
            for index in chain.classes
            if any(at == place and own == index for at, _, own in self._steps)
        }
        self.count = functools.cache(self._count)

    @functools.cached_property
    def doubt(self) -> float:
        """The factor by which a count may be too high. Unless it is 1, it may also be too low."""
        network = self._network
        stations, visitors = (
            network.stations,
            [self._classes_at(at) for at in range(len(network.stations))],
        )
        ordered = [
            each
            for each, own in zip(stations, visitors, strict=True)
            if sum(own) > 1 and not each.is_shared
        ]
        may_pass = any(
            each.discipline != "fcfs" or each.is_load_dependent for each in stations
        ) or len({step[::2] for step in self._steps}) < len(self._steps)
        if (
            any(
                POLICIES[each.policy].may_herd and not is_blind(network, each)
                for each in network.dispatchers
            )
            or any(each.accept for station in stations for each in station.admissions)
            or (ordered and self._closed and not may_pass)
        ):
            return math.inf
        if not network.is_plain or any(each.server_kinds for each in stations):
            return 30.0 if network.holds_up_moves else 3.0
        is_plain = not (
            ordered
            or network.forks
            or network.transfers
            or any(each.classes[1:] for each in network.chains)
            or any(each.failures or each.admissions for each in stations)
        )
        return (1.3 if network.dispatchers else 1.0) if is_plain else 3.0

    def _count(self, level: int, caps: tuple[float, ...]) -> Count:
        """With at most `level` open jobs, and `caps` [station] jobs at each copy."""
        extents = [jobs + 1 for jobs in self.closed_jobs] + [level + 1] * self._is_open
        if len(extents) > 1 and math.prod(extents) > _MOST_CELLS:
            # Too many to take together, so each kind of job is placed as if it were alone.
            alone = [
                self._placements([n if at == own else 1 for at, n in enumerate(extents)], caps)
                for own in range(len(extents))
            ]
            states, largest = (min(math.prod(each), HUGE) for each in zip(*alone, strict=True))
        elif max(extents) > _MOST_CELLS:
            states = largest = float(max(extents))
        else:
            states, largest = self._placements(extents, caps)
        network, copies = (
            self._network,
            [self._structure.of(each.copies) for each in self._network.stations],
        )
        turns = [
            len(options_of(each, copies))
            for each in network.dispatchers
            if POLICIES[each.policy].sees == "turn"
        ]
        turns += [
            Arrivals(each, self._structure.phases_in(each.arrival_distribution)).states
            for each in network.classes
        ]
        return Count(
            min(states * math.prod(turns), HUGE), largest, self._moves(sum(extents) - len(extents))
        )

    def _placements(self, extents: list[int], caps: tuple[float, ...]) -> tuple[float, float]:
        network, jobs = self._network, np.indices(extents, float)
        whole, largest = 1.0 * (jobs.sum(axis=0) == 0), 1.0
        told_apart = {
            at
            for each in network.dispatchers
            if not POLICIES[each.policy].symmetric
            for at in each.targets
        }
        for place in sorted({place for place, _ in self._visited}):
            if isinstance(fork := network.place(place), Fork):
                whole = _product(whole, self._in_fork(fork, jobs, self._classes_at(place)))
                continue
            sizes = (
                self._structure.of(network.pools[at].size) for at in network.pools_needed(place)
            )
            own = self._at_station(place, jobs) * (jobs.sum(axis=0) <= min((caps[place], *sizes)))
            copies, largest = (
                self._structure.of(network.stations[place].copies),
                max(largest, own.sum()),
            )
            whole = _product(
                whole, _power(own, copies) if place in told_apart else _multisets(own, copies)
            )
        for pool in (each for each in network.pools if not each.drops):
            classes = np.max([self._classes_at(at) for at in pool.stations], axis=0)
            line = np.exp(
                np.minimum(_log_orders(jobs, classes.reshape(-1, *[1] * len(jobs))), math.log(HUGE))
            )
            # While jobs wait the pool is full, which leaves one of its stations no choice.
            share = (
                1 / self._structure.of(pool.size) / math.factorial(min(len(pool.stations) - 1, 20))
            )
            whole, largest = (
                np.maximum(whole, share * _product(whole, line)),
                max(largest, line.sum()),
            )
        return float(whole[(-1,) * len(self._closed)].sum()), float(largest)

    def _at_station(self, index: int, jobs: np.ndarray) -> np.ndarray:
        """For each vector of `jobs` [kind, ...]."""
        station, structure = self._network.stations[index], self._structure
        classes = np.reshape(self._classes_at(index), (-1, *[1] * len(jobs)))
        total, kinds, phases = (
            jobs.sum(axis=0),
            max(classes.sum(), 1),
            structure.phases_in(*station.shapes),
        )
        servers = structure.of(station.servers)
        serving = np.minimum(total, servers)
        unordered = _log_multisets(jobs, classes * phases).sum(axis=0)
        by_class = _log_multisets(jobs, classes).sum(axis=0)
        orders = _log_orders(jobs, classes)
        in_service = _log_multisets(serving, kinds * phases)
        if station.is_shared:
            logs = unordered
        elif station.discipline == "lcfs-pr":
            logs = orders + total * math.log(phases)
        elif station.discipline == "priority-preemptive":
            logs = by_class + np.minimum(total, servers + kinds - 1) * math.log(phases)
        elif independent_mix(self._network, index):
            logs = in_service + np.where(by_class > -np.inf, 0, -np.inf)
        else:
            waiting = (
                orders - serving * math.log(kinds)
                if station.discipline in ("fcfs", "lcfs")
                else by_class
            )
            logs = np.where(total <= servers, unordered, waiting + in_service)
        waiting = np.maximum(total - servers, 0)
        patient = structure.phases_in(station.patience_distribution)
        is_random = station.discipline == "random"
        logs = logs + (
            _log_multisets(waiting, patient) if is_random else waiting * math.log(patient)
        )
        logs = logs + sum(
            np.log1p(np.minimum(n, np.minimum(serving, servers - serving)))
            for _, n in station.server_kinds[1:]
        )
        if batch := station.batch:
            logs = logs + _log_multisets(serving, np.clip(total, 1, structure.of(batch.most)))
        if failures := station.failures:
            logs = logs + np.log1p(servers if failures.when_idle else serving)
        for each, capacity in (
            (each, each.capacity) for each in station.admissions if each.capacity
        ):
            kind = next((at for at, own in enumerate(self._kinds) if own == [each.job_class]), None)
            counted = total if each.job_class is None else 0 if kind is None else jobs[kind]
            logs = np.where(counted <= structure.of(capacity), logs, -np.inf)
        return np.rint(np.exp(np.minimum(logs, math.log(HUGE))))

    def _in_fork(self, fork: Fork, jobs: np.ndarray, classes: list[int]) -> np.ndarray:
        """A job is known by the queues at which it has tasks left."""
        network, total = self._network, jobs.sum(axis=0)
        behind = [
            [network.stations[at] for at in network.stations_behind(each)] for each in fork.targets
        ]
        queues = [sum(self._structure.of(each.copies) for each in own) for own in behind]
        keeps_order = all(each.discipline == "fcfs" for own in behind for each in own)
        with np.errstate(over="ignore", invalid="ignore"):
            ways = (total + 1) ** len(queues) - total ** len(queues)
            ways = (
                ways * math.prod(queues) ** (total / 2)
                if keeps_order
                else (math.prod(each + 1.0 for each in queues) - 1) ** total
            )
        is_possible = (jobs[np.equal(classes, 0)] == 0).all(axis=0)
        return np.where(is_possible, np.fmin(ways, HUGE), 0.0)

    def _moves(self, jobs: int) -> float:
        network = self._network
        places = {place for place, _ in self._visited}
        copies = [self._structure.of(each.copies) for each in network.stations]
        # Of lumped copies only those with distinct lengths move, but a job may go to any.
        queues = {at: min(copies[at], 5) if at < len(copies) else 2 for at in places}
        behind = {
            to: sum(copies[at] for at in network.stations_behind(to))
            for _, to, _ in self._steps
            if to != SINK
        }
        steps = [(at, to) for at, to, own in self._steps if (at, own) in self._visited or at < 0]
        busy = jobs / max(jobs + sum(queues.values()) - 1, 1)
        ways = sum(
            queues.get(at, 1) * (busy if at >= 0 else 1) * max(behind.get(to, 1) / 2, 1)
            for at, to in steps
        )
        return max(
            ways
            / max(len(self._visited) / max(len(places), 1), 1)
            * (1 + (self._structure.phases_in(*network.shapes) > 1)),
            1,
        )

    def _classes_at(self, place: int) -> list[int]:
        return [sum((place, index) in self._visited for index in kind) for kind in self._kinds]

    def _population(self, chain: Chain) -> int:
        sizes = (self._network.classes[at].population for at in chain.classes)
        return sum(self._structure.of(each) for each in sizes if each is not None)

    def _recurrent(self, chain: Chain) -> set[int]:
        """The stations and forks that its jobs keep coming to."""
        network = self._network
        steps = [
            (at, route[-1])
            for at, to, own in self._steps
            if own in chain.classes
            for route in network.routes(to)
        ]
        steps += [ends for each in network.transfers for ends in (each.between, each.between[::-1])]
        starts = {at for at, _ in steps if at < 0 or not chain.is_open}
        found = [reached([at], steps) for at in starts]
        return {at for at in min(found, key=len, default=()) if at >= 0 and at != SINK}


def _log_orders(jobs: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The ways to line up `jobs` [kind, ...], each with one of its kind's classes."""
    gammaln = scipy.special.gammaln
    return gammaln(jobs.sum(axis=0) + 1) + (
        scipy.special.xlogy(jobs, classes) - gammaln(jobs + 1)
    ).sum(axis=0)


def _log_multisets(jobs: np.ndarray | float, kinds: np.ndarray | float) -> np.ndarray:
    """The ways to give each of some jobs a kind, where their order does not count."""
    gammaln, some = scipy.special.gammaln, np.maximum(kinds, 1)
    logs = gammaln(jobs + some) - gammaln(jobs + 1) - gammaln(some)
    return np.where((kinds == 0) & (jobs > 0), -np.inf, logs)


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two polynomials, cut to the same degrees."""
    if first.size <= 2000 and first.ndim == 1:
        return np.minimum(np.convolve(first, second)[: len(first)], HUGE)
    shape, axes = [2 * each for each in first.shape], range(first.ndim)
    found = np.fft.irfftn(
        np.fft.rfftn(first, shape, axes) * np.fft.rfftn(second, shape, axes), shape, axes
    )
    return np.clip(np.rint(found[tuple(map(slice, first.shape))]), 0, HUGE)


def _power(one: np.ndarray, copies: int) -> np.ndarray:
    if copies == 1:
        return one
    square = _product(half := _power(one, copies // 2), half)
    return _product(square, one) if copies % 2 else square


def _multisets(one: np.ndarray, copies: int) -> np.ndarray:
    """Of copies that are not told apart, by Polya's recurrence."""
    if copies > _EXACTLY_LUMPED:
        # Further copies add no states until there are jobs to fill them.
        few, kinds = _multisets(one, _EXACTLY_LUMPED), one.sum()
        more = _log_multisets(min(copies, sum(one.shape)), kinds) - _log_multisets(
            _EXACTLY_LUMPED, kinds
        )
        return (
            few
            if few.flat[-1]
            else np.full(one.shape, min(few.sum() * np.exp(np.minimum(more, 30)) / one.size, HUGE))
        )
    found, spread = [1.0 * (np.indices(one.shape).sum(axis=0) == 0), one], [one]
    for count in range(2, copies + 1):
        if found[-1].max() >= HUGE / copies:
            break
        spread.append(np.zeros(one.shape))
        every = spread[-1][(slice(None, None, count),) * one.ndim]
        every[...] = one[tuple(map(slice, every.shape))]
        found.append(sum(map(_product, spread, found[::-1]), 0 * one) / count)
    return found[-1]
