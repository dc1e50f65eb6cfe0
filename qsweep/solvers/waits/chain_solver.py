"""The distributions of waits in any Markov chain, from a tagged job at each station."""

import functools
from collections import defaultdict

import numpy as np

from qsweep.model import keys
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.model.network import Node
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.compiled import Effort
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values
from qsweep.solvers.durations.waiting import wait_distributions
from qsweep.solvers.interface import Offer, Problem, Solver
from qsweep.solvers.markov import limits
from qsweep.solvers.markov.chain import ChainShape
from qsweep.solvers.markov.chain_cache import ChainCache
from qsweep.solvers.markov.forecast import TRANSITION
from qsweep.solvers.markov.measures import VISITS, terms_at
from qsweep.solvers.markov.prepared_chain import PreparedChain
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.markov.station_states import TooLargeError
from qsweep.solvers.waits.tagged_wait import TaggedWait, needs_only_those_ahead

# Up to this many tagged states, lanes are solved together as matrices. Derivatives always are.
_DENSE_STATES, _MOST_WITH_SLOPES, _ENTRIES = 48, 600, 2**19
_MOVES, _STEPS = 4, 1000
_ROUGH = Cause(Status.NOT_CONVERGED, "the distribution of a wait did not reach solver.tolerance")


class ChainWaitSolver(Solver):
    understands = MarkovSolver.understands | keys.WAITS
    advice, subject = MarkovSolver.advice, MarkovSolver.subject
    truncates = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        network, levels = (
            problem.network,
            problem.report.get("quantile", ()) * ("waiting_quantile" in problem.metrics),
        )
        self._sensitivity = max(1, 0.1 / (1 - max(levels, default=0)))
        means = [each for each in problem.metrics if each not in keys.WAIT_DISTRIBUTIONS]
        self._means = MarkovSolver(
            problem._replace(
                metrics=tuple(dict.fromkeys((*means, *sorted(keys.MEAN_WAITS)))),
                tolerance=max(problem.tolerance / self._sensitivity, 1e-15),
            )
        )
        self._nodes = [
            Node(place, index)
            for index, each in enumerate(network.classes)
            for place in sorted(each.stations)
            if not network.stations[place].is_shared
        ]
        self._chains: ChainCache[TaggedWait] = ChainCache((network.digest, "waits", problem.method))

    def offer(self, points: Points, requests: int) -> Offer:
        offer, size = (
            self._means.offer(points, requests),
            self._means.forecast(points.flattened())[0],
        )
        queues, states = len(self._network.stations), np.zeros(1)
        for place, _ in self._nodes:
            is_alone = needs_only_those_ahead(self._network, place)
            states = states + (
                size.states ** (1 / queues)
                if is_alone
                else size.states * (1 + size.jobs / (queues + 1))
            )
        is_too_large = states > size.doubt * 20 * limits.MOST_STATES
        entries = _MOVES * np.where(is_too_large, 0, states).reshape(points.shape)
        limit = (
            "needs too large a Markov chain for the distributions of its waits; ask for their means"
        )
        return offer._replace(
            operations=offer.operations
            + np.where(is_too_large.reshape(points.shape), np.inf, _STEPS * (entries + 5000)),
            building=offer.building + 2 * TRANSITION * entries,
            too_large=offer.too_large or limit * bool(is_too_large.any()),
        )

    def solve(self, points: Points) -> Batch:
        (batch, shapes), groups = self._means.solve_with_shapes(points), defaultdict(list)
        for lane in np.flatnonzero(~batch.failed[0]).tolist():
            groups[shapes[lane]].append(lane)
        error = self._sensitivity * batch.metrics.get(ERROR_ESTIMATE, np.zeros(points.shape))
        for shape, members in groups.items():
            prepared = self._means.prepared(
                shape, self._problem.values_at(points.take(1, np.array(members)))
            )
            step = max(_ENTRIES // max(10 * prepared.states, _DENSE_STATES**2), 1)
            for lanes in np.split(np.array(members), range(step, len(members), step)):
                batch.replace(1, lanes, self._waits(prepared, shape, points.take(1, lanes)))
        batch.metrics[ERROR_ESTIMATE] = np.fmax(batch.metrics.get(ERROR_ESTIMATE, error), error)
        return batch

    def _waits(self, prepared: PreparedChain, shape: ChainShape, points: Points) -> Batch:
        problem, values = self._problem, self._problem.values_at(points)
        batch, terms = values.batch, prepared.terms(values, problem.tolerance)[0].values
        try:
            chains = {
                node: self._chains.get(
                    (shape, node, prepared.chain.factors.pattern),
                    values,
                    functools.partial(TaggedWait, prepared.chain, shape, node),
                )
                for node in self._nodes
            }
            if (
                points.tangents
                and max((each.states for each in chains.values()), default=0) > _MOST_WITH_SLOPES
            ):
                raise TooLargeError(f"over {_MOST_WITH_SLOPES} states, the limit with derivatives")
        except TooLargeError as error:
            batch.flag(
                np.ones(1, bool), Cause(Status.TOO_LARGE, f"the Markov chain of a wait has {error}")
            )
            return batch
        found = prepared.one_distribution(
            values, terms, problem.tolerance / self._sensitivity, "a wait"
        )
        given = {"distribution": found.distribution}
        if points.tangents:
            given = prepared.for_program(values, found)
            for each in chains.values():
                given |= each.factors.for_program(values)
        key = prepared.identity, [each.factors.pattern for each in chains.values()]
        stage = Stage(
            functools.partial(self._metrics, prepared, chains),
            key,
            Tiling(1, 1, Effort.LIGHT),
            False,
            given,
        )
        with np.errstate(all="ignore"):
            problem.run(stage, values)
        batch.flag(~(batch.metrics[ERROR_ESTIMATE] <= problem.tolerance), _ROUGH)
        return batch

    def _metrics(
        self, prepared: PreparedChain, chains: dict[Node, TaggedWait], values: Values
    ) -> Arrays:
        chain, has_slopes = prepared.chain, bool(values.points.tangents)
        if has_slopes:
            terms, (distribution, *_) = prepared.in_program(values, self._problem.tolerance)
        else:
            terms, distribution = (
                terms_at(chain.factors, chain.terms, values),
                values.from_host["distribution"],
            )
        visits = prepared.measures.means(
            prepared.measures.totals(distribution, terms.values), values
        )[VISITS]
        waits = {
            node: each.wait(
                values, distribution, visits[node], has_slopes or each.states <= _DENSE_STATES
            )
            for node, each in chains.items()
            if each.states
        }
        return wait_distributions(self._problem, waits, 0)
