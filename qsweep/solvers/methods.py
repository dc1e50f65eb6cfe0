"""The table of methods, and what `auto` makes of a network."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from qsweep.model.errors import StudyError, unknown
from qsweep.model.metrics import DISTRIBUTIONS
from qsweep.solvers.approximate.mean_values import MeanValueSolver
from qsweep.solvers.approximate.overlap import OverlapSolver
from qsweep.solvers.interface import Problem, Solver
from qsweep.solvers.markov.branches import BranchSolver, independent_branches
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.policy_line.solver import PolicyLineSolver, has_policy_line
from qsweep.solvers.product_form.conditions import product_form_obstacle
from qsweep.solvers.product_form.solver import ProductFormSolver
from qsweep.solvers.queue_lengths.solver import QueueLengthSolver
from qsweep.solvers.simulation.solver import SimulationSolver
from qsweep.solvers.tree_convolution.aggregates import pays_to_aggregate
from qsweep.solvers.tree_convolution.conditions import tree_convolution_obstacle
from qsweep.solvers.tree_convolution.solver import TreeConvolutionSolver


def _auto(problem: Problem) -> Solver:
    if product_form_obstacle(problem, everywhere=False) is None:
        return _product_form(problem, "auto")
    if tree_convolution_obstacle(problem, everywhere=False) is None:
        return TreeConvolutionSolver(problem)
    try:
        return _markov(problem, "markov")
    except StudyError:
        if product_form_obstacle(problem):
            raise
        # Without routing there is no chain, but some of the points may have a product form.
        return _product_form(problem, "auto")


def _convolution(problem: Problem) -> Solver:
    if product_form_obstacle(problem) is None:
        return _product_form(problem, "convolution")
    if obstacle := tree_convolution_obstacle(problem):
        raise obstacle.error()
    return TreeConvolutionSolver(problem)


def _product_form(problem: Problem, method: str) -> Solver:
    if DISTRIBUTIONS.keys() & problem.metrics:
        return QueueLengthSolver(problem, method)
    solver = ProductFormSolver(problem, method)
    return (
        TreeConvolutionSolver(problem)
        if method != "mva" and pays_to_aggregate(problem, solver)
        else solver
    )


def _markov(problem: Problem, method: str) -> Solver:
    network = problem.network
    if (
        method == "markov"
        and has_policy_line(network)
        and not DISTRIBUTIONS.keys() & problem.metrics
    ):
        return PolicyLineSolver(problem, method)
    obstacle = product_form_obstacle(problem, everywhere=False)
    if obstacle and (
        (deeper := tree_convolution_obstacle(problem, everywhere=False))
        or not any(station.admissions for station in network.stations)
    ):
        obstacle = deeper
    apart = len(independent_branches(network)) > 1 and "joint_busy" not in problem.metrics
    return (BranchSolver if apart else MarkovSolver)(problem, method, obstacle)


_METHODS: dict[str, Callable[[Problem], Solver]] = {
    "auto": _auto,
    "mva": functools.partial(_product_form, method="mva"),
    "convolution": _convolution,
    "markov": functools.partial(_markov, method="markov"),
    "markov-direct": functools.partial(_markov, method="markov-direct"),
    "markov-iterative": functools.partial(_markov, method="markov-iterative"),
}


class Approximate(NamedTuple):
    make: Callable[[Problem], Solver]
    caveat: str
    has_intervals: bool = False


def _of_means(method: str, caveat: str, has_intervals: bool = False) -> dict[str, Approximate]:
    make = functools.partial(MeanValueSolver, method=method)
    return {method: Approximate(make, caveat, has_intervals)}


_BOUNDED = "each value is the middle of its lower and upper bound"
# The most useful first.
APPROXIMATE = {
    **_of_means("linearizer", "mean values by a fixed point"),
    **_of_means("schweitzer", "mean values by a fixed point"),
    "overlap": Approximate(OverlapSolver, "the devices count as one station"),
    "simulation": Approximate(SimulationSolver, "estimates with confidence intervals", True),
    **_of_means("balanced-job-bounds", _BOUNDED, True),
    **_of_means("asymptotic-bounds", _BOUNDED, True),
}


METHOD_NAMES = [*_METHODS, *APPROXIMATE]


def caveat_of(methods: Iterable[str]) -> str:
    """Why answers by these methods are not exact, if so."""
    caveats = (APPROXIMATE[each].caveat for each in sorted(methods) if each in APPROXIMATE)
    return "; ".join(dict.fromkeys(caveats))


def method_named(name: str) -> Callable[[Problem], Solver]:
    if name in APPROXIMATE:
        return APPROXIMATE[name].make
    if name not in _METHODS:
        raise unknown("method", name, METHOD_NAMES, "solver.method")
    return _METHODS[name]
