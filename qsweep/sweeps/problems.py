"""A study is one problem for each combination of its text parameters."""

import itertools
import math
from collections.abc import Iterator

from qsweep.formats.studies import with_table_rows
from qsweep.model.errors import StudyError
from qsweep.model.metrics import reported_metrics
from qsweep.model.parameters import Parameters, text
from qsweep.model.quantities import Domain
from qsweep.model.resolve import resolve
from qsweep.model.schema import Study
from qsweep.solvers.interface import Outline, Problem, Sampling
from qsweep.solvers.markov.optimal import optimal_dispatcher
from qsweep.solvers.methods import method_named
from qsweep.solvers.passages.visits import visit_graphs

MOST_VARIANTS = 1000


def variants(study: Study, outline: Outline) -> Iterator[tuple[dict[str, str], str, Problem]]:
    """For each combination: the value of every text, the method and the problem."""
    swept, texts, report, size, rounding = outline
    study = with_table_rows(study)
    if (count := math.prod(map(len, texts.values()))) > MOST_VARIANTS:
        raise StudyError(
            f"the text parameters have {count:,} combinations and the limit is "
            f"{MOST_VARIANTS:,}; split the sweep",
            "sweep",
        )
    parameters = Parameters(study)
    metrics = _computed(reported_metrics(study))
    tolerance = parameters.fixed(study.solver.tolerance, "solver.tolerance", Domain.POSITIVE, swept)
    if not 1e-14 <= tolerance < 1:
        raise StudyError("give a relative error of 1e-14 or more, below 1", "solver.tolerance")
    step = None
    if study.solver.step is not None:
        if not study.passages:
            raise StudyError("it applies to passages; add one, or remove it", "solver.step")
        step = parameters.fixed(study.solver.step, "solver.step", Domain.POSITIVE, swept)
    common = frozenset(swept), metrics, tolerance, report, step, size
    sampling = _sampling(study, parameters, swept)
    for combination in itertools.product(*texts.values()):
        chosen = parameters.texts | dict(zip(texts, combination, strict=True))
        method = text(study.solver.method, chosen)
        method_named(method)
        network = resolve(study, chosen)
        visit_graphs(network)
        optimal_dispatcher(network)
        problem = Problem(
            network, parameters, *common, sampling, study.solver.approximate, rounding
        )
        yield chosen, method, problem


def _sampling(study: Study, parameters: Parameters, swept: tuple[str, ...]) -> Sampling:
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
    )


def _computed(reported: tuple[str, ...]) -> tuple[str, ...]:
    """Without rejection all work is useful, and a solver then gives only the utilization."""
    extra = ("utilization",) * ("useful_utilization" in reported)
    return tuple(dict.fromkeys((*reported, *extra)))
