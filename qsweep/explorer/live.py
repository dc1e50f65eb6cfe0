"""Answer the page's questions by solving its study."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from qsweep.api import load, plan_for
from qsweep.explorer.diagram import diagram_of
from qsweep.explorer.frames import REASON, described, frame_of
from qsweep.explorer.questions import Question, Wishes
from qsweep.explorer.sliders import menu, sliders_of
from qsweep.formats.studies import read_study
from qsweep.model.errors import StudyError, byte_size
from qsweep.model.metrics import (
    CLOCK,
    DISTRIBUTIONS,
    OFFERED,
    PASSAGE_METRICS,
    reported_metrics,
)
from qsweep.model.parameters import Parameters
from qsweep.model.resolve import resolve
from qsweep.model.schema import Optimize, Study, Sweep, allowing
from qsweep.optimization.dispatcher_comparison import comparison_of
from qsweep.optimization.solver import goal_study, goals_of
from qsweep.reports.plots.view import usual_metric
from qsweep.runtime.batch import Batch
from qsweep.stores.memory import MemoryStore
from qsweep.sweeps.chunks import Chunk
from qsweep.sweeps.executor import run_in_process
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import Receipt
from qsweep.sweeps.report_axes import outline_of
from qsweep.sweeps.run import run_plan
from qsweep.sweeps.space import Space, with_values

_MOST_BYTES = 30_000_000
_KEPT_RESULTS = 8


class _Slow(Exception):
    """With the seconds that it is foreseen to take."""


class _ExplainingStore(MemoryStore):
    """It also keeps why each point has no answer."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._reasons = np.full(plan.space.shape, "", object)

    def write(self, chunk: Chunk, batch: Batch, receipt: Receipt) -> None:
        super().write(chunk, batch, receipt)
        codes, causes = batch.flags
        messages = np.array([each.message for each in causes], object)
        self._reasons[chunk.box or ...] = chunk.boxed(messages[codes])

    def finish(self, attributes: dict[str, Any], is_whole: bool) -> xr.Dataset:
        result = super().finish(attributes, is_whole)
        return result.assign({REASON: (result["status"].dims, self._reasons)})


def description_of(study: Study) -> dict[str, Any]:
    """All that the page needs to set itself up."""
    network = resolve(load(study))
    names = _metrics_of(study)
    sliders = sliders_of(study, network)
    clock = outline_of(study, Space(study)).report.get(CLOCK, ())
    over_time = (CLOCK,) * bool(clock)
    wishes = {key: getattr(study.optimize, key, None) or [] for key in Wishes.model_fields}
    return {
        "title": study.title,
        "parameters": sliders,
        "clock": menu(CLOCK, list(clock), clock[len(clock) // 2]) if clock else None,
        "metrics": [described(name, over_time + OFFERED[name].dimensions) for name in names],
        "metric": usual_metric(names, bool(sliders), study.model_dump_json(exclude_defaults=True)),
        "diagram": diagram_of(network),
        "goals": {key: [each] if isinstance(each, str) else each for key, each in wishes.items()},
        "decisions": list(study.optimize.over) if study.optimize else [],
        "dispatchers": [] if clock else list(study.dispatchers),
    }


def policies_of(study: Study, question: Question) -> dict[str, Any]:
    comparison = comparison_of(_at_values(study, question), question.dispatcher)
    return {"policies": comparison.policies, "left_out": comparison.left_out}


def answer(study: Study, question: Question) -> dict[str, Any]:
    """A frame, or only the `seconds` that it would take if those are too many."""
    study = _at_values(allowing(study, question.approximate), question)
    if question.policy:
        comparison = comparison_of(study, question.dispatcher).only([question.policy])
        study = comparison.study
    else:
        study = _reporting(study, question)
    try:
        result = _solved(study.model_dump_json(exclude_defaults=True), question.seconds)
    except _Slow as slow:
        return {"seconds": slow.args[0]}
    numbers = Parameters(study).evaluate({})
    frame = frame_of(result, question.metrics, question.values.get(CLOCK), question.goals)
    return frame | {"values": {name: float(e) for name, e in numbers.items() if np.isfinite(e)}}


def _metrics_of(study: Study) -> list[str]:
    """The diagram needs the utilization."""
    return list(dict.fromkeys([*reported_metrics(study), "utilization"]))


def _at_values(study: Study, question: Question) -> Study:
    values = {
        name: each
        for name, each in question.values.items()
        if name not in question.axes and (name != CLOCK or name in study.parameters)
    }
    bare = study.model_copy(update={"sweep": Sweep(), "optimize": None})
    return read_study(dict(with_values(bare, values)) | {"sweep": {"grid": question.axes}})


def _reporting(study: Study, question: Question) -> Study:
    """With the metrics that are asked for, and those that come at no cost with them."""
    if question.goals:
        space, wishes = (
            Space(study),
            Optimize.model_construct(None, over={}, **question.goals.wanted),
        )
        clock = outline_of(study, space).report.get(CLOCK, ())
        goals = goals_of(study.model_copy(update={"optimize": wishes}), tuple(space.swept), clock)
        return goal_study(study, goals)
    names, costly = set(question.metrics), {*PASSAGE_METRICS, *DISTRIBUTIONS}
    names |= set(_metrics_of(study)) - costly if names - costly else set()
    report = dict(study.report) | {"metrics": sorted(names), "sensitivities": None}
    return read_study(dict(study) | {"report": report})


@functools.lru_cache(_KEPT_RESULTS)
def _solved(text: str, most_seconds: float) -> xr.Dataset:
    """Kept, so that choosing another metric of a slow model does not solve it again."""
    plan = plan_for(Study.model_validate_json(text))
    if plan.result_bytes > _MOST_BYTES:
        raise StudyError(f"this view has {byte_size(plan.result_bytes)}; run it as a job")
    if plan.seconds[0] > most_seconds:
        raise _Slow(min(plan.seconds[0], 1e9))
    return run_plan(plan, _ExplainingStore(plan), run_in_process)[0]
