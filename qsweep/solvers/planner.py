"""The table of methods, and the planner that chooses among their offers."""

import contextlib
import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from qsweep.model import keys
from qsweep.model.errors import DeclinedError
from qsweep.model.metrics import ERROR_ESTIMATE, INTERVALS, IS_APPROXIMATE, variable_in
from qsweep.runtime.batch import Batch, Points
from qsweep.solvers.approximate.mean_field import MeanFieldSolver
from qsweep.solvers.approximate.mean_values import MeanValueSolver
from qsweep.solvers.approximate.overlap import OverlapSolver
from qsweep.solvers.closed_paths.solver import ClosedPathSolver
from qsweep.solvers.interface import Offer, Problem, Solver, side_by_side
from qsweep.solvers.markov.branches import BranchSolver
from qsweep.solvers.markov.solver import MarkovSolver
from qsweep.solvers.passages.solver import PassageSolver
from qsweep.solvers.policy_line.solver import PolicyLineSolver
from qsweep.solvers.product_form.solver import ProductFormSolver
from qsweep.solvers.quadrature.solver import QuadratureSolver
from qsweep.solvers.queue_lengths.solver import QueueLengthSolver
from qsweep.solvers.simulation.solver import SimulationSolver
from qsweep.solvers.stations.solver import StationsSolver
from qsweep.solvers.submodels.solver import SubmodelSolver
from qsweep.solvers.timelines.chain import ChainTimeline
from qsweep.solvers.timelines.pool import PoolTimeline
from qsweep.solvers.tree_convolution.solver import TreeConvolutionSolver
from qsweep.solvers.waits.arrival_theorem import ArrivalTheoremSolver
from qsweep.solvers.waits.chain_solver import ChainWaitSolver

AUTO = "auto"
# The operations that an exact answer may cost where approximation is allowed: about a second.
BUDGET = 1e9


class Method(NamedTuple):
    name: str
    solver: type[Solver]
    # The values of `solver.method` that allow it, besides "auto". By default its own name does.
    named: tuple[str, ...] = ()
    # It is considered only if the problem has one of these keys.
    needs: frozenset[str] = frozenset()
    # Of an approximate one: why, its typical relative error, and whether it gives intervals.
    caveat: str = ""
    error: float = 0.0
    has_intervals: bool = False


_PRODUCT_FORM = ("mva", "convolution")
_MARKOV = ("markov", "markov-direct", "markov-iterative")
_FIXED_POINT, _BOUNDS = (
    "mean values by a fixed point",
    "each value is the middle of its lower and upper bound",
)
_APPROXIMATE = [
    Method("linearizer", MeanValueSolver, caveat=_FIXED_POINT, error=0.005),
    Method("schweitzer", MeanValueSolver, caveat=_FIXED_POINT, error=0.05),
    Method(
        "overlap",
        OverlapSolver,
        needs=keys.FORKS,
        caveat="the devices count as one station",
        error=0.015,
    ),
    Method(
        "mean-field",
        MeanFieldSolver,
        caveat="a large fleet's limit, corrected for its size",
        error=0.005,
    ),
    Method(
        "simulation",
        SimulationSolver,
        caveat="estimates with confidence intervals",
        has_intervals=True,
    ),
    # Bounds are no answer, so only a study that names them gets them.
    Method(
        "balanced-job-bounds", MeanValueSolver, caveat=_BOUNDS, error=math.inf, has_intervals=True
    ),
    Method(
        "asymptotic-bounds", MeanValueSolver, caveat=_BOUNDS, error=math.inf, has_intervals=True
    ),
]
APPROXIMATE = {each.name: each for each in _APPROXIMATE}
METHOD_NAMES = [AUTO, *_PRODUCT_FORM, *_MARKOV, *APPROXIMATE]
# From the special to the general. If all decline, the reason of the last is the error.
METHODS = [
    Method("product form", ProductFormSolver, _PRODUCT_FORM),
    Method("stations alone", StationsSolver),
    Method("quadrature", QuadratureSolver),
    Method("closed paths", ClosedPathSolver, needs=keys.PASSAGE_TIMES),
    Method("queue lengths", QueueLengthSolver, _PRODUCT_FORM, needs=keys.QUEUE_LENGTHS),
    Method("arrival theorem", ArrivalTheoremSolver, _PRODUCT_FORM, needs=keys.WAITS),
    Method("tree convolution", TreeConvolutionSolver, ("convolution",)),
    Method("policy line", PolicyLineSolver, ("markov",)),
    Method("independent branches", BranchSolver, _MARKOV),
    Method("Markov chain", MarkovSolver, _MARKOV),
    Method("tagged wait", ChainWaitSolver, _MARKOV, needs=keys.WAIT_DISTRIBUTIONS),
    Method("tagged job", PassageSolver, _PRODUCT_FORM + _MARKOV, needs=keys.PASSAGE_TIMES),
    Method("one pool in time", PoolTimeline, needs=keys.TIMELINE),
    Method("chain in time", ChainTimeline, _MARKOV, needs=keys.TIMELINE),
    *_APPROXIMATE,
    Method("submodels", SubmodelSolver, tuple(METHOD_NAMES), needs=keys.SUBMODELS),
]


class Candidate(NamedTuple):
    method: Method
    solver: Solver


class Planner(Solver):
    """Each point goes to the cheapest exact offer, and to the next one if that gives it up.

    With `may_approximate`, a point that is over the budget goes straight to the approximations.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._declined: dict[str, DeclinedError] = {}
        self._fallbacks: list[Candidate] = []
        if problem.method == AUTO and problem.may_approximate and not problem.submodels:
            self._fallbacks = self._approximations()
        allowed = [each for each in METHODS if _allows(problem, each)]
        asked = problem._replace(budget=BUDGET) if self._fallbacks else problem
        self._firsts = self._by_cost(self._candidates(allowed, asked))
        if not (every := self._firsts + self._fallbacks):
            raise self._declined[allowed[-1].name]
        deciding = self._firsts[:1] + self._fallbacks
        self.shared, self.caveat = every[0].solver.shared, every[0].solver.caveat
        self.truncates = any(each.solver.truncates for each in deciding)
        self.may_be_exact = any(
            each.solver.may_be_exact and not each.method.caveat for each in every
        )
        self.approximations = frozenset(each.method.name for each in every if each.method.caveat)
        self.approximations |= every[0].solver.approximations

    def offer(self, points: Points, requests: int) -> Offer:
        every = self._firsts + self._fallbacks
        offers = [each.solver.offer(points, requests) for each in every]
        # For each point, which candidate gets it.
        takes = [self._takes(at, offers, points.shape) for at in range(len(every))]
        chosen = np.argmax(takes, axis=0)
        used = np.unique(chosen).tolist()
        found = side_by_side([offers[at] for at in used])
        operations, building, compiling = (
            np.choose(
                chosen, [np.broadcast_to(getattr(each, field), points.shape) for each in offers]
            )
            for field in ("operations", "building", "compiling_alone")
        )
        # Where a candidate's limit is the only reason that it is passed over, nothing is too large.
        limited = (
            offers[used[0]] if np.isinf(operations).any() or len(every) == 1 else offers[used[-1]]
        )
        declined = {name: _reason(error) for name, error in self._declined.items()}
        for at, (each, own) in enumerate(zip(every, offers, strict=True)):
            if at not in used:
                declined[each.method.name] = self._passed_over(each, own)
        # A solver that plans a part of the problem has better reasons for that part.
        if every[used[0]].method.needs and found.declined:
            declined = {name: why for name, why in declined.items() if name in APPROXIMATE}
        return found._replace(
            operations=operations,
            building=building,
            compiling_alone=compiling,
            too_large=limited.too_large
            if np.isinf(operations).any() or not self._fallbacks
            else "",
            declined=tuple((dict(found.declined) | declined).items()),
        )

    def solve(self, points: Points) -> Batch:
        every, offers = self._firsts + self._fallbacks, list[Offer]()
        left, batch = np.ones(points.shape, bool), None
        for at, each in enumerate(every):
            if not offers and (at or (self._firsts and self._fallbacks)):
                offers = [one.solver.offer(points, 1) for one in every]
            taken = left & self._takes(at, offers, points.shape) if offers else left
            if at == len(every) - 1 and batch is None:
                taken = left
            if not taken.any():
                continue
            if batch is None and taken.all() and (each.solver.shared or points.shape[0] == 1):
                batch = each.solver.solve(points)
                if not batch.is_given_up.any() or len(every) == 1:
                    return batch
                batch = completed(batch, self._problem, self.variables)
            else:
                batch = batch or Batch(points.shape)
                batch = self._merged(
                    batch, each.solver, points, taken, is_all=not (~taken & ~left).any()
                )
            left = (left & ~taken) | (taken & batch.is_given_up)
        assert batch is not None
        return batch

    def traced(self, points: Points) -> Batch:
        for each in self._firsts if not self._fallbacks else ():
            with contextlib.suppress(DeclinedError):
                return each.solver.traced(points)
        return super().traced(points)

    @property
    def variables(self) -> tuple[str, ...]:
        """Those of the problem's metrics, and those that say how far to trust them."""
        names = self._problem.metrics
        if any(APPROXIMATE[each].has_intervals for each in self.approximations):
            names += tuple(each for each in INTERVALS if each.rpartition("_")[0] in names)
        return (*names, ERROR_ESTIMATE, IS_APPROXIMATE)

    def _merged(
        self, batch: Batch, solver: Solver, points: Points, taken: np.ndarray, is_all: bool
    ) -> Batch:
        """`batch` with the answers of `solver` at the `taken` points."""
        batch.methods = set() if is_all else batch.methods
        # Whole requests keep their one recursion.
        if solver.shared >= self.shared > set() and (taken == taken[:, :1]).all():
            axis, where = 0, np.flatnonzero(taken[:, 0])
        else:
            axis, where = 1, np.flatnonzero(taken)
            batch, points = batch.reshaped((1, taken.size)), points.flattened()
        part = solver.solve(points.take(axis, where))
        batch.replace(axis, where, completed(part, self._problem, self.variables))
        return batch.reshaped(taken.shape)

    def _takes(self, at: int, offers: list[Offer], shape: tuple[int, int]) -> np.ndarray:
        """Where a candidate is worth trying. If none is, the first exact one says why."""
        fits = [np.broadcast_to(~np.isinf(each.operations), shape) for each in offers]
        found = fits[at] | ((at == 0) & ~np.any(fits, axis=0))
        if at < len(self._firsts) and self._fallbacks:
            is_costly = offers[at].alone > BUDGET
            found = found & ~(is_costly & np.any(fits[len(self._firsts) :], axis=0))
        return found

    def _candidates(self, methods: Iterable[Method], problem: Problem) -> list[Candidate]:
        found: list[Candidate] = []
        for method in methods:
            try:
                own = problem._replace(has_rival=True) if found else problem
                if method.caveat:
                    own = problem._replace(
                        method=method.name, may_approximate=problem.method == AUTO
                    )
                found.append(Candidate(method, method.solver(own)))
            except DeclinedError as error:
                self._declined[method.name] = error
        return found

    def _by_cost(self, candidates: list[Candidate]) -> list[Candidate]:
        """Those that answer more points first, and then the cheaper for the whole sweep."""

        def cost(each: Candidate) -> tuple[float, float]:
            offer = each.solver.offer(self._problem.outline.sample, 1)
            # The simulator compiles too, which no offer shows, since all studies share it.
            once = offer.setup + offer.compiling * (not each.method.caveat)
            answered = np.isfinite(offer.operations).mean()
            return -answered, once + self._problem.size * offer.lane_operations

        thorough = [each for each in candidates if not each.solver.is_last_resort] or candidates
        return sorted(thorough, key=cost) if len(thorough) > 1 else thorough

    def _approximations(self) -> list[Candidate]:
        """The cheapest that is good to the precision asked, and after it the rest."""
        problem = self._problem
        methods = [
            each for each in _APPROXIMATE if each.error < math.inf and _applies(problem, each)
        ]
        found = sorted(self._candidates(methods, problem), key=lambda each: each.method.error)
        precise = [each for each in found if each.method.error <= problem.sampling.precision]
        found = self._by_cost(precise) + [each for each in found if each not in precise]
        # A fixed point answers whatever it covers, which spares results a simulation's intervals.
        return found[:1] if found and isinstance(found[0].solver, MeanValueSolver) else found

    def _passed_over(self, candidate: Candidate, offer: Offer) -> str:
        if offer.is_too_large:
            return f"the model {offer.too_large.partition('; ')[0]}"
        if candidate in self._fallbacks:
            return "an exact answer is cheap" if self._firsts else "another is cheaper"
        is_costly = self._fallbacks and (offer.alone > BUDGET).all()
        return "it would take over a second a point" if is_costly else "another is cheaper"


def approximation_advice(problem: Problem, points: Points) -> str:
    """What to add to the message of a problem that could not be solved as it was asked."""
    if problem.method in APPROXIMATE or (problem.method == AUTO and problem.may_approximate):
        return ""
    names = []
    for method in _APPROXIMATE:
        with contextlib.suppress(DeclinedError):
            if not Planner(problem._replace(method=method.name)).offer(points, 1).is_too_large:
                names.append(method.name)
    if not names:
        return ""
    fix = "add --approximate, or approximate = true under [solver]"
    fix = fix if problem.method == AUTO else f'set method = "{names[0]}" under [solver]'
    return f". For an approximate answer, {fix}; the methods that would work are {', '.join(names)}"


def completed(batch: Batch, problem: Problem, names: Collection[str]) -> Batch:
    """With just these variables. One that its solver left out gets its neutral value."""
    found, network, is_exact = batch.metrics, problem.network, not caveat_of(batch.methods)
    slopes = batch.slopes
    if "utilization" in found and "useful_utilization" not in found:
        for each in (each for each in (found, slopes) if "utilization" in each):
            each["useful_utilization"] = each["utilization"]
    neutral = {IS_APPROXIMATE: float(not is_exact), ERROR_ESTIMATE: 0.0 if is_exact else np.nan}
    labels = {
        "job_class": network.classes,
        "passage": network.passages,
        "resource": network.pools,
        **problem.report,
    }
    batch.metrics = {}
    for name in names:
        values, metric, variable = (
            found.get(name),
            name.rpartition("_")[0],
            variable_in(name, bool(network.timeline)),
        )
        if values is None and name in INTERVALS and metric in found:
            values = found[metric] * (1.0 if is_exact else np.nan)
            slopes |= {name: slopes[metric]} if metric in slopes else {}
        if values is None:
            shape = (len(labels.get(each, network.stations)) for each in variable.dimensions)
            values = np.full((*shape, *batch.shape), neutral.get(name, variable.neutral))
        batch.metrics[name] = values
    return batch.keep(names)


def caveat_of(methods: Iterable[str]) -> str:
    """Why answers by these methods are not exact, if so."""
    caveats = (APPROXIMATE[each].caveat for each in sorted(methods) if each in APPROXIMATE)
    return "; ".join(dict.fromkeys(caveats))


def _allows(problem: Problem, method: Method) -> bool:
    if problem.method == AUTO:
        return not method.caveat and _applies(problem, method)
    return problem.method == method.name or (
        problem.method in method.named and _applies(problem, method)
    )


def _applies(problem: Problem, method: Method) -> bool:
    return not method.needs or not method.needs.isdisjoint(problem.keys)


def _reason(error: DeclinedError) -> str:
    reason = error.problem.partition("; ")[0]
    return reason if error.key in ("", "solver.method") else f"{reason} ({error.key})"
