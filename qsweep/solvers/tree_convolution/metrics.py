"""From the means of the stations to the metrics of a result."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from qsweep.dynamics.operational_laws import per_job_times, share_of, split_utilization
from qsweep.model.arrays import xp
from qsweep.model.network import JobClass, Move, Network
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.tree_convolution.marginals import Marginals, StationMeans
from qsweep.solvers.tree_convolution.weights import ProductFormWeights


class Flows(NamedTuple):
    """Of one class. Each is [station, lane]."""

    repeated: np.ndarray  # services that end in a rejection
    admitted: np.ndarray
    rejected: np.ndarray
    moves: list[np.ndarray]  # [lane]: the jobs that make each move of its routing


def free_flows(
    job_class: int, means: list[StationMeans], weights: ProductFormWeights, values: Values
) -> Flows:
    chain = weights.chain_of[job_class]
    served = stack(
        [each.offered[chain] * weights.visits[at][job_class] for at, each in enumerate(means)]
    )
    moves = weights.network.classes[job_class].moves
    return Flows(
        0 * served,
        served,
        0 * served,
        [served[m.origin.place] * values(m.probability) for m in moves],
    )


def blocked_flows(
    job_class: int,
    centre: int,
    marginals: Marginals,
    sped: dict[Hashable, np.ndarray],
    weights: ProductFormWeights,
    values: Values,
) -> Flows:
    """A move's flow is the weight of the other jobs, times the chances that both ends admit it.

    That is the same in both directions. `sped` has the factors of groups, times their speeds.
    """
    network, chain = weights.network, weights.chain_of[job_class]
    moves, stations = network.classes[job_class].moves, range(len(network.stations))
    lets_in = [weights.admission(at, job_class) for at in stations]
    plain = marginals.reweighted(downward=sped)
    own = passing = xp.stack([marginals.arriving(at, chain, plain) for at in stations])
    barred = 0 * own
    if xp.somewhere(lets_in[centre] != 1):
        with np.errstate(divide="ignore"):
            sides = [xp.log(each) for each in (lets_in[centre], 1 - lets_in[centre])]
        passing, barred = (
            xp.stack([marginals.arriving(at, chain, weighted) for at in stations])
            for weighted in (
                marginals.reweighted({marginals.copy(centre): each}, sped) for each in sides
            )
        )
    visits = stack([weights.visits[at][job_class] for at in stations])
    chances = xp.broadcast_to(stack(lets_in), own.shape)

    def loops(move: Move) -> bool:
        return network.stations_behind(move.target.place) == {move.origin.place}

    looping = stack(
        [
            sum_of(values(m.probability) for m in moves if m.origin.place == at and loops(m))
            for at in stations
        ]
    )
    stays = (own * chances**2).sum(axis=1)
    leaving, outer = visits * (1 - looping), np.arange(len(own))[:, None] != centre
    crossing = leaving * (passing * chances).sum(axis=1)
    # Rejections are summed, not left over from a subtraction, since they may be rare.
    outward = outer * leaving * (passing * (1 - chances)).sum(axis=1)
    inward = outer * leaving * (barred * chances).sum(axis=1)
    in_place = visits * looping * (own * chances * (1 - chances)).sum(axis=1)
    rejected = xp.where(outer, outward, inward.sum(axis=0)) + in_place
    repeated = xp.where(outer, inward, outward.sum(axis=0)) + in_place
    admitted = xp.where(outer, crossing, (outer * crossing).sum(axis=0)) + visits * stays * looping

    def flow(move: Move) -> np.ndarray:
        origin = move.origin.place
        if loops(move):
            return visits[origin] * stays[origin] * values(move.probability)
        ends = network.stations_behind(move.target.place) if origin == centre else [origin]
        return crossing[np.array(list(ends))].sum(axis=0)

    return Flows(repeated, admitted, rejected, list(map(flow, moves)))


def metrics_of(
    means: list[StationMeans], flows: list[Flows], weights: ProductFormWeights
) -> dict[str, np.ndarray]:
    """[..., lane]"""
    network = weights.network
    chains = np.array([weights.chain_of[each] for each in range(len(network.classes))])
    demands = stack([stack(row) for row in weights.demands])
    of_chain = (1.0 * np.equal.outer(chains, chains)) @ demands
    shares = demands / xp.where(of_chain > 0, of_chain, 1)
    queues, busy = (stack(each)[:, chains] * shares for each in list(zip(*means, strict=True))[:2])
    repeated, admitted, rejected = (
        xp.stack(each, axis=1) for each in list(zip(*flows, strict=True))[:3]
    )
    departed = stack(
        [_departed(each, own) for each, own in zip(network.classes, flows, strict=True)]
    ).swapaxes(0, 1)
    completed = stack(
        [_completed(network, index, flows, departed, weights) for index in range(len(chains))]
    )
    return {
        "throughput": departed,
        "queue_length": queues,
        "utilization": busy,
        "system_throughput": completed,
        "rejection_probability": share_of(rejected, admitted),
        **split_utilization(busy, departed, repeated),
    } | per_job_times(network, queues, queues.sum(axis=0), completed)


def _departed(job_class: JobClass, flows: Flows) -> np.ndarray:
    """[station, lane]"""
    if not job_class.moves:
        return flows.admitted
    pairs = list(zip(job_class.moves, flows.moves, strict=True))
    stations = range(len(flows.admitted))
    return stack(
        [sum_of(flow for move, flow in pairs if move.origin.place == at) for at in stations]
    )


def _completed(
    network: Network,
    index: int,
    flows: list[Flows],
    departed: np.ndarray,
    weights: ProductFormWeights,
) -> np.ndarray:
    job_class = network.classes[index]
    if not job_class.moves:
        visits = sum_of(row[index] for row in weights.visits)
        return departed[:, index].sum(axis=0) / xp.where(visits > 0, visits, 1)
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
