"""Open branches that nothing couples are solved one at a time, each with what feeds it."""

import numpy as np

from qsweep.dynamics.operational_laws import per_job_times
from qsweep.dynamics.policies import is_blind
from qsweep.model import keys
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import ERROR_ESTIMATE, VARIABLES
from qsweep.model.network import SINK, SOURCE, Network
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.compiled import Effort
from qsweep.runtime.padding import padded_lanes
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values, stack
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
    understands = MarkovSolver.understands - {"joint_busy"} - keys.REAL_SYSTEMS - keys.GOODPUT
    truncates = True

    def __init__(self, problem: Problem) -> None:
        if len(branches := independent_branches(problem.network)) < 2:
            raise DeclinedError("the network does not fall into open branches that nothing couples")
        super().__init__(problem)
        self._metrics = sorted(
            {*problem.metrics, "queue_length", "system_throughput", "response_time"}
        )
        whole = problem._replace(metrics=tuple(self._metrics))
        everything = frozenset(range(len(problem.network.stations)))
        self._branches = [
            (sorted(branch), MarkovSolver(whole, everything - branch)) for branch in branches
        ]

    def offer(self, points: Points, requests: int) -> Offer:
        each = [solver.offer(points, requests) for _, solver in self._branches]
        reason = f"{each[0].reason}, in the first of {len(each)} independent branches"
        return together(each)._replace(reason=reason)

    def solve(self, points: Points) -> Batch:
        problem, values, parts = self._problem, self._problem.values_at(points), []
        for _, solver in self._branches:
            parts.append(solver.solve(points))
            values.batch.flag_like(parts[-1])
            if values.batch.failed.all():
                return values.batch
        metrics, slopes = (
            {
                f"{at} {name}": each[..., 0, :]
                for at, own in enumerate(arrays)
                for name, each in own.items()
            }
            for arrays in ([each.metrics for each in parts], [each.slopes for each in parts])
        )
        width = padded_lanes(max(points.shape[1], points.room[1]))
        return problem.run(
            Stage(self._together, (), Tiling(width, width, Effort.LIGHT), False, metrics, slopes),
            values,
        )

    def _together(self, values: Values) -> Arrays:
        """Each station as the last branch that has it found it."""
        network, branches, given = (
            self._problem.network,
            range(len(self._branches)),
            values.from_host,
        )
        owners = {
            at: index for index, (stations, _) in enumerate(self._branches) for at in stations
        }
        found = {}
        for name in self._metrics:
            found[name] = given[f"0 {name}"]
            if VARIABLES[name].dimensions[:1] == ("station",):
                found[name] = stack([given[f"{owners[at]} {name}"][at] for at in sorted(owners)])
        queues = found["queue_length"]
        found |= per_job_times(network, queues, queues.sum(axis=0), found["system_throughput"])
        found[ERROR_ESTIMATE] = stack([given[f"{at} {ERROR_ESTIMATE}"] for at in branches]).max(
            axis=0
        )
        return {
            name: found[name][..., None, :] for name in (*self._problem.metrics, ERROR_ESTIMATE)
        }
