"""The times, quantiles and numbers of jobs at which distributions are reported."""

import math
from collections.abc import Callable

import numpy as np

from qsweep.formats.studies import with_table_rows
from qsweep.model.errors import StudyError
from qsweep.model.metrics import CLOCK, REPORT_KEYS, VARIABLES, reported_metrics
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Domain
from qsweep.model.resolve import resolve
from qsweep.model.schema import Range, Report, Study
from qsweep.runtime.batch import Batch
from qsweep.runtime.values import Values, sum_of
from qsweep.solvers.interface import Outline
from qsweep.sweeps.axes import listed_axis, range_axis
from qsweep.sweeps.space import Space
from qsweep.sweeps.study_solver import StudySolver

MOST_VALUES = 10_000
MOST_JOBS = 100_000
_QUANTILES = (0.5, 0.9, 0.95, 0.99)
_TIMES = 101
_OPEN_JOBS = 30
_PILOT_POINTS, _SAMPLE = 8, 8
# What each dimension may hold.
ALLOWED: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "time": (lambda x: x >= 0, "times of 0 or more"),
    "quantile": (lambda x: np.abs(x - 0.5) <= 0.4999991, "shares from 0.000001 to 0.999999"),
    "moment": (lambda x: np.isin(x, np.arange(1, 11)), "whole numbers from 1 to 10"),
    CLOCK: (lambda x: x >= 0, "times of 0 or more"),
    "wait": (lambda x: x >= 0, "times of 0 or more"),
    "laplace": (lambda x: x >= 0, "arguments of 0 or more"),
}


def outline_of(study: Study, space: Space) -> Outline:
    """Times that the study leaves open have only their number."""
    found: dict[str, tuple[float, ...]] = {"time": tuple(range(_TIMES)), "quantile": _QUANTILES}
    metrics = reported_metrics(study)
    used = {each for name in metrics for each in VARIABLES[name].dimensions}
    for dimension, field in REPORT_KEYS.items():
        if (spec := getattr(study.report, field)) is not None:
            is_of_waits = dimension == "wait" or (dimension == "quantile" and study.report.waits)
            if not (study.passages or is_of_waits or dimension in used):
                raise StudyError("it applies to passages; add one, or remove it", f"report.{field}")
            found[dimension] = _values(dimension, spec, f"report.{field}", space)
    for name in used.union(metrics).intersection(space.swept):
        raise StudyError(f"results use the name {name!r} themselves; rename the parameter", "sweep")
    if "jobs" in used or study.report.jobs is not None:
        found["jobs"] = tuple(range(_most_jobs(study, space) + 1))
    report = {dimension: values for dimension, values in found.items() if dimension in used}
    if study.timeline:
        report[CLOCK] = tuple(sorted(_values(CLOCK, study.timeline.clock, "timeline.clock", space)))
    return Outline(tuple(space.swept), space.texts, report, space.size, space.probe(_SAMPLE))


def fitting_times(study: Study, space: Space) -> tuple[float, ...]:
    """A grid that shows the passages at a few points of the sweep, from a rough solve of those."""
    changes = {
        "report": Report(metrics=["passage_quantile"]),
        "solver": study.solver.model_copy(
            update={"tolerance": 1e-2, "precision": 0.3, "step": None}
        ),
    }
    outline = Outline(tuple(space.swept), space.texts, {"quantile": (0.5, 0.99)})
    pilot = StudySolver(study.model_copy(update=changes), outline)
    points = space.probe()
    lanes = np.unique(np.linspace(0, points.shape[1] - 1, _PILOT_POINTS).astype(int))
    found = pilot.solve(points.take(1, lanes)).metrics["passage_quantile"]
    if np.isnan(found).all():
        return tuple(np.linspace(0, 1, _TIMES))
    short, long = np.nanmin(found[:, 0]), 1.25 * np.nanmax(found[:, 1])
    if long > 50 * short:
        ends = math.floor(math.log10(short)) - 1, math.ceil(math.log10(long))
        times = np.logspace(*ends, _TIMES)
    else:
        decade = 10.0 ** math.floor(math.log10(long))
        stop = next(each * decade for each in (1, 1.5, 2, 3, 4, 5, 8, 10) if each * decade >= long)
        times = np.linspace(0, stop, _TIMES)
    return tuple(float(f"{each:.4g}") for each in times)


def _most_jobs(study: Study, space: Space) -> int:
    if study.report.jobs is not None:
        most = space.fixed(study.report.jobs, "report.jobs", Domain.WHOLE)
    else:
        points = space.probe()
        values = Values(Parameters(study), points, Batch(points.shape))
        sizes = [each.population or each.limit for each in resolve(with_table_rows(study)).classes]
        most = sum_of(values(each) for each in sizes if each).max() + _OPEN_JOBS * (None in sizes)
    if most >= MOST_JOBS:
        raise StudyError(f"the limit is {MOST_JOBS - 1:,} jobs; give fewer", "report.jobs")
    return int(most)


def _values(
    dimension: str, spec: list[float | str] | Range, key: str, space: Space
) -> tuple[float, ...]:
    if isinstance(spec, Range):
        axis = range_axis(dimension, spec, key, space.fixed)
    else:
        numbers = [space.fixed(each, key, Domain.FINITE) for each in spec[: MOST_VALUES + 1]]
        axis = listed_axis(dimension, np.array(numbers), key)
    if axis.size > MOST_VALUES:
        raise StudyError(f"the limit is {MOST_VALUES:,} values; use fewer", key)
    values = axis.values(0, axis.size)[dimension]
    allows, advice = ALLOWED[dimension]
    if not (allowed := allows(values)).all():
        raise StudyError(f"{values[allowed.argmin()]:g} is not allowed; give {advice}", key)
    return tuple(values.astype(int if dimension == "moment" else float).tolist())
