"""A study is one problem for each combination of its text parameters."""

import itertools
import math
from collections.abc import Iterator

from qsweep.formats.studies import with_table_rows
from qsweep.model.errors import StudyError, unknown
from qsweep.model.metrics import CLOCK, reported_metrics
from qsweep.model.parameters import Parameters, text
from qsweep.model.quantities import Domain, quantity
from qsweep.model.resolve import resolve
from qsweep.model.schema import STARTS, Study
from qsweep.model.submodels import closed_study, within_submodel
from qsweep.solvers.interface import Outline, Problem, Sampling, Submodel
from qsweep.solvers.markov.optimal import optimal_dispatcher
from qsweep.solvers.passages.visits import visit_graphs
from qsweep.solvers.planner import METHOD_NAMES, Planner

MOST_VARIANTS = 1000


def problems_of(study: Study, outline: Outline) -> Iterator[tuple[dict[str, str], Problem]]:
    """Each with its values of the swept texts."""
    if (count := math.prod(map(len, outline.texts.values()))) > MOST_VARIANTS:
        raise StudyError(
            f"the text parameters have {count:,} combinations and the limit is "
            f"{MOST_VARIANTS:,}; split the sweep",
            "sweep",
        )
    study, swept, parameters = with_table_rows(study), outline.swept, Parameters(study)
    metrics = _computed(reported_metrics(study))
    tolerance = parameters.fixed(study.solver.tolerance, "solver.tolerance", Domain.POSITIVE, swept)
    if not 1e-14 <= tolerance < 1:
        raise StudyError("give a relative error of 1e-14 or more, below 1", "solver.tolerance")
    step = None
    if study.solver.step is not None:
        if not study.passages:
            raise StudyError("it applies to passages; add one, or remove it", "solver.step")
        step = parameters.fixed(study.solver.step, "solver.step", Domain.POSITIVE, swept)
    sampling = sampling_of(study, parameters, swept)
    for combination in itertools.product(*outline.texts.values()):
        own = dict(zip(outline.texts, combination, strict=True))
        texts = parameters.texts | own
        if (method := text(study.solver.method, texts)) not in METHOD_NAMES:
            raise unknown("method", method, METHOD_NAMES, "solver.method")
        if (start := text(study.solver.start, texts)) not in STARTS:
            raise unknown("start", start, STARTS, "solver.start")
        network = resolve(study, texts, outline.report.get(CLOCK, ()), swept)
        visit_graphs(network)
        optimal_dispatcher(network)
        names = dict.fromkeys(each.submodel for each in network.stations if each.submodel)
        submodels = {name: _submodel(study, name, texts, outline, parameters) for name in names}
        problem = Problem(
            network,
            parameters,
            frozenset(swept),
            metrics,
            method,
            tolerance,
            outline,
            step,
            sampling._replace(start=start),
            submodels,
            Planner,
            study.solver.approximate,
        )
        yield own, problem


def _submodel(
    study: Study, name: str, texts: dict[str, str], outline: Outline, parameters: Parameters
) -> Submodel:
    table, numbers = study.submodels[name], parameters.numbers
    with within_submodel(name):
        inner, populations = closed_study(study, name, texts)
        swept = (*(each for each in outline.swept if each in numbers), *populations.values())
        ((_, problem),) = problems_of(inner, Outline(swept, rounding=outline.rounding))
    limit, overhead = (
        None if source is None else quantity(source, f"submodels.{name}.{key}", domain, numbers)
        for key, source, domain in (
            ("limit", table.limit, Domain.COUNT),
            ("overhead", table.overhead, Domain.NON_NEGATIVE),
        )
    )
    reads = problem._replace(swept=frozenset([table.population or ""])).sweeps(problem.network)
    return Submodel(problem, populations, bool(reads), limit, overhead)


def sampling_of(study: Study, parameters: Parameters, swept: tuple[str, ...]) -> Sampling:
    def within(name: str, domain: Domain, low: float, high: float) -> float:
        key = f"solver.{name}"
        value = parameters.fixed(getattr(study.solver, name), key, domain, swept)
        if not low <= value <= high:
            raise StudyError(f"give a number from {low:,g} to {high:,g}", key)
        return value

    replications = int(within("replications", Domain.COUNT, 8, 1024))
    return Sampling(
        within("precision", Domain.FINITE, 0, 0.5),
        within("confidence", Domain.FINITE, 0.5, 0.9999),
        int(within("events", Domain.COUNT, 1000 * replications, 1e11)),
        replications,
        study.solver.seed,
        study.solver.start,
    )


def _computed(reported: tuple[str, ...]) -> tuple[str, ...]:
    """Without rejection all work is useful, and a solver then gives only the utilization."""
    extra = ("utilization",) * ("useful_utilization" in reported)
    return tuple(dict.fromkeys((*reported, *extra)))
