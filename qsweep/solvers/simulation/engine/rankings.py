"""Keep the best option of a dispatcher at hand as queues change.

Identical servers are kept sorted by length, at a swap for each change. Other options are the leaves
of a tournament tree, in which each node has the best score below it and how many share that.
"""

import math

import numpy as np

from qsweep.dynamics.policies import TIE
from qsweep.solvers.simulation.engine.draws import one_of
from qsweep.solvers.simulation.engine.formulas import evaluate
from qsweep.solvers.simulation.engine.heaps import make_room
from qsweep.solvers.simulation.engine.jit import Sim, apart, compiled
from qsweep.solvers.simulation.engine.views import jobs_seen


@compiled
def resort(sim: Sim, place: int, number: int, change: int) -> None:
    """After a change of one job. Entry k of the buckets counts the queues longer than k."""
    station, queue = sim.stations[place], sim.queues[number]
    length = queue.jobs - (change > 0)
    if length == sim.heaps[station.buckets].size:
        make_room(sim, station.buckets)
        sim.heaps[station.buckets].size += 1
    longer = sim.entries[sim.heaps[station.buckets].start + length]
    edge = station.first_queue + longer.item - (change < 0)
    longer.item += change
    station.fewest = min(station.fewest + (longer.item == station.copies), queue.jobs)
    other = sim.queues[edge].ranked
    sim.queues[queue.rank].ranked, sim.queues[other].rank = other, queue.rank
    sim.queues[edge].ranked, queue.rank = number, edge


@compiled
def shortest(sim: Sim, place: int, stream: int) -> int:
    station = sim.stations[place]
    last, buckets = station.first_queue + station.copies - 1, sim.heaps[station.buckets]
    length = station.fewest
    longer = sim.entries[buckets.start + length].item if length < buckets.size else 0
    return sim.queues[last - one_of(sim, stream, station.copies - longer)].ranked


@compiled
def compare(score: float, rate: float, other_score: float, other_rate: float) -> int:
    """Below 0 if the first wins: by the lower score, and then by the higher rate."""
    if abs(score - other_score) > TIE * min(abs(score), abs(other_score)):
        return -1 if score < other_score else 1
    if abs(rate - other_rate) > TIE * min(rate, other_rate):
        return -1 if rate > other_rate else 1
    return 0


@compiled
def score_of(sim: Sim, chooser: int, position: int, jobs: int) -> float:
    own = sim.choosers[chooser]
    score = evaluate(sim, sim.options[own.first_option + position].formula, jobs, position)
    if math.isnan(score):
        sim.state.fault = own.fault
        return np.inf
    return score


@apart
def rerank(sim: Sim, chooser: int, position: int) -> None:
    own = sim.choosers[chooser]
    option, at = sim.options[own.first_option + position], own.leaves + position
    leaf = sim.nodes[own.first_node + at]
    leaf.score = score_of(sim, chooser, position, jobs_seen(sim, chooser, position))
    leaf.rate, leaf.ties = option.rate, 1
    while at > 1:
        at >>= 1
        node = sim.nodes[own.first_node + at]
        left, right = sim.nodes[own.first_node + 2 * at], sim.nodes[own.first_node + 2 * at + 1]
        order = compare(left.score, left.rate, right.score, right.rate)
        best = sim.nodes[own.first_node + 2 * at + (order > 0)]
        node.score, node.rate = best.score, best.rate
        node.ties = best.ties if order else left.ties + right.ties


@apart
def best_ranked(sim: Sim, chooser: int) -> int:
    own, at = sim.choosers[chooser], 1
    if sim.nodes[own.first_node + 1].ties == 0:
        for position in range(own.options):
            rerank(sim, chooser, position)
    tie = one_of(sim, own.stream, sim.nodes[own.first_node + 1].ties)
    while at < own.leaves:
        left, right = sim.nodes[own.first_node + 2 * at], sim.nodes[own.first_node + 2 * at + 1]
        order = compare(left.score, left.rate, right.score, right.rate)
        goes_right = order > 0 or (order == 0 and tie >= left.ties)
        tie -= left.ties if order == 0 and goes_right else 0
        at = 2 * at + goes_right
    return at - own.leaves
