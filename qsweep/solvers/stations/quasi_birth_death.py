"""A pool with phases, bursts, unequal servers or failures, with no truncation (Neuts, 1981)."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy

from qsweep.dynamics.arrivals import Arrivals
from qsweep.dynamics.disciplines import Discipline
from qsweep.dynamics.distributions import phase_count
from qsweep.dynamics.station_state import ANY_CLASS, StationState, count
from qsweep.model.arrays import xp
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.durations.duration import ROUNDING, Duration
from qsweep.solvers.durations.paths import is_in_order
from qsweep.solvers.durations.phase_type import PhaseType
from qsweep.solvers.durations.sparse_chain import SparseChains
from qsweep.solvers.durations.sums import sum_of_durations
from qsweep.solvers.stations import matrix_geometric as algebra
from qsweep.solvers.stations.failing_stay import FailingPool, Rates, states_for
from qsweep.solvers.stations.levels import (
    ARRIVAL,
    DOWN,
    LOCAL,
    MOST_STATES,
    UP,
    Levels,
    in_stages,
    levels_of,
)
from qsweep.solvers.stations.model import Cost, Feed, Sizes, StationModel, Visit, Waiting

_MOST_PHASES, _MOST_TAGGED = 1500, 2_000_000
# Operations: of exploring a move, and of one matrix routine however small.
_MOVE, _CALL = 40_000, 2000
# A lighter load counts as this, so that the stages of its gaps still turn.
_LEAST_LOAD = 1e-12
# The columns of what is added up over the states. The jobs that wait follow, by class.
_WHOLE, _FREE, _DOWN, _SERVING, _DEPARTING, _DELAYED, _WAITING = range(7)


class QuasiBirthDeath(StationModel):
    name = "quasi-birth-death"
    limit = (
        f"has over {_MOST_PHASES:,} states in a level, {MOST_STATES:,} before the levels repeat, "
        f"or {_MOST_TAGGED:,} for a tagged job"
    )
    is_closed_form = False

    def __init__(self, feed: Feed) -> None:
        super().__init__(feed)
        self._levels = functools.lru_cache(4)(self._explored)
        self._held = functools.lru_cache(4)(self._held_in_levels)

    @staticmethod
    def covers(feed: Feed) -> bool:
        station, source = feed.station, feed.source
        shapes = [*feed.shapes, source.arrival_distribution if source else None]
        if (
            station.admissions
            or station.speed
            or station.patience
            or feed.ranks
            or any(each and not each.has_phases for each in shapes)
        ):
            return False
        if station.failures and (station.server_kinds or feed.asks_waits):
            return False
        if station.server_kinds and (feed.classes[1:] or feed.has_passage):
            return False
        is_memoryless = feed.is_exponential and len(feed.classes) == 1
        if feed.timed is not None:
            return (
                is_in_order(station) and feed.is_poisson and (is_memoryless or not station.failures)
            )
        # The order of interrupted services matters, and differs between these.
        orders = ("fcfs",) if station.failures else ("fcfs", "lcfs", "random", "priority")
        return is_memoryless or station.discipline in orders

    @property
    def has_plain_stay(self) -> bool:
        return self.feed.timed is None or not self.station.failures

    def sizes(self, values: Values) -> list[np.ndarray]:
        servers, failures = values(self.station.servers), self.station.failures
        repairers = values(failures.repairers) if failures and failures.repairers else servers
        stages = self.feed.stages(values) if self.feed.stages else np.ones(1)
        if source := self.feed.source:
            stages = phase_count(source.arrival_distribution, values)
        depth = np.zeros(1)
        if not self.has_plain_stay:
            needed = np.nan_to_num(self._rates(values).depth(servers), nan=1, posinf=1e9)
            depth = np.ceil(2 ** (np.ceil(4 * np.log2(np.clip(needed, 1, 1e9))) / 4))
        return [servers, repairers, stages, *self.phases(values), depth]

    def cost(self, values: Values) -> Cost:
        servers, _, stages, *phases, depth = self.sizes(values)
        kinds, stages = (
            sum_of(phases),
            stages * (2 if self.feed.source and self.feed.source.bursts else 1),
        )
        size = stages * scipy.special.comb(servers + kinds - 1, servers)
        states = size * (servers / kinds + 4)
        if counts := [n for _, n in self.station.server_kinds]:
            states = 4 * size + stages * math.prod(scipy.special.comb(n + kinds, n) for n in counts)
            full = stages * math.prod(scipy.special.comb(n + kinds - 1, n) for n in counts)
            size = np.maximum(full, states / np.sqrt(2 * servers))
        if self.station.failures:
            size = stages * np.where(kinds > 1, (kinds + 1) * kinds**servers, servers + 1)
            states = size * np.where(kinds > 1, 6, servers + 3)
        size, states = np.minimum(size, 1e9), np.minimum(states, 1e12)
        routines = 12 + states / size / 2 + 40 * (self.feed.timed is not None)
        operations = routines * (_CALL + 40 * size**2 + size**3 / 2)
        is_too_large = (size > _MOST_PHASES) | (states > MOST_STATES)
        if not self.has_plain_stay:
            tagged = states_for(servers, depth)
            operations = operations + tagged * (3000 + 200 * servers) + 2e6
            is_too_large = is_too_large | (tagged > _MOST_TAGGED)
            size = np.maximum(size, np.sqrt(tagged))
        building = _MOVE * states * (1 + kinds * np.minimum(kinds, servers))
        return Cost(np.where(is_too_large, np.inf, operations), 0.0, size**2, building)

    def solve(self, values: Values, sizes: Sizes) -> Visit:
        servers, repairers, stages, *phases, depth = sizes
        levels, classes = self._levels(sizes[:-1]), self.feed.classes
        terms, rate = self._terms(levels, values, 1 if self.feed.source else stages)
        down, local, up = (levels.blocks[-1][way].at(terms) for way in (DOWN, LOCAL, UP))
        ratio = algebra.time_above(up, local + up @ algebra.first_descent(down, local, up), down)
        beyond = np.eye(ratio.shape[-1]) - ratio

        # From the top down: the sums over all higher levels, for each unit in a phase of this one.
        width = ratio.shape[-1] * (self.feed.timed is not None)
        kept = range(servers * self.has_plain_stay, servers + 1)
        facts = functools.partial(self._facts, sizes[:-1], terms, kept, width)
        level = len(levels.states) - 2
        growth = ratio @ xp.solve(beyond, facts(level + 1) - facts(level))
        sums, scale, returning = xp.solve(beyond, facts(level) + growth), 1.0, ratio @ down
        for level in reversed(range(len(levels.states) - 2)):
            above = {way: levels.blocks[level + 1][way].at(terms) for way in (DOWN, LOCAL)}
            entering = levels.blocks[level][UP].at(terms)
            step = algebra.time_above(entering, above[LOCAL] + returning, above[DOWN])
            sums, returning = scale * facts(level) + step @ sums, step @ above[DOWN]
            size = xp.fixed(sums[..., :1].max(axis=1, keepdims=True))
            sums, scale = sums / size, scale / size
        empty = algebra.stationary(levels.blocks[0][LOCAL].at(terms) + returning)
        means = (empty @ sums)[:, 0].T
        means = means / means[_WHOLE]

        shares, slowness = self._shares(values), 1.0
        if self.station.server_kinds:
            slowness = means[_SERVING] / rate / self.mean(values, classes[0])
        waits = {
            job_class: (means[_WAITING] + means[at] / shares[job_class]) / rate
            for at, job_class in enumerate(classes, _WAITING + 1)
        }
        times = {at: slowness * self.mean(values, at) + each for at, each in waits.items()}

        def wait() -> PhaseType:
            """It has as many phases as a level (Asmussen and Møller, 2001)."""
            generator = ratio @ down - algebra.leaving(local, down)
            ones, start = np.ones((len(ratio), ratio.shape[-1], 1)), means[-width:].T[:, None]
            return PhaseType(start, generator, down @ ones, xp.solve(beyond, ones), means[_FREE])

        def stay(job_class: int) -> Duration:
            own_wait = wait()
            if failures := self.station.failures:
                pool = FailingPool(servers, repairers, failures.when_idle, depth)
                own = self._rates(values)._replace(arrival=rate)
                found = means[-width * len(kept) :].T.reshape(-1, len(kept), width)
                lanes = map(Rates._make, np.transpose(own))
                chains = list(
                    map(pool.chain, lanes, found, own_wait.generator, own_wait.closing[..., 0])
                )
                return SparseChains(chains, times[job_class], own.neglected(servers, depth))
            return sum_of_durations(
                [own_wait, self.service(values, job_class, tuple(phases)).duration()]
            )

        jobs = means[_WAITING : _WAITING + 1 + len(classes)].sum(axis=0)
        error = abs(means[_DEPARTING] / rate - 1) + 8 * ROUNDING * (servers + jobs)
        return Visit(
            times,
            stay,
            slowness,
            availability=1 - means[_DOWN] / servers,
            error=error,
            waiting=lambda at: Waiting(waits[at], means[_DELAYED] / rate, wait),
        )

    def _explored(self, sizes: Sizes) -> Levels:
        (servers, repairers, stages, *phases), classes = sizes, self.feed.classes

        def share_of(job_class: int) -> Any:
            return lambda values: self._shares(values)[job_class]

        mix = {each: share_of(each) for each in classes} if classes[1:] else None
        # Those that it covers all have the same numbers of jobs.
        station = dataclasses.replace(self.station, discipline="fcfs", priorities=())
        by_key = {each.key: n for each, n in zip(self.feed.shapes, phases, strict=True) if each}
        by_key = {each.key: 1 for each in station.shapes} | by_key
        source = self.feed.source
        arrivals = (
            Arrivals(source, stages).steps if source else functools.partial(in_stages, stages)
        )
        return levels_of(Discipline(station, servers, repairers, by_key, mix), classes[0], arrivals)

    def _rates(self, values: Values) -> Rates:
        (job_class,), failures = self.feed.classes, self.station.failures
        assert failures is not None
        arrival, service = self.feed.rates(values)[job_class], 1 / self.mean(values, job_class)
        return Rates(
            *np.broadcast_arrays(
                arrival, service, values(failures.rate), values(failures.repair_rate)
            )
        )

    def _shares(self, values: Values) -> dict[int, Any]:
        rates = self.feed.rates(values)
        least = _LEAST_LOAD * xp.fixed(sum_of(rates.values())) + 1e-200
        raised = {at: each + xp.fixed(xp.maximum(least - each, 0.0)) for at, each in rates.items()}
        return {at: each / sum_of(raised.values()) for at, each in raised.items()}

    def _terms(self, levels: Levels, values: Values, stages: int) -> tuple[Any, Any]:
        """[lane, term], and the arrival rate in them. That of an overloaded lane is lowered."""
        rate = sum_of(self.feed.rates(values).values())
        pace = values.service_rate(self.station, self.feed.classes[0])
        rate = rate + xp.fixed(xp.maximum(_LEAST_LOAD * pace - rate, 0.0))
        factors = {
            atom: atom[0](values, *atom[1:])
            for term in levels.terms
            for atom in term
            if atom != ARRIVAL
        }

        def terms_at(rate: Any) -> Any:
            known = factors | {ARRIVAL: stages * rate}
            return stack(
                [math.prod(map(known.__getitem__, each)) + 0 * rate for each in levels.terms]
            ).T

        # Far up the services do not depend on the arrivals, so any rate gives their capacity.
        usual = xp.fixed(terms_at(pace + 0 * rate))
        down, local, up = (levels.blocks[-1][way].at(usual) for way in (DOWN, LOCAL, UP))
        capacity = (algebra.stationary(down + local + up) @ down).sum(axis=(1, 2))
        rate = rate * self.relief(values, xp.fixed(rate) / capacity)
        return terms_at(rate), rate

    def _held_in_levels(self, sizes: Sizes) -> list[np.ndarray]:
        """By level, [phase, column]: the facts that do not depend on the rates."""

        def held(state: StationState) -> list[float]:
            kinds, serving = (ANY_CLASS, *self.feed.classes), count(state.serving)
            waiting = (
                count(run for run in state.waiting if run[0].job_class == at) for at in kinds
            )
            return [1, serving < sizes[0], state.down, serving, 0, 0, *waiting]

        return [np.array(list(map(held, each)), float) for each in self._levels(sizes).states]

    def _facts(self, sizes: Sizes, terms: Any, kept: range, width: int, level: int) -> Any:
        """[lane, phase, column]. The last columns are the `width` phases of each `kept` level."""
        found, blocks = self._held(sizes)[level], self._levels(sizes).blocks[level]
        found = np.hstack([found, *(np.eye(len(found), width) * (level == each) for each in kept)])
        columns = np.arange(found.shape[1])
        rates = blocks[DOWN].sums(terms) * (columns == _DEPARTING)
        if self.feed.asks_waits:
            rates = rates + blocks[UP].sums(terms) * (
                (1 - found[:, _FREE, None]) * (columns == _DELAYED)
            )
        return found + rates
