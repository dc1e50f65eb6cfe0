"""What the approximations of means cannot answer."""

from qsweep.model.errors import StudyError
from qsweep.model.metrics import DISTRIBUTIONS, PASSAGE_METRICS
from qsweep.solvers.interface import Problem
from qsweep.solvers.product_form.conditions import product_form_obstacle


def refusal(method: str, lacks: str, key: str) -> StudyError:
    return StudyError(f'the method "{method}" does not cover {lacks}; use "simulation"', key)


def require_means_of_product_form(problem: Problem, method: str) -> None:
    for name in sorted(set(problem.metrics) & {*DISTRIBUTIONS, *PASSAGE_METRICS}):
        raise refusal(method, name, "report.metrics")
    if obstacle := product_form_obstacle(problem):
        raise StudyError(
            f'{obstacle.reason}, which "{method}" needs; use "simulation"', obstacle.key
        )
