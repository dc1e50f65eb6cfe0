"""Whether every station of an open network gets arrivals that a formula knows, and which."""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np

from qsweep.dynamics.traffic import ROUND_ROBIN, Traffic, picks_a_copy
from qsweep.model import keys
from qsweep.model.errors import DeclinedError
from qsweep.model.graphs import reached
from qsweep.model.network import SINK, SOURCE, Dispatcher, JobClass, Move, Network, Node
from qsweep.runtime.values import Values
from qsweep.solvers.stations.model import Feed


def feeds_of(
    network: Network,
    traffic: Traffic,
    timed: dict[int, int],
    asked: Collection[str],
    tolerance: float,
) -> dict[int, Feed]:
    """Of the stations that jobs visit. `timed` has those that a passage does, as in `Feed`.

    Poisson streams stay so through random splits, merges and reversible stations, and wherever
    they leave a loop of those (Melamed, 1979). Inside the loop, means are still as if they were.
    """
    feeds = {}
    for place, station in enumerate(network.stations):
        if not (ways := [each for each in traffic.routes if each[1][-1] == place]):
            continue
        classes = tuple(sorted({move.target.job_class for move, _ in ways}))
        senders = [network.place(route[-2]) if route[2:] else None for _, route in ways]
        turning = [e for e in senders if isinstance(e, Dispatcher) and e.policy == ROUND_ROBIN]
        if turning and not (
            senders == turning[:1] * len(senders)
            and len(classes) == 1
            and len(set(turning[0].targets)) == len(turning[0].targets)
        ):
            raise DeclinedError(f"{station.name!r} gets more than one class's turn of round-robin")
        choosers = [e for e in senders if isinstance(e, Dispatcher) and picks_a_copy(network, e)]
        if choosers and senders != choosers[:1] * len(senders):
            raise DeclinedError(f"jobs also reach {station.name!r} past its dispatcher")
        if station.admissions and any(
            (route[-1] == place and route[0] != SOURCE) or (route[0] == place and route[-1] != SINK)
            for _, route in traffic.routes
        ):
            raise DeclinedError(f"rejection at {station.name!r} couples it to other stations")
        rates = functools.partial(_rates, network, traffic, place, classes)
        stages = functools.partial(traffic.turns, turning[0]) if turning else None
        chooser = choosers[0] if choosers else None
        if station.patience and any(r[0] == place and r[-1] != SINK for _, r in traffic.routes):
            raise DeclinedError(f"those who abandon {station.name!r} are missed further on")
        asks_waits = station.has_waits and not keys.WAITS.isdisjoint(asked)
        order = timed.get(
            place, 0 if asks_waits and not keys.WAIT_DISTRIBUTIONS.isdisjoint(asked) else None
        )
        source = _source(network, [each for each, _ in ways], place)
        feeds[place] = Feed(
            station,
            classes,
            rates,
            stages,
            source,
            order,
            chooser,
            tolerance,
            place in timed,
            asks_waits,
        )

    for place in (at for at, each in feeds.items() if not each.is_reversible):
        following = [target for origin, target in traffic.flows if origin == place]
        for later in sorted(reached(following, traffic.flows)):
            if not network.stations[later].is_delay:
                raise DeclinedError(
                    f"the arrivals at {network.stations[later].name!r} are not Poisson"
                )
    return feeds


def _source(network: Network, entering: list[Move], place: int) -> JobClass | None:
    """The class whose own stream comes here, if that is not Poisson."""
    firsts = (network.classes[e.origin.job_class] for e in entering if e.origin.place == SOURCE)
    for job_class in (each for each in firsts if not each.is_poisson):
        station, own = (
            network.stations[place],
            [e for e in job_class.moves if e.origin.place == SOURCE],
        )
        if (
            own != entering
            or own[1:]
            or own[0].target.place != place
            or station.copies.constant != 1
        ):
            raise DeclinedError(
                f"the arrivals at {station.name!r} are split or merged, and not Poisson"
            )
        return job_class
    return None


def _rates(
    network: Network, traffic: Traffic, place: int, classes: tuple[int, ...], values: Values
) -> dict[int, Any]:
    def rates() -> dict[int, Any]:
        visits, lanes = traffic.visits(values), np.zeros(values.batch.shape[1])
        copies = values(network.stations[place].copies)
        return {
            at: values(rate) * visits[Node(place, at)] / copies + lanes
            for at in classes
            if (rate := network.classes[at].arrival_rate)
        }

    return values.once((traffic, place), rates)
