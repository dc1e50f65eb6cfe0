"""From the readings of the stations to the metrics of a result."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from qsweep.model.network import Move, Network
from qsweep.solvers.laws import per_job_times, share_of
from qsweep.solvers.nested.readings import Reader, Reading
from qsweep.solvers.nested.weights import NestWeights
from qsweep.solvers.values import Values, stack, sum_of


class Flows(NamedTuple):
    """Of one class. Each is [station, lane]."""

    served: np.ndarray
    admitted: np.ndarray
    rejected: np.ndarray
    moves: list[np.ndarray]  # [lane]: the jobs that make each move of its routing


def free_flows(
    job_class: int, readings: list[Reading], weights: NestWeights, values: Values
) -> Flows:
    chain = weights.chain_of[job_class]
    served = stack(
        [each.offered[chain] * weights.visits[at][job_class] for at, each in enumerate(readings)]
    )
    moves = weights.network.classes[job_class].moves
    return Flows(
        served, served, 0 * served, [served[m.origin.place] * values(m.probability) for m in moves]
    )


def blocked_flows(
    job_class: int,
    centre: int,
    reader: Reader,
    sped: dict[Hashable, np.ndarray],
    weights: NestWeights,
    values: Values,
) -> Flows:
    """A move's flow is the weight of the other jobs, times the chances that both ends admit it.

    That is the same in both directions. `sped` has the factors of groups, times their speeds.
    """
    network, chain = weights.network, weights.chain_of[job_class]
    moves, stations = network.classes[job_class].moves, range(len(network.stations))
    lets_in = [weights.admission(at, job_class) for at in stations]
    plain = weighted = reader.reweighted(downward=sped)
    if (lets_in[centre] != 1).any():
        with np.errstate(divide="ignore"):
            weighted = reader.reweighted({reader.copy(centre): np.log(lets_in[centre])}, sped)

    visits = stack([weights.visits[at][job_class] for at in stations])
    own = np.stack([reader.arriving(at, chain, plain) for at in stations])
    passing = np.stack([reader.arriving(at, chain, weighted) for at in stations])
    chances = np.broadcast_to(stack(lets_in), own.shape)

    def loops(move: Move) -> bool:
        return network.stations_behind(move.target.place) == {move.origin.place}

    looping = stack(
        [
            sum_of(values(m.probability) for m in moves if m.origin.place == at and loops(m))
            for at in stations
        ]
    )
    served = visits * (own * chances).sum(axis=1)
    stays = (own * chances**2).sum(axis=1)
    sent = visits * (1 - looping) * passing.sum(axis=1)
    crossing = visits * (1 - looping) * (passing * chances).sum(axis=1)
    outer = np.arange(len(own))[:, None] != centre
    returning = (outer * served * (1 - looping)).sum(axis=0)
    offered = np.where(outer, sent, returning) + served * looping
    admitted = np.where(outer, crossing, (outer * crossing).sum(axis=0)) + visits * stays * looping

    def flow(move: Move) -> np.ndarray:
        origin = move.origin.place
        if loops(move):
            return visits[origin] * stays[origin] * values(move.probability)
        ends = network.stations_behind(move.target.place) if origin == centre else [origin]
        return crossing[list(ends)].sum(axis=0)

    return Flows(served, admitted, np.maximum(offered - admitted, 0), list(map(flow, moves)))


def metrics_of(
    readings: list[Reading], flows: list[Flows], weights: NestWeights, values: Values
) -> dict[str, np.ndarray]:
    """[..., lane]"""
    network = weights.network
    chains = [weights.chain_of[each] for each in range(len(network.classes))]
    demands = stack([stack(row) for row in weights.demands])
    of_chain = (1.0 * np.equal.outer(chains, chains)) @ demands
    shares = demands / np.where(of_chain > 0, of_chain, 1)
    queues, busy = (
        stack(each)[:, chains] * shares for each in list(zip(*readings, strict=True))[:2]
    )
    served, admitted, rejected = (
        np.stack(each, axis=1) for each in list(zip(*flows, strict=True))[:3]
    )
    departed = admitted + values.blank((1, 1, 1))
    for index, (job_class, own) in enumerate(zip(network.classes, flows, strict=True)):
        if job_class.moves:
            departed[:, index] = 0
            for move, flow in zip(job_class.moves, own.moves, strict=True):
                departed[move.origin.place, index] += flow
    completed = stack(
        [_completed(network, index, flows, departed, weights) for index in range(len(chains))]
    )
    return {
        "throughput": departed,
        "queue_length": queues,
        "utilization": busy,
        "system_throughput": completed,
        "rejection_probability": share_of(rejected, admitted),
        "repeated_utilization": busy * share_of(np.maximum(served - departed, 0), departed),
    } | per_job_times(network, queues, queues.sum(axis=0), completed)


def _completed(
    network: Network, index: int, flows: list[Flows], departed: np.ndarray, weights: NestWeights
) -> np.ndarray:
    job_class = network.classes[index]
    if not job_class.moves:
        visits = sum_of(row[index] for row in weights.visits)
        return departed[:, index].sum(axis=0) / np.where(visits > 0, visits, 1)
    assert job_class.reference is not None
    if job_class.reference >= len(network.stations):
        return sum_of(
            flow
            for each, own in zip(network.classes, flows, strict=True)
            for move, flow in zip(each.moves, own.moves, strict=True)
            if move.target == (job_class.reference, index)
        )
    if not job_class.reference_moves:
        return departed[job_class.reference, index]
    pairs = zip(job_class.moves, flows[index].moves, strict=True)
    return sum_of(flow for move, flow in pairs if move in job_class.reference_moves)
