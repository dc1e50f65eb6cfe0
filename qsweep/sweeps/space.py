"""The points of a study: the product of its axes."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qsweep.formats.studies import read_study
from qsweep.model.errors import StudyError, unknown
from qsweep.model.metrics import RESERVED
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Domain, as_whole_if_so
from qsweep.model.schema import Range, Solver, Study
from qsweep.runtime.batch import Points
from qsweep.sweeps.axes import Axis, Columns, ListedAxis, listed_axis, range_axis
from qsweep.sweeps.samples import SampleAxis

MOST_AXES = 24
_PROBES = 2048
_TAKEN_NAMES = {"point", "station", "job_class", "status", *RESERVED}


class Space:
    def __init__(self, study: Study) -> None:
        self._parameters = parameters = Parameters(study)
        sweep = study.sweep
        table: Columns = {}
        if sweep.table is not None:
            from qsweep.formats.tables.points import read_points  # Only tables need pyarrow.

            table = read_points(Path(sweep.table), parameters)
        keys = [
            *((name, "sweep.table") for name in table),
            *(
                (name, f"sweep.sample.over.{name}")
                for name in (sweep.sample.over if sweep.sample else ())
            ),
            *((name, f"sweep.grid.{name}") for name in sweep.grid),
        ]
        self.swept: list[str] = []
        for name, key in keys:
            self._check(name, key, study)
            self.swept.append(name)

        self.axes: list[Axis] = []
        if table:
            rows = len(next(iter(table.values())))
            self.axes.append(ListedAxis("point", rows, tuple(table), lambda: table))
        if sweep.sample:
            self.axes.append(SampleAxis(sweep.sample, self.fixed))
        self.axes += [self._grid_axis(name, spec) for name, spec in sweep.grid.items()]
        if len(self.axes) > MOST_AXES:
            raise StudyError(f"a grid has at most {MOST_AXES} axes; use sweep.sample", "sweep.grid")
        self.shape = tuple(axis.size for axis in self.axes)
        self.size = math.prod(self.shape)
        self.dimensions = tuple(axis.dimension for axis in self.axes)
        # The values that each swept text parameter takes.
        self.texts = {
            name: list(dict.fromkeys(axis.values(0, axis.size)[name].tolist()))
            for axis in self.axes
            for name in axis.parameters
            if name in parameters.texts
        }

    def probe(self, count: int = _PROBES) -> Points:
        """Points that stand for all: the two extreme corners, other corners, and some inside."""
        count = count if self.size > 1 else 1
        generator = np.random.default_rng(0)
        values: Columns = {}
        for axis in self.axes:
            fractions = generator.random(count)
            fractions[: count // 4] = np.rint(fractions[: count // 4])
            fractions[0], fractions[-1] = 0, 1
            values |= axis.probe(fractions)
        return Points({name: column[None] for name, column in values.items()}, (1, count))

    def _check(self, name: str, key: str, study: Study) -> None:
        if name not in study.parameters:
            raise unknown("parameter", name, study.parameters, key)
        if name in self.swept:
            raise StudyError(f"{name!r} is swept twice; keep one", key)
        if name in _TAKEN_NAMES:
            raise StudyError(f"results use the name {name!r} themselves; rename the parameter", key)
        if name in self._parameters.texts and key.startswith("sweep.sample"):
            raise StudyError("a text cannot be sampled; list its values in sweep.grid", key)

    def fixed(self, source: float | str, key: str, domain: Domain) -> float:
        return self._parameters.fixed(source, key, domain, self.swept)

    def _grid_axis(self, name: str, spec: list[Any] | Range) -> Axis:
        key = f"sweep.grid.{name}"
        if name in self._parameters.texts:
            if isinstance(spec, Range) or not all(isinstance(each, str) for each in spec):
                raise StudyError("this parameter is text; list its values in quotes", key)
            return listed_axis(name, np.array(spec, object), key)
        if isinstance(spec, Range):
            return range_axis(name, spec, key, self.fixed)
        numbers = [self.fixed(v, key, Domain.FINITE) if isinstance(v, str) else v for v in spec]
        values = np.array(numbers, float)
        has_floats = any(isinstance(each, float) for each in spec)
        return listed_axis(name, values if has_floats else as_whole_if_so(values), key)


def with_values(study: Study, values: Mapping[str, Any], keep_sweep: bool = True) -> Study:
    """The study with these parameters set. One that was swept or chosen is no longer."""
    for name in values:
        if name not in study.parameters:
            raise unknown("parameter", name, study.parameters, "parameters")
    sweep: dict[str, Any] = {}
    if keep_sweep:
        sweep = dict(study.sweep)
        sweep["grid"] = {name: axis for name, axis in sweep["grid"].items() if name not in values}
        if sample := study.sweep.sample:
            over = {name: each for name, each in sample.over.items() if name not in values}
            sweep["sample"] = sample.model_copy(update={"over": over}) if over else None
    changes: dict[str, Any] = {"parameters": study.parameters | dict(values), "sweep": sweep}
    if study.optimize and values.keys() & study.optimize.over.keys():
        left = {name: each for name, each in study.optimize.over.items() if name not in values}
        changes["optimize"] = dict(study.optimize) | {"over": left} if left else None
    changed = read_study(dict(study) | changes)
    changed._file = study._file
    if values and changed.sweep.table is not None:
        for name in values.keys() & set(Space(changed).swept):
            raise StudyError(f"{name!r} comes from the table; remove its column", "sweep.table")
    return changed


def simulated(study: Study, **keys: Any) -> Study:
    """The study with simulation as its method, and with these keys of `solver`."""
    if study.solver.method.startswith("$"):
        study = with_values(study, {study.solver.method[1:]: "simulation"})
    else:
        study = study.model_copy(
            update={"solver": study.solver.model_copy(update={"method": "simulation"})}
        )
    return study.model_copy(update={"solver": Solver(**dict(study.solver) | keys)})
