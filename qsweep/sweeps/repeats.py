"""People call `solve` in loops. From its second call, a model keeps its solver and its layout."""

import contextlib
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from qsweep.formats.studies import files_of
from qsweep.model.errors import StudyError
from qsweep.model.fields import number
from qsweep.model.schema import Study, Sweep
from qsweep.runtime.batch import Points
from qsweep.sweeps.plan import fingerprint_of
from qsweep.sweeps.report_axes import outline_of
from qsweep.sweeps.space import Space
from qsweep.sweeps.study_solver import StudySolver

_KEPT, _QUICK_SECONDS = 32, 0.3
_NO_SWEEP = Sweep()


class _Repeat:
    """A study's solver with all its plain numbers left open, and a result to copy."""

    def __init__(self, example: xr.Dataset) -> None:
        self._example = example.copy(deep=True)
        self._solver: StudySolver | None = None
        self._is_prepared = False

    def solve(self, study: Study, numbers: Mapping[str, float]) -> xr.Dataset | None:
        """None unless it has an answer, and by the same methods as the example."""
        points = Points({name: np.full((1, 1), each) for name, each in numbers.items()}, (1, 1))
        if not self._is_prepared:
            self._solver, self._is_prepared = self._prepared(study, points), True
        if (solver := self._solver) is None:
            return None
        started = time.perf_counter()
        batch = solver.solve(points)
        # A solver that takes this long may hold large chains, and gains little by being kept.
        if time.perf_counter() - started > _QUICK_SECONDS:
            self._solver, self._is_prepared = None, False
        if batch.failed.any() or ", ".join(sorted(batch.methods)) != self._example.attrs["method"]:
            return None
        data = {name: each[..., 0, 0].copy() for name, each in batch.metrics.items()}
        found = self._example.copy(deep=False, data=data | {"status": np.zeros((), np.int8)})
        text = study.model_dump_json(exclude_defaults=True)
        found.attrs |= {"study": text, "fingerprint": fingerprint_of(text, optimizes=False)}
        return found

    def _prepared(self, study: Study, points: Points) -> StudySolver | None:
        outline = outline_of(study, Space(study))
        # Such labels are chosen before anything is solved, and may depend on the numbers.
        listed = (
            study.report.times,
            study.report.quantiles,
            study.report.moments,
            study.report.laplace,
            study.report.waits,
        )
        is_plain = all(
            isinstance(each, list) and str not in map(type, each) for each in listed if each
        )
        if not is_plain or "jobs" in outline.report or ("time" in outline.report and not listed[0]):
            return None
        with contextlib.suppress(StudyError):
            solver = StudySolver(study, outline._replace(swept=tuple(points.values), sample=points))
            if {*solver.variables, "status"} == self._example.data_vars.keys():
                return solver
        return None


REPEATS: OrderedDict[tuple, _Repeat] = OrderedDict()
_lock = threading.Lock()


def solve_again(
    study: Study, values: Mapping[str, Any], afresh: Callable[[], xr.Dataset]
) -> xr.Dataset:
    """The study with these `values` of its parameters and no sweep, as `afresh` solves it."""
    if (
        study.optimize
        or study.submodels
        or study.timeline
        or study.solver.approximate
        or files_of(study)
        or values.keys() - study.parameters.keys()
    ):
        return afresh()
    try:
        parameters = study.parameters | {name: number(each) for name, each in values.items()}
    except StudyError:
        return afresh()
    numbers = {name: each for name, each in parameters.items() if not isinstance(each, str)}
    model = study.model_dump_json(exclude={"parameters", "sweep"})
    key = (
        model,
        tuple((name, None if name in numbers else each) for name, each in parameters.items()),
    )
    if repeat := REPEATS.get(key):
        point = study.model_copy(update={"parameters": parameters, "sweep": _NO_SWEEP})
        if (found := repeat.solve(point, numbers)) is not None:
            return found
    found = afresh()
    if not repeat and found["status"].values == 0 and found.attrs["exact"]:
        with _lock:
            REPEATS[key] = _Repeat(found)
            if len(REPEATS) > _KEPT:
                REPEATS.popitem(last=False)
    return found
