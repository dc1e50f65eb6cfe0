"""One station's submodel: solve it at every number of jobs, and turn that into rates."""

import dataclasses
import math
import threading

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.errors import StudyError
from qsweep.model.network import ClassRates, Station
from qsweep.model.parameters import HIDDEN
from qsweep.model.quantities import Domain, Quantity, hidden
from qsweep.model.submodels import within_submodel
from qsweep.runtime.batch import Batch, Cause, Points
from qsweep.runtime.compiled import Effort
from qsweep.runtime.padding import padded_lanes
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.values import Values, stack, sum_of
from qsweep.solvers.interface import Offer, Problem
from qsweep.solvers.tree_convolution.conditions import tree_convolution_obstacle

MOST_VECTORS = 5000
_POINTS_AT_A_TIME = 2**16


class FlowEquivalent:
    def __init__(self, problem: Problem, index: int) -> None:
        self._outer, self._network = problem, (network := problem.network)
        self._index, self._station = index, network.stations[index]
        assert self._station.submodel is not None
        self._name = name = self._station.submodel
        own, populations, reads_jobs, self._limit, self._overhead = problem.submodels[name]
        self._problem, key = own, f"submodels.{name}"
        self._classes = [at for at, each in enumerate(network.classes) if index in each.stations]
        with within_submodel(name):
            self._solver = problem.plan(own)
        self._populations = populations
        self._visitors = [network.classes[each].name for each in self._classes]
        for visitor in set(self._visitors) - populations.keys():
            raise StudyError(f"class {visitor!r} visits the submodel; add it", f"{key}.classes")
        self._reads = sorted(
            (own.swept if own.submodels else own.sweeps(own.network)) - set(populations.values())
        )
        self._bounds = [self._bound(each, key) for each in self._classes]
        if len(self._classes) > 1 and (self._limit or self._overhead):
            raise StudyError("limit and overhead need a single class; remove them", key)
        rejects = any(each.admissions for each in own.network.stations)
        # Why Norton's theorem does not apply to it, if so.
        self.doubt = (
            (reads_jobs and "depends on its own population")
            or ((self._limit or self._overhead) and "has a limit or an overhead")
            or (
                (rejects or tree_convolution_obstacle(own, False))
                and "has no product form, or rejects jobs"
            )
            or (self._solver.caveat and "is approximate itself")
            or ""
        )
        self._known: tuple[tuple[int, ...], Batch] | None = None
        self._lock = threading.Lock()

    def jobs(self, values: Values) -> np.ndarray:
        """[class, lane]: the most that it can hold."""
        found = stack(
            [sum_of(map(values, bound)) if bound else np.full(1, np.inf) for bound in self._bounds]
        )
        return np.minimum(found, values(self._limit)) if self._limit else found

    def station(self, extents: tuple[int, ...]) -> Station:
        """Its rates are read from hidden parameters, which `rates` gives."""
        entries = tuple(
            tuple(self._hidden(position, cell) for cell in range(math.prod(extents)))
            for position in range(len(extents))
        )
        if len(extents) > 1:
            rates = ClassRates(tuple(self._classes), extents, entries, not self.doubt)
            return dataclasses.replace(self._station, discipline="ps", rates=rates, submodel=None)
        speed = entries[0][1:] if entries else ()
        return dataclasses.replace(self._station, speed=speed or None, submodel=None)

    def offer(self, points: Points, extents: tuple[int, ...]) -> Offer:
        largest = dict(zip(self._visitors, extents, strict=True))
        sizes = {
            name: np.array([[largest.get(each, 1) - 1]]) for each, name in self._populations.items()
        }
        with within_submodel(self._name):
            found = self._solver.offer(Points(points.values | sizes, points.shape), 1)
        runs = math.prod(extents) if self._reads else 0
        return found._replace(
            reason=f"submodels.{self._name}: {found.reason}",
            lane_bytes=40 * len(extents) * runs,
            operations=np.full(1, found.lane_operations * runs),
            building=np.full(1, found.setup),
            declined=(),
        )

    def rates(self, points: Points, extents: tuple[int, ...], values: Values) -> Points:
        """With the hidden parameters. A lane fails if any number of jobs that it can have does."""
        cells = np.indices(extents).reshape(len(extents), -1)
        read = Points(
            {name: points.values[name] for name in self._reads},
            points.shape,
            tangents={name: each for name, each in points.tangents.items() if name in self._reads},
        )
        numbers = [
            row
            for each in (*read.values.values(), *read.tangents.values())
            for row in each.reshape(-1, each.shape[-1])
        ]
        columns = np.broadcast_to(stack(numbers), (len(numbers), points.shape[1]))
        _, first, design = np.unique(columns, True, True, axis=1)
        found = (
            self._solve(read.take(1, first), cells)
            if self._reads
            else self._solve_once(extents, cells)
        )
        design = design.ravel() if found.shape[1] > 1 else np.zeros(1, int)
        fitting = np.logical_and.reduce(cells[..., None] <= self.jobs(values)[:, None])
        needed = fitting & (cells.sum(axis=0) > 0)[:, None]
        for cause in found.failures():
            named = Cause(cause.status, f"in submodels.{self._name}, {cause.message}")
            values.batch.flag((found.has(cause)[:, design] & needed).any(axis=0), named)
        values.batch.methods |= found.methods

        order = [list(self._populations).index(each) for each in self._visitors]
        unsolved = np.ones((len(self._populations), *found.shape))
        rates = found.metrics.get("system_throughput", unsolved)[order][..., design]
        is_good = (rates > 0) & (rates < np.inf)
        rates, slopes = np.where(is_good, rates, 1.0), found.slopes.get("system_throughput")
        slopes = None if slopes is None else np.where(is_good, slopes[:, order][..., design], 0.0)
        if self._overhead or self._limit:
            width, moving = (
                padded_lanes(points.shape[1]),
                {} if slopes is None else {"rates": slopes},
            )
            stage = Stage(
                self._slowed,
                self._index,
                Tiling(width, width, Effort.LIGHT),
                False,
                {"rates": rates},
                moving,
            )
            slowed = self._outer.run(stage, self._outer.values_at(points))
            rates, slopes = slowed.metrics["rates"][:, :, 0], slowed.slopes.get("rates")
            slopes = None if slopes is None else slopes[..., 0, :]
        keys = {self._key(*place): place for place in np.ndindex(rates.shape[:2])}
        return points.with_values(
            {key: rates[place][None] for key, place in keys.items()},
            {} if slopes is None else {key: slopes[:, *place, None] for key, place in keys.items()},
        )

    def _slowed(self, values: Values) -> Arrays:
        """The rates of a single class, after the overhead and the limit."""
        rates = values.from_host["rates"][0]
        if self._overhead:
            rates = 1 / (1 / rates + values(self._overhead))
        if self._limit:
            held = xp.minimum(np.arange(len(rates))[:, None], values(self._limit)).astype(int)
            rates = xp.take_along_axis(rates, held, axis=0)
        return {"rates": rates[None, :, None]}

    def _solve_once(self, extents: tuple[int, ...], cells: np.ndarray) -> Batch:
        with self._lock:
            if self._known is None or self._known[0] != extents:
                self._known = extents, self._solve(Points({}, (1, 1)), cells)
            return self._known[1]

    def _solve(self, designs: Points, cells: np.ndarray) -> Batch:
        """[cell, design]"""
        counts = dict(zip(self._visitors, cells, strict=True))
        sizes = {
            name: counts.get(each, 0 * cells[0])[:, None]
            for each, name in self._populations.items()
        }
        whole = dataclasses.replace(
            designs.with_values(sizes), shape=(cells.shape[1], designs.shape[1])
        )
        batch, step = Batch(whole.shape), max(_POINTS_AT_A_TIME // cells.shape[1], 1)
        for lanes in np.split(np.arange(whole.shape[1]), range(step, whole.shape[1], step)):
            part = whole.take(1, lanes)
            if sizes.keys() <= self._solver.shared:
                batch.replace(1, lanes, self._solver.solve(part))
            else:
                batch.replace(1, lanes, self._solver.solve(part.flattened()).reshaped(part.shape))
        return batch

    def _bound(self, job_class: int, key: str) -> list[Quantity]:
        """What adds up to the most jobs of the class; nothing if the submodel's limit has to do."""
        chain = next(each for each in self._network.chains if job_class in each.classes)
        members = [self._network.classes[each] for each in chain.classes]
        sizes = [each.population or each.limit for each in members if each.may_have_jobs]
        if all(sizes) and not (chain.is_open and self._classes[1:]):
            return [each for each in sizes if each]
        if not self._limit:
            raise StudyError(
                f"class {members[0].name!r} is open, and a submodel is solved for each number of "
                "jobs; let one class visit it, and give the submodel or the class a limit",
                key,
            )
        return []

    def _key(self, position: int, cell: int) -> str:
        return f"{HIDDEN}{self._index} {position} {cell}"

    def _hidden(self, position: int, cell: int) -> Quantity:
        return hidden(self._key(position, cell), f"submodels.{self._name}", Domain.POSITIVE)
