"""A passage as a few paths, along each of which no job can overtake."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.traffic import Traffic
from qsweep.model.arrays import xp
from qsweep.model.errors import DeclinedError
from qsweep.model.graphs import reached
from qsweep.model.network import Network, Station
from qsweep.runtime.values import Values
from qsweep.solvers.durations.duration import Duration, Mixture
from qsweep.solvers.passages.visits import Visit, VisitGraph, VisitMove

_MOST_PATHS = 200


class Path(NamedTuple):
    moves: tuple[VisitMove, ...]  # from the start to the end
    queues: tuple[Visit, ...]
    # Those before the first queue and after the last. They hold up nobody else.
    delays: tuple[Visit, ...]


def paths_of(visits: VisitGraph, traffic: Traffic) -> list[Path]:
    """It declines unless the stays along every path are independent in an open product form.

    That is the condition of Walrand and Varaiya (1980). The first and the last queue may have
    several servers (Schassberger and Daduna, 1987).
    """
    network = visits.network
    every = (path for start in visits.starts for path in _from(visits, (start,)))
    found = list(itertools.islice(every, _MOST_PATHS + 1))
    if len(found) > _MOST_PATHS:
        raise DeclinedError(f"{visits.key} has over {_MOST_PATHS} paths")
    for path in found:
        places = [each.place for each in path.queues]
        stations = [network.stations[each] for each in places]
        for at, (place, station) in enumerate(zip(places, stations, strict=True)):
            is_inner = 0 < at < len(places) - 1
            others = (each for each in traffic.flows if each[1] != place)
            if (len(places) > 1 and not is_in_order(station)) or (
                is_inner
                and (
                    not station.servers.constant == station.copies.constant == 1
                    or reached([places[at - 1]], others) & set(places[at + 1 :])
                )
            ):
                raise DeclinedError(f"in {visits.key} a job can overtake at {station.name!r}")
    return found


def is_in_order(station: Station) -> bool:
    return station.discipline == "fcfs" or len(station.priorities) == 1


def mixture_of(
    key: str,
    paths: Sequence[Path],
    traffic: Traffic,
    values: Values,
    along: Callable[[Path], tuple[Any, Duration]],
) -> Duration:
    """`along` gives the jobs that take a path for each visit to its start, and their time."""
    weights, parts = [], []
    for path in paths:
        scale, duration = along(path)
        chances = (traffic.chance(each.move, each.route, values) for each in path.moves)
        entering = scale * traffic.visits(values)[path.moves[0].move.origin]
        weights.append(functools.reduce(xp.multiply, chances, entering))
        parts.append(duration)
    whole = sum(weights, np.zeros(1))
    values.invalid(~(whole > 0), f"{key} never starts")
    return Mixture([each / whole for each in weights], parts) if parts[1:] else parts[0]


def _from(visits: VisitGraph, moves: tuple[VisitMove, ...]) -> Iterator[Path]:
    made = [each.visit for each in moves if each.visit]
    if (last := moves[-1].visit) is None:
        yield _path(visits.network, moves, made)
    elif any(each.place == last.place for each in made[:-1]):
        raise DeclinedError(f"in {visits.key} a job may visit a station twice")
    else:
        for onward in visits.onward_moves(last):
            yield from _from(visits, (*moves, onward))


def _path(network: Network, moves: tuple[VisitMove, ...], made: list[Visit]) -> Path:
    queues = [at for at, each in enumerate(made) if not network.stations[each.place].is_delay]
    first, end = (queues[0], queues[-1] + 1) if queues else (0, 0)
    return Path(moves, tuple(made[first:end]), (*made[:first], *made[end:]))
