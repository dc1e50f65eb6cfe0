"""A state of the network is a row of numbers.

It has a column for each copy of each station, and then those of turns, arrivals, pools and lines.
"""

import functools
import itertools
from collections.abc import Callable, Iterable

import numpy as np

from qsweep.dynamics.arrivals import Arrivals
from qsweep.dynamics.disciplines import Discipline
from qsweep.dynamics.policies import POLICIES
from qsweep.model.network import SOURCE, Network
from qsweep.runtime.values import Values, sum_of
from qsweep.solvers.markov.factors import Factors
from qsweep.solvers.markov.held_up import Lines
from qsweep.solvers.markov.station_states import Numbering, StationTable
from qsweep.solvers.markov.structure import Structure

_count_bits = np.frompyfunc(int.bit_count, 1, 1)


class StateLayout:
    """Reads arrays of states, [state, column]."""

    def __init__(
        self,
        network: Network,
        structure: Structure,
        factors: Factors,
        tracks_waits: bool = False,
        spare: int = 0,
    ) -> None:
        """`spare` columns at the end are the caller's."""
        self.network = network
        self.jobs = Numbering()
        self.copies = [structure.of(station.copies) for station in network.stations]
        ends = list(itertools.accumulate(self.copies))
        self.columns = [range(end - n, end) for end, n in zip(ends, self.copies, strict=True)]
        self.tables = [
            StationTable(
                _discipline(network, structure, index, tracks_waits),
                len(network.classes),
                factors,
                self.jobs,
            )
            for index in range(len(network.stations))
        ]
        places = list(enumerate(network.dispatchers, len(network.stations)))
        taking_turns = [place for place, each in places if POLICIES[each.policy].sees == "turn"]
        further = itertools.count(ends[-1])
        self.turns = dict(zip(taking_turns, further, strict=False))
        self.arrivals = [
            Arrivals(each, structure.phases_in(each.arrival_distribution))
            for each in network.classes
        ]
        self.gaps = {at: next(further) for at, each in enumerate(self.arrivals) if each.states > 1}
        # By pool: how many are taken, and who waits. By a station's column: who is blocked by it.
        self.taken, self.entrances = ([next(further) for _ in network.pools] for _ in range(2))
        blocking = [at for at, each in enumerate(network.stations) if each.when_full == "block"]
        self.blocked = {column: next(further) for at in blocking for column in self.columns[at]}
        self.lines, self.width = Lines(len(network.classes)), next(further) + spare
        self.station_of = [at for at, each in enumerate(self.columns) for _ in each]
        self.tracks_waits = tracks_waits
        told_apart = {
            t for _, each in places if not POLICIES[each.policy].symmetric for t in each.targets
        }
        # A line of blocked jobs names the columns that they are at.
        self.lumped = [
            i for i, n in enumerate(self.copies) if n > 1 and not (i in told_apart or blocking)
        ]
        first_fork = len(network.stations) + len(network.dispatchers)
        self.forks = range(first_fork, first_fork + len(network.forks))

    def canonical(self, states: np.ndarray) -> np.ndarray:
        """Copies that are treated alike are sorted, which lumps the states that differ by them."""
        for station in self.lumped:
            columns = self.columns[station]
            states[:, columns.start : columns.stop].sort(axis=1)
        return states

    def adopt(self, other: "StateLayout", states: np.ndarray) -> np.ndarray:
        """The states of another chain of the same network, in this layout."""
        own = np.pad(states, ((0, 0), (0, self.width - other.width)))
        for column, at in enumerate(self.station_of):
            own[:, column] = self.tables[at].adopt(other.tables[at], states[:, column])
        for column in self.line_columns:
            own[:, column] = self.lines.adopt(other.lines, states[:, column])
        return self.canonical(own)

    def at(self, states: np.ndarray, station: int) -> np.ndarray:
        """[state, copy]"""
        return states[:, self.columns[station].start : self.columns[station].stop]

    def present(self, states: np.ndarray, stations: Iterable[int]) -> np.ndarray:
        """[state, class + 1]: the jobs and tasks at these stations together."""
        return sum_of(self.tables[i].present(self.at(states, i)).sum(axis=1) for i in stations)

    def counts(self, states: np.ndarray, station: int) -> np.ndarray:
        """[state, copy and class]: the jobs there, with lumped copies in one order."""
        jobs = self.tables[station].present(self.at(states, station))[..., :-1].astype(np.int32)
        return (in_one_order(jobs) if station in self.lumped else jobs).reshape(len(states), -1)

    def whole_jobs(self, states: np.ndarray) -> np.ndarray:
        """[state, class + 1]: the jobs in the network, however many tasks they have."""
        jobs = sum_of(
            t.whole_jobs(self.at(states, i)).sum(axis=1) for i, t in enumerate(self.tables)
        )
        for column in self.line_columns:
            jobs[:, :-1] += self.lines.outside(states[:, column])
        for fork, job_class in itertools.product(self.forks, range(len(self.network.classes))):
            jobs[:, job_class] += _count_bits(self.ranks(states, fork, job_class)).astype(float)
        return jobs

    def open_jobs(self, whole_jobs: np.ndarray) -> np.ndarray:
        is_open = [each.population is None for each in self.network.classes]
        return whole_jobs[:, [*is_open, True]].sum(axis=1).astype(int)

    def forked(self, states: np.ndarray, fork: int) -> np.ndarray:
        """[state]: how many jobs are in the fork."""
        return _count_bits(self.ranks(states, fork)).astype(int)

    def ranks(self, states: np.ndarray, fork: int, job_class: int | None = None) -> np.ndarray:
        """[state]: a bit for each job that has a task left."""
        masks = (
            self.tables[station].ranks(states[:, column], fork, job_class)
            for station in self.task_stations
            for column in self.columns[station]
        )
        return functools.reduce(np.bitwise_or, masks)

    @property
    def line_columns(self) -> list[int]:
        return [*self.entrances, *self.blocked.values()]

    @functools.cached_property
    def task_stations(self) -> list[int]:
        """Where tasks can be."""
        behind = set().union(*map(self.network.stations_behind, self.forks))
        return sorted(behind.union(*(each.between for each in self.network.transfers)))


def _discipline(
    network: Network, structure: Structure, index: int, tracks_waits: bool
) -> Discipline:
    station = network.stations[index]
    servers = structure.of(station.servers)
    repairers = station.failures and station.failures.repairers
    return Discipline(
        station,
        servers,
        structure.of(repairers) if repairers else servers,
        dict(structure.phases),
        None if tracks_waits else independent_mix(network, index),
        tracks_waits and not station.is_shared,
        (structure.of(batch.fewest), structure.of(batch.most))
        if (batch := station.batch)
        else (1, 1),
    )


def independent_mix(
    network: Network, index: int
) -> dict[int, Callable[[Values], np.ndarray]] | None:
    """The arrival rate of each class, if a job's class is independent of all that came before."""
    station = network.stations[index]
    entering = [move for move in network.moves if move.target.place == index]
    joined = [each.targets for each in network.dispatchers] + [
        each.targets for each in network.forks
    ]
    if (
        station.discipline not in ("fcfs", "random")
        or station.speed_depends_on_classes
        or station.patience
        or network.holds_up_moves
        or not all(each.is_poisson for each in network.classes)
        or len({move.target.job_class for move in entering}) < 2
        or any(move.origin.place != SOURCE for move in entering)
        or any(each.arrivals_depend_on_jobs for each in network.classes)
        or any(each.job_class is not None for each in station.admissions)
        or any(index in places for places in joined + [each.between for each in network.transfers])
        or any(POLICIES[each.policy].sees == "own" for each in network.dispatchers)
    ):
        return None

    def rate(job_class: int, values: Values) -> np.ndarray:
        return sum_of(
            values(arrivals) * values(move.probability)
            for move in entering
            if move.target.job_class == job_class
            and (arrivals := network.classes[move.origin.job_class].arrival_rate)
        )

    return {
        move.target.job_class: functools.partial(rate, move.target.job_class) for move in entering
    }


def in_one_order(jobs: np.ndarray) -> np.ndarray:
    """[state, copy, class], with the copies sorted."""
    return np.take_along_axis(jobs, np.lexsort(np.moveaxis(jobs, 2, 0))[..., None], axis=1)
