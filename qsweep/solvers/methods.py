"""The table of methods."""

import functools
from collections.abc import Callable

from qsweep.model.errors import unknown
from qsweep.model.fields import not_supported
from qsweep.solvers.interface import Problem, Solver
from qsweep.solvers.product_form.solver import ProductFormSolver

_METHODS: dict[str, Callable[[Problem], Solver]] = {
    name: functools.partial(ProductFormSolver, method=name)
    for name in ("auto", "mva", "convolution")
}
_RESERVED = ("markov", "simulation")


def method_named(name: str) -> Callable[[Problem], Solver]:
    if name in _RESERVED:
        raise not_supported(f"the method {name!r}", "solver.method")
    if name not in _METHODS:
        raise unknown("method", name, _METHODS, "solver.method")
    return _METHODS[name]
