"""Open branches that nothing couples are solved one at a time, each with what feeds it."""

import numpy as np

from qsweep.dynamics.operational_laws import per_job_times
from qsweep.dynamics.policies import is_blind
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import ERROR_ESTIMATE, VARIABLES
from qsweep.model.network import SINK, SOURCE, Network
from qsweep.runtime.batch import Batch, Points
from qsweep.solvers.interface import Offer, Problem, Solver, together
from qsweep.solvers.markov.solver import MarkovSolver


def independent_branches(network: Network) -> list[frozenset[int]]:
    """Sets of stations, each with all that lies upstream of it, which cover the network."""
    everything = frozenset(range(len(network.stations)))
    if (
        network.forks
        or network.transfers
        or network.groups
        or any(station.admissions for station in network.stations)
        or any(
            each.population or each.arrivals_depend_on_jobs or not each.moves
            for each in network.classes
        )
        or not all(is_blind(network, each) for each in network.dispatchers)
    ):
        return [everything]
    feeds = np.eye(len(everything), dtype=bool)
    for origin, target, *_ in network.moves:
        if origin.place != SOURCE and target.place != SINK:
            feeds[origin.place, list(network.stations_behind(target.place))] = True
    for via in everything:
        feeds |= feeds[:, [via]] & feeds[via]
    upstream = list(dict.fromkeys(frozenset(np.flatnonzero(each).tolist()) for each in feeds.T))
    return [each for each in upstream if not any(each < other for other in upstream)]


class BranchSolver(Solver):
    understands = MarkovSolver.understands - {"joint_busy"}
    truncates = True

    def __init__(self, problem: Problem) -> None:
        if len(branches := independent_branches(problem.network)) < 2:
            raise DeclinedError("the network does not fall into open branches that nothing couples")
        super().__init__(problem)
        whole = problem._replace(
            metrics=tuple({*problem.metrics, "queue_length", "system_throughput", "response_time"})
        )
        everything = frozenset(range(len(problem.network.stations)))
        self._branches = [
            (sorted(branch), MarkovSolver(whole, everything - branch)) for branch in branches
        ]

    def offer(self, points: Points, requests: int) -> Offer:
        each = [solver.offer(points, requests) for _, solver in self._branches]
        reason = f"{each[0].reason}, in the first of {len(each)} independent branches"
        return together(each)._replace(reason=reason)

    def solve(self, points: Points) -> Batch:
        batch = Batch(points.shape)
        metrics: dict[str, np.ndarray] = {}
        for stations, solver in self._branches:
            part = solver.solve(points)
            batch.flag_like(part)
            if batch.failed.all():
                return batch
            for name, values in part.metrics.items():
                whole = metrics.setdefault(name, values)
                if name == ERROR_ESTIMATE:
                    metrics[name] = np.maximum(whole, values)
                elif VARIABLES[name].dimensions[:1] == ("station",):
                    whole[stations] = values[stations]
        queues = metrics["queue_length"]
        metrics |= per_job_times(
            self._problem.network, queues, queues.sum(axis=0), metrics["system_throughput"]
        )
        batch.metrics = {name: metrics[name] for name in (*self._problem.metrics, ERROR_ESTIMATE)}
        return batch
