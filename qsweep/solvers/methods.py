"""The table of methods, and what `auto` makes of a network."""

import functools
from collections.abc import Callable

from qsweep.model.errors import StudyError, unknown
from qsweep.model.fields import not_supported
from qsweep.solvers.interface import Problem, Solver
from qsweep.solvers.markov.branches import BranchSolver, independent_branches
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.product_form.conditions import product_form_obstacle
from qsweep.solvers.product_form.solver import ProductFormSolver
from qsweep.solvers.two_servers import TwoServerSolver, has_policy_line

_RESERVED = ("simulation",)


def _auto(problem: Problem) -> Solver:
    if product_form_obstacle(problem, everywhere=False) is None:
        return ProductFormSolver(problem, "auto")
    try:
        return _markov(problem, "markov")
    except StudyError:
        if product_form_obstacle(problem):
            raise
        # Without routing there is no chain, but some of the points may have a product form.
        return ProductFormSolver(problem, "auto")


def _markov(problem: Problem, method: str) -> Solver:
    if method == "markov" and has_policy_line(problem.network):
        return TwoServerSolver(problem, method)
    solver = BranchSolver if len(independent_branches(problem.network)) > 1 else MarkovSolver
    return solver(problem, method, product_form_obstacle(problem, everywhere=False))


_METHODS: dict[str, Callable[[Problem], Solver]] = {
    "auto": _auto,
    "mva": functools.partial(ProductFormSolver, method="mva"),
    "convolution": functools.partial(ProductFormSolver, method="convolution"),
    "markov": functools.partial(_markov, method="markov"),
    "markov-direct": functools.partial(_markov, method="markov-direct"),
    "markov-iterative": functools.partial(_markov, method="markov-iterative"),
}


def method_named(name: str) -> Callable[[Problem], Solver]:
    if name in _RESERVED:
        raise not_supported(f"the method {name!r}", "solver.method")
    if name not in _METHODS:
        raise unknown("method", name, _METHODS, "solver.method")
    return _METHODS[name]
