"""What the approximations of means cannot answer."""

from qsweep.model.errors import DeclinedError
from qsweep.solvers.interface import Problem
from qsweep.solvers.product_form.conditions import product_form_obstacle


def refusal(method: str, lacks: str, key: str) -> DeclinedError:
    return DeclinedError(f'the method "{method}" does not cover {lacks}; use "simulation"', key)


def require_product_form(problem: Problem) -> None:
    if obstacle := product_form_obstacle(problem):
        reason = f'{obstacle.reason}, which "{problem.method}" needs'
        raise obstacle._replace(reason=reason, advice='use "simulation"').error()
