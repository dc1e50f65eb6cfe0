"""Rough loads and queue lengths from the routing alone, by which the cost of a method is foreseen.

They err toward the light: dispatchers count as perfect, and speeds as at their best.
"""

import numpy as np
import scipy

from qsweep.dynamics.long_queues import probes
from qsweep.dynamics.policies import is_blind, total_rate
from qsweep.dynamics.stability import jobs_per_server, slowest_phase
from qsweep.model.network import SINK, SOURCE, Dispatcher, Fork, Network, Node, Station
from qsweep.runtime.values import Values, stack, sum_of

# The share of the jobs that is lost at each move, which gives closed classes a solution too.
_LEAK = 1e-9
_MOST_ENTRIES = 4e6
_MOST_JOBS = 2.0**24


class Loads:
    """Of a routed network. Arrays are [station, lane], for all of a station's copies together."""

    def __init__(self, network: Network, values: Values) -> None:
        self._network, self._values = network, values
        lanes = np.zeros(values.batch.shape[1])
        self.copies = stack([values(each.copies) + lanes for each in network.stations])
        self.servers = self.copies * stack(
            [_servers(each, values) + lanes for each in network.stations]
        )
        # In busy servers. Closed classes count as if nothing but their bottleneck held them up.
        self.open, self.closed = np.zeros((2, *self.servers.shape))
        for chain in network.chains:
            demands = self._demands(chain.classes, chain.is_open) + lanes
            if chain.is_open:
                self.open += demands
                continue
            jobs = sum_of(
                values(each) for at in chain.classes if (each := network.classes[at].population)
            )
            self.closed += demands * jobs / np.maximum(demands.sum(axis=0), 1e-300)
        self.closed /= np.maximum((self.closed / self.servers).max(axis=0), 1)

    def longest(self, chance: float, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The jobs that each station, or its pool, exceeds with this chance; and its mean jobs."""
        network = self._network
        # The stations behind a dispatcher that looks at them act as one pool.
        together = np.eye(len(loads))
        for place, dispatcher in enumerate(network.dispatchers, len(loads)):
            if not is_blind(network, dispatcher):
                together[np.ix_(*[sorted(network.stations_behind(place))] * 2)] = 1
        is_pooled = np.array([[self._is_pooled(at)] for at in range(len(loads))])
        queues = np.where(is_pooled, 1, self.copies)
        offered = np.maximum(together @ loads / queues, 1e-300)
        servers = together @ self.servers / queues
        ratio = np.stack(
            [
                self._decay(each, load)
                for each, load in zip(network.stations, offered / servers, strict=True)
            ]
        )
        low, high = offered, np.full(offered.shape, _MOST_JOBS)
        for _ in range(26):
            jobs = (low + high) / 2
            served = np.minimum(jobs, servers)
            # A Poisson distribution up to the servers, and a geometric one beyond.
            logs = served * np.log(offered) - offered - scipy.special.gammaln(served + 1)
            is_likely = logs + (jobs - served) * np.log(ratio) > np.log(chance)
            low, high = np.where(is_likely, jobs, low), np.where(is_likely, high, jobs)
        return np.where(ratio < 1, high, np.inf), offered

    def _is_pooled(self, station: int) -> bool:
        network = self._network
        return any(
            station in each.targets and not is_blind(network, each) for each in network.dispatchers
        )

    def _decay(self, station: Station, load: np.ndarray) -> np.ndarray:
        """The ratio of the chances of neighbouring lengths of a long queue."""
        load = np.clip(load, 1e-300, 1)
        shapes = [each for each in station.shapes if each.has_phases]
        if shapes and not (station.is_shared or station.discipline == "lcfs-pr"):
            slowest = stack([slowest_phase(each, self._values) for each in shapes]).min(axis=0)
            return np.maximum(
                load ** (2 / (1 + 1 / np.maximum(slowest, 0.3))), load / (load + slowest)
            )
        return load

    def _demands(self, classes: tuple[int, ...], is_open: bool) -> np.ndarray:
        network, values = self._network, self._values
        moves = [move for index in classes for move in network.classes[index].moves]
        rows = {node: at for at, node in enumerate(dict.fromkeys(move.origin for move in moves))}
        steps = [
            (rows[Node(place, target.job_class)], rows[origin], share * values(chance))
            for origin, target, chance, _ in moves
            if target.place != SINK
            for place, share in self._shares(target.place, target.job_class)
        ]
        entering = [
            values.against_jobs(rate, np.zeros(1))[0]
            if (rate := network.classes[node.job_class].arrival_rate) and node.place == SOURCE
            else np.full(1, float(not is_open))
            for node in rows
        ]
        flows, found = (
            _flows(steps, np.nan_to_num(stack(entering))),
            [np.zeros(1)] * len(network.stations),
        )
        for (place, job_class), flow in zip(rows, flows, strict=True):
            fork = network.place(place) if place != SOURCE else None
            for branch in (
                sum(fork.paths, ()) if isinstance(fork, Fork) else [place] * (place != SOURCE)
            ):
                for at, share in self._shares(branch, job_class):
                    found[at] = found[at] + flow * share / values.service_rate(
                        network.stations[at], job_class
                    )
        return stack(found)

    def _shares(self, place: int, job_class: int) -> list[tuple[int, np.ndarray]]:
        """The stations and forks at which jobs that are sent here end up."""
        network, values = self._network, self._values
        if not isinstance(dispatcher := network.place(place), Dispatcher):
            return [(place, np.ones(1))]
        behind = [
            [network.stations[at] for at in network.stations_behind(each)]
            for each in dispatcher.targets
        ]
        if dispatcher.policy == "round-robin":
            weights = [sum_of(values(each.copies) for each in own) for own in behind]
        elif "weights" in dispatcher.settings and is_blind(network, dispatcher):
            weights = list(map(values, dispatcher.settings["weights"]))
        else:
            weights = [
                sum_of(values(total_rate(each, job_class)) for each in own) for own in behind
            ]
        return [
            (at, weight / np.maximum(sum_of(weights), 1e-300) * share)
            for target, weight in zip(dispatcher.targets, weights, strict=True)
            for at, share in self._shares(target, job_class)
        ]


def _servers(station: Station, values: Values) -> np.ndarray:
    if station.is_delay:
        return np.full(1, _MOST_JOBS)
    speed = (
        np.fmax.reduce(values.speed(station, probes(1)), initial=1e-9)
        if station.speed
        else values(station.servers)
    )
    if failures := station.failures:
        speed = speed / (1 + values(failures.rate) / values(failures.repair_rate))
    return np.minimum(speed * jobs_per_server(station, values), _MOST_JOBS)


def _flows(steps: list[tuple[int, int, np.ndarray]], entering: np.ndarray) -> np.ndarray:
    """[node, lane], from steps (to, from, chance) and the jobs that enter at each node."""
    nodes, (targets, origins, listed) = (
        len(entering),
        zip(*steps, strict=True) if steps else ((), (), ()),
    )
    chances, parts = stack(listed), []
    lanes = chances.shape[1]
    for block in np.array_split(
        np.arange(lanes), min(int(lanes * nodes**2 / _MOST_ENTRIES) + 1, lanes)
    ):
        matrix = np.tile(np.eye(nodes), (len(block), 1, 1))
        for target, origin, chance in zip(targets, origins, chances[:, block], strict=True):
            matrix[:, target, origin] -= (1 - _LEAK) * chance
        inverse = np.linalg.inv(matrix)
        own = entering if lanes == 1 or entering.shape[1] == 1 else entering[:, block]
        parts.append((inverse @ own.T[..., None])[..., 0].T)
    return np.abs(np.concatenate(parts, axis=1))
