"""Solve the submodels, and then the network with their stations' rates filled in."""

import dataclasses
import functools
import math

import numpy as np

from qsweep.model import keys
from qsweep.model.network import quantities_in
from qsweep.model.parameters import HIDDEN
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Offer, Problem, Solver, together
from qsweep.solvers.product_form.conditions import product_form_obstacle
from qsweep.solvers.submodels.flow_equivalent import MOST_VECTORS, FlowEquivalent
from qsweep.solvers.tree_convolution.conditions import tree_convolution_obstacle

# For each station with a submodel, the numbers of jobs of each class for which it has rates.
Extents = tuple[tuple[int, ...], ...]
_TOO_MANY = f"a submodel at over {MOST_VECTORS:,} combinations of jobs"


class SubmodelSolver(Solver):
    def __init__(self, problem: Problem) -> None:
        """It understands whatever the solver of the network around the submodels does."""
        self._problem = problem
        self._inner = {
            index: FlowEquivalent(problem, index)
            for index, station in enumerate(problem.network.stations)
            if station.submodel
        }
        self._outer = functools.lru_cache(8)(lambda extents: problem.plan(self._flat(extents)))
        values = problem.values_at(Points({}, (1, 1)))
        smallest = tuple((2,) * len(each.jobs(values)) for each in self._inner.values())
        outer = self._outer(smallest)
        self.truncates, self.may_be_exact = outer.truncates, outer.may_be_exact
        self.approximations = outer.approximations
        self.caveat = self._approximation(self._flat(smallest))

    def offer(self, points: Points, requests: int) -> Offer:
        values = self._problem.values_at(points)
        extents, too_large = self._extents(values)
        outer = self._outer(extents)
        names = {
            n for each in quantities_in(self._flat(extents).network) for n in each.expression.names
        }
        ones = {name: np.ones((1, 1)) for name in names if name.startswith(HIDDEN)}
        each = [outer.offer(Points(points.values | ones, points.shape), requests)]
        each += [
            one.offer(points, own) for one, own in zip(self._inner.values(), extents, strict=True)
        ]
        found = together(each)
        return found._replace(
            too_large=f"needs {_TOO_MANY}; use fewer jobs" if too_large.any() else found.too_large,
            operations=np.where(too_large, np.inf, found.operations),
        )

    def solve(self, points: Points) -> Batch:
        values = self._problem.values_at(points)
        extents, too_large = self._extents(values)
        values.batch.flag(too_large, Cause(Status.TOO_LARGE, f"the point needs {_TOO_MANY}"))
        whole = points
        for one, own in zip(self._inner.values(), extents, strict=True):
            whole = one.rates(whole, own, values)
        batch = values.batch
        if (lanes := np.flatnonzero(~batch.failed[0])).size:
            batch.replace(1, lanes, self._outer(extents).solve(whole.take(1, lanes)))
        return batch

    def _extents(self, values: Values) -> tuple[Extents, np.ndarray]:
        """Enough for the lanes that are not too large; and which those are."""
        jobs = [each.jobs(values) for each in self._inner.values()]
        too_large = np.zeros(values.batch.shape[1], bool)
        for each in jobs:
            too_large |= np.log(each + 1).sum(axis=0) > math.log(MOST_VECTORS)
        bounds = (np.where(too_large, 0, each).max(axis=1, initial=1) for each in jobs)
        return tuple(tuple(int(most) + 1 for most in each) for each in bounds), too_large

    def _flat(self, extents: Extents) -> Problem:
        network = self._problem.network
        stations = list(network.stations)
        for (index, one), own in zip(self._inner.items(), extents, strict=True):
            stations[index] = one.station(own)
        return self._problem._replace(
            network=dataclasses.replace(network, stations=tuple(stations)).without_keys(
                keys.SUBMODELS
            ),
            submodels={},
        )

    def _approximation(self, flat: Problem) -> str:
        network = flat.network
        for index, one in self._inner.items():
            if one.doubt:
                return f"the submodel of {network.stations[index].name!r} {one.doubt}"
        if network.passages:
            return "a flow-equivalent station keeps means, not distributions"
        if any(each.admissions for each in network.stations) or (
            product_form_obstacle(flat, everywhere=False)
            and tree_convolution_obstacle(flat, everywhere=False)
        ):
            return "Norton's theorem needs a product form without rejection around the submodel"
        return ""
