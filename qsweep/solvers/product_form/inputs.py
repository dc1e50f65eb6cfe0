"""The arrays that the program takes, evaluated from the parameters."""

from typing import Any, NamedTuple

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.network import Move, Network
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.product_form.layout import Layout, Routing, chains_by_kind
from qsweep.solvers.product_form.tables import Arrivals, Speeds, far_speeds

_ZERO, _ONE = np.zeros(1), np.ones(1)


class Inputs(NamedTuple):
    """NumPy arrays on the host, traced ones in the program. The last axis is the lane."""

    service_times: Any  # [station, class]
    visits: Any  # [station, class], of the classes without routing
    probabilities: Any  # [move]
    # [class]: the share of its reference's departures, or of its chain's arrivals, that count.
    completion_shares: Any
    arrival_rates: Any  # [open chain]
    populations: Any  # [closed chain, request]
    servers: Any  # [pool]
    copies: Any  # [station]
    far_speeds: Any  # [pool]
    arrivals: Arrivals
    speeds: Speeds | None = None


def inputs_at(
    network: Network,
    moves: list[Move],
    layout: Layout,
    arrivals: Arrivals,
    values: Values,
) -> Inputs:
    """The whole numbers come from the host, as `Sizes.for_program` gives them."""
    pairs = [
        time_and_visits(network, station, job_class, values)
        for station in range(len(network.stations))
        for job_class in range(len(network.classes))
    ]
    times, visits = (
        stack(column).reshape(len(network.stations), len(network.classes), -1)
        for column in zip(*pairs, strict=True)
    )
    rates, shares = rates_and_shares(network, values)
    return Inputs(
        service_times=times,
        visits=visits,
        probabilities=routing_probabilities(moves, layout.routing, shares, values),
        completion_shares=stack(shares),
        arrival_rates=stack(rates),
        populations=values.from_host["populations"],
        servers=values.from_host["servers"],
        copies=values.from_host["copies"],
        far_speeds=far_speeds(network, layout, values),
        arrivals=arrivals,
    )


def routing_probabilities(
    moves: list[Move], routing: Routing | None, shares: list[np.ndarray], values: Values
) -> np.ndarray:
    """[move, lane], in the order of `routing.moves`."""
    entering = [shares[index] for index in routing.entering_classes] if routing else []
    return stack(values.probabilities(moves) + entering)


def time_and_visits(
    network: Network, station: int, index: int, values: Values
) -> tuple[np.ndarray, np.ndarray]:
    job_class = network.classes[index]
    if station not in job_class.stations:
        return _ZERO, _ZERO
    time = values.service_time(network.stations[station], index)
    usage = job_class.usage.get(station)
    if time is None:
        assert usage is not None
        return values(usage), _ONE
    if usage is None:
        return time, _ZERO
    if not job_class.usage_is_demand:
        return time, values(usage)
    values.invalid((time == 0) & (values(usage) > 0), f"{usage.key} meets a service time of 0")
    with np.errstate(over="ignore"):
        return time, values(usage) / xp.where(time > 0, time, 1.0)


def rates_and_shares(network: Network, values: Values) -> tuple[list[np.ndarray], list[np.ndarray]]:
    chains = chains_by_kind(network)
    shares = [_ZERO] * len(network.classes)
    for index, job_class in enumerate(network.classes):
        if job_class.population:
            moves = job_class.reference_moves
            shares[index] = sum_of(values(move.probability) for move in moves) if moves else _ONE
    for chain in chains.throttled + chains.open:
        shares[chain.leader] = _ONE
    totals = []
    for chain in chains.open:
        rates = {
            index: values(rate)
            for index in chain.classes
            if (rate := network.classes[index].arrival_rate) and rate.constant != 0
        }
        totals.append(total := sum_of(rates.values()))
        if len(rates) > 1:
            for index, own in rates.items():
                # Where nothing arrives any shares will do, and equal ones keep times defined.
                shares[index] = xp.where(total > 0, own, 1) / xp.where(total > 0, total, len(rates))
    return totals, shares
