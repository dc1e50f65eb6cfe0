"""Whether an open network has a stationary law at all."""

from collections import defaultdict

import numpy as np

from qsweep.model.network import SOURCE, Network, Station, quantities_in
from qsweep.model.quantities import Domain, Quantity
from qsweep.solvers.batch import overload
from qsweep.solvers.dual import plain
from qsweep.solvers.feedback import Pressures, inflow
from qsweep.solvers.markov.truncation import burst
from qsweep.solvers.tails import FAR, probes
from qsweep.solvers.values import FULL_LOAD, Values, sum_of


def flag_overloads(network: Network, values: Values) -> None:
    """Flag the lanes at which outside arrivals to a place exceed all the servers behind it.

    Whatever reads the number of jobs counts as it is for a very long queue.
    """
    streams = defaultdict(list)
    for move in network.moves:
        job_class = network.classes[move.origin.job_class]
        if move.origin.place == SOURCE and move.target.place >= 0 and job_class.arrival_rate:
            rate = _far_inflow(job_class.arrival_rate, job_class.limit, values)
            streams[move.target.place].append(
                (move.target.job_class, rate * values(move.probability))
            )
    for place, arriving in streams.items():
        behind = network.stations_behind(place)
        stations = [network.stations[index] for index in behind]
        leaks = any(
            behind.intersection(each.between) and not behind.issuperset(each.between)
            for each in network.transfers
        )
        if (
            leaks
            or any(behind & group.stations for group in network.groups)
            or any(each.is_delay or each.speed_depends_on_classes for each in stations)
            or (len(stations) > 1 and any(each.admissions for each in stations))
        ):
            continue
        load = np.zeros(1)
        for index, rate in arriving:
            capacity = sum_of(
                values(each.copies) * _far_speed(each, values) * values.service_rate(each, index)
                for each in stations
            )
            for each in stations[0].admissions:
                if each.job_class in (None, index):
                    rate = rate * (0.0 if each.capacity else _far_inflow(each.accept, None, values))
            # Classes add up at one station; across several, each could have its own fastest.
            alike = len(stations) == 1 or all(len(set(each.service)) == 1 for each in stations)
            with np.errstate(all="ignore"):
                load = load + rate / capacity if alike else np.maximum(load, rate / capacity)
        values.batch.flag(load >= FULL_LOAD, overload(network.place(place).name))


def _far_inflow(rate: Quantity | None, limit: Quantity | None, values: Values) -> np.ndarray:
    assert rate is not None
    if values.knows(rate):
        return values(rate) * (limit is None)
    found = inflow(rate, limit, values, np.append(np.arange(64.0), probes(64)))[0, -1]
    return np.where(np.isfinite(found), found, 0.0)


def _far_speed(station: Station, values: Values) -> np.ndarray:
    speed = values.speed(station, np.full(1, FAR))[0]
    return np.where(speed > 0, speed, np.inf)


class History:
    """The last three levels of each lane, and the chances of their tops.

    As the level grows, one over that chance grows ever faster in a stable network, evenly in a
    critical one, and levels off in an unstable one.
    """

    def __init__(self, network: Network, values: Values) -> None:
        lanes = values.batch.shape[1]
        self._levels, self._tops = np.zeros((2, 3, lanes))
        self._patience = np.broadcast_to(plain(patience(network, values)), lanes)

    def diverges(
        self, lanes: np.ndarray, level: int, top: np.ndarray, ratio: np.ndarray
    ) -> np.ndarray:
        """Record a level. `ratio` is that of the chances of neighbouring levels."""
        levels = self._levels[:, lanes] = np.vstack(
            [self._levels[1:, lanes], np.full(len(lanes), level)]
        )
        tops = self._tops[:, lanes] = np.vstack([self._tops[1:, lanes], top])
        with np.errstate(all="ignore"):
            early, late = np.diff(1 / tops, axis=0) / np.diff(levels, axis=0)
            unstable = (late <= 0.5 * early + 1e-9) & (ratio >= 1 - 1e-9)
            critical = np.isfinite(late) & (np.abs(late - early) <= 1e-9 * early)
        return (unstable | critical) & (levels[0] >= self._patience[lanes])


def patience(network: Network, values: Values) -> np.ndarray:
    """[lane]: how many jobs a stable network may gather before it does all that it can."""
    counts = (
        each for each in quantities_in(network) if each.domain in (Domain.WHOLE, Domain.COUNT)
    )
    jobs = 8 + sum_of(map(values, counts)) + burst(network, values)
    for dispatcher in network.dispatchers:
        jobs = jobs + sum_of(map(values, dispatcher.settings.get("thresholds", ())))
        jobs = jobs + max(map(sum, dispatcher.table), default=0)
    return jobs + Pressures(network, values).last_relief()
