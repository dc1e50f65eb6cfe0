"""What a solver is given, and what it offers."""

import abc
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from qsweep.model import keys
from qsweep.model.errors import DeclinedError, Obstacle
from qsweep.model.network import Network, quantities_in
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Domain, Quantity
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.compiled import LIGHT_OPERATIONS, Effort
from qsweep.runtime.stages import Model, Stage, run_stage
from qsweep.runtime.values import Values, sum_of

# The values along each dimension of the results that is made of numbers.
ReportAxes = Mapping[str, tuple[float, ...]]
_NONE: dict = {}
# A sweep gets a program of its own from this many points, and this many numbers double its cost.
MANY_POINTS, _QUANTITIES = 1000, 100


# What one simulated event costs.
EVENT_OPERATIONS = 60


class Outline(NamedTuple):
    """What a solver may know of a sweep beforehand."""

    swept: tuple[str, ...] = ()
    texts: Mapping[str, Sequence[str]] = _NONE  # the values that each swept text parameter takes
    report: ReportAxes = _NONE
    size: int = 1
    sample: Points = Points({}, (1, 1))  # a few of its points, to choose methods by
    differentiates: bool = False
    rounding: float = 0.0  # of the parameters' values, where they come in a narrow type


class Sampling(NamedTuple):
    """The keys of `solver` that a simulation reads."""

    precision: float
    confidence: float
    events: int
    replications: int
    seed: int
    start: str


class Submodel(NamedTuple):
    """The closed network that a station stands for."""

    problem: "Problem"
    populations: dict[str, str]  # for each class, the parameter that holds its jobs
    reads_population: bool
    limit: Quantity | None
    overhead: Quantity | None


class Problem(NamedTuple):
    """A resolved study at one combination of its text parameters."""

    network: Network
    parameters: Parameters
    swept: frozenset[str]
    metrics: tuple[str, ...]
    method: str
    tolerance: float
    outline: Outline
    step: float | None
    sampling: Sampling
    submodels: Mapping[str, Submodel]
    # The planner, for a solver that needs another problem solved.
    plan: Callable[["Problem"], "Solver"]
    may_approximate: bool = False
    # The operations after which an exact solver should give a point up.
    budget: float = math.inf
    # Whether another method can answer it, so that an offer need not settle its own doubts.
    has_rival: bool = False

    @property
    def report(self) -> ReportAxes:
        return self.outline.report

    @property
    def size(self) -> int:
        """Of the whole sweep."""
        return self.outline.size

    @property
    def keys(self) -> dict[str, str]:
        """All that a solver has to understand, each with the place where the study has it."""
        is_timed = keys.PASSAGE_TIMES.intersection(self.metrics)
        found = {
            key: at
            for key, at in self.network.keys.items()
            if is_timed or not key.startswith("passages.")
        }
        found |= dict.fromkeys(self.metrics, "report.metrics")
        return found | dict.fromkeys(
            keys.DERIVATIVES if self.outline.differentiates else (), "solver.method"
        )

    def sweeps(self, part: object) -> frozenset[str]:
        """The swept parameters that a part of the network reads."""
        names = {name for each in quantities_in(part) for name in each.expression.names}
        return self.parameters.sources(names, self.swept)

    def values_at(self, points: Points) -> Values:
        return Values(self.parameters, points, Batch(points.shape), self.outline.rounding)

    def epochs(self, points: Points) -> list[Values]:
        """The values in each epoch of the timeline. They share one batch."""
        timeline, own = self.network.timeline, self.values_at(points)
        assert timeline is not None
        found = []
        for at in range(len(timeline.starts)):
            changed = {
                name: own(new)[None] for name, each in timeline.changes.items() if (new := each[at])
            }
            found.append(
                Values(
                    self.parameters, points.with_values(changed), own.batch, self.outline.rounding
                )
            )
        return found

    @property
    def counts(self) -> list[Quantity]:
        """The whole numbers of the network."""
        every = quantities_in(self.network)
        return [each for each in every if each.domain in (Domain.WHOLE, Domain.COUNT)]

    def is_large(self, operations: float, compiling: float) -> bool:
        """Whether the sweep, at that many operations a point, is worth a program of its own."""
        if self.size < MANY_POINTS:
            return False
        quantities = sum(bool(each.expression.names) for each in quantities_in(self.network))
        return bool(self.size * operations >= compiling * (1 + quantities / _QUANTITIES) ** 2)

    def effort(self, points: Points, operations: float) -> Effort:
        """For compiling what takes that many operations a point."""
        if not points.tangents:
            return Effort.light_if(operations * self.size < LIGHT_OPERATIONS)
        lanes = max(self.size, points.shape[1], points.room[1])
        return Effort.of_slopes(operations * lanes * (1 + points.directions))

    def run(self, stage: Stage, values: Values) -> Batch:
        """The batch of `values`, with the stage's metrics and their slopes."""

        def model() -> Model:
            asked = self.metrics, self.method, self.tolerance, self.step, self.report
            return Model(
                self.parameters, self.counts, (self.network.digest, asked), self.outline.rounding
            )

        return run_stage(stage, values, model)

    def require_known(self, points: Points, shapes: object = ()) -> None:
        """Declines points that trace a whole number, or anything in `shapes`."""
        if (
            self._replace(swept=frozenset(points.values)).sweeps((self.counts, shapes))
            & points.traced
        ):
            raise DeclinedError("a traced number decides the shape of its program")


class Offer(NamedTuple):
    """What solving some points would cost. An *operation* is about a nanosecond of one core.

    Costs come from sizes and never from a clock, so a study is planned alike on every machine.
    """

    method: str
    reason: str
    # For each point, or one for all. It is infinite past a limit, and NaN at a point that is bad.
    operations: np.ndarray
    # What has to be built before a point is solved, and then serves others too. Shaped likewise.
    building: np.ndarray = np.zeros(1)
    compiling: float = 0.0  # operations, if the programs are not in the cache
    compiling_alone: np.ndarray = np.zeros(1)  # the same for each point by itself, where it is much
    lane_bytes: float = 0.0  # inputs, held for a whole chunk
    workspace_bytes: float = 0.0  # held by each worker, whatever the size of the chunk
    fewest_lanes: int = 0  # that a chunk needs to be efficient
    too_large: str = ""  # the size of the largest point, if some are or may be past a limit
    declined: tuple[tuple[str, str], ...] = ()  # the other methods, each with why it was not chosen

    @property
    def is_too_large(self) -> bool:
        """Whether some points are, and no other has an answer."""
        return bool(np.isinf(self.operations).any() and not np.isfinite(self.operations).any())

    @property
    def lane_operations(self) -> float:
        """The mean over the points that fit."""
        fitting = self.operations[np.isfinite(self.operations)]
        return max(float(fitting.mean()), 1.0) if fitting.size else 1.0

    @property
    def alone(self) -> np.ndarray:
        """What a point costs whatever its neighbours are. A program typically serves ten."""
        return self.operations + self.building + self.compiling_alone / 10

    @property
    def setup(self) -> float:
        """A sweep builds once for each size that its points need."""
        return float(np.unique(self.building[np.isfinite(self.building)]).sum())


def costs_at(
    values: Values, operations: np.ndarray | float, too_large: np.ndarray | bool
) -> np.ndarray:
    """An offer's `operations`."""
    return np.where(values.batch.failed, np.nan, np.where(too_large, np.inf, operations))


def together(offers: Sequence[Offer]) -> Offer:
    """For solvers that each do a part of every point."""
    return side_by_side(offers)._replace(
        operations=sum_of(each.operations for each in offers),
        building=sum_of(each.building for each in offers),
        compiling_alone=sum_of(each.compiling_alone for each in offers),
    )


def side_by_side(offers: Sequence[Offer]) -> Offer:
    """For solvers that each take some of the points."""
    return Offer(
        method=", ".join(sorted({name for each in offers for name in each.method.split(", ")})),
        reason="; ".join(dict.fromkeys(each.reason for each in offers)),
        operations=np.concatenate([each.operations.ravel() for each in offers]),
        building=np.concatenate([each.building.ravel() for each in offers]),
        compiling=sum(
            {
                each.method: each.compiling
                for each in sorted(offers, key=lambda one: one.compiling)
            }.values()
        ),
        lane_bytes=max(each.lane_bytes for each in offers),
        workspace_bytes=max(each.workspace_bytes for each in offers),
        fewest_lanes=max(each.fewest_lanes for each in offers),
        too_large=next((each.too_large for each in offers if each.too_large), ""),
        declined=tuple(dict.fromkeys(line for each in offers for line in each.declined)),
    )


class Solver(abc.ABC):
    """Making one builds nothing large. It raises `DeclinedError` for a problem it cannot solve."""

    understands: ClassVar[frozenset[str]]
    subject: ClassVar[str] = "it"  # in the message with which it declines a key
    # For keys that it does not understand, what to do instead.
    advice: ClassVar[Mapping[str, str]] = _NONE

    # The swept parameters whose values one recursion answers together.
    shared: frozenset[str] = frozenset()
    truncates = False  # whether it gives an error estimate
    # Whether it would leave out points that any other solver could answer.
    is_last_resort = False
    # Of a solver that uses others: the approximate methods among them, whether an exact one is
    # too, and why its answers are not exact whatever they are.
    approximations: frozenset[str] = frozenset()
    may_be_exact = True
    caveat = ""

    def __init__(self, problem: Problem) -> None:
        subject = self.subject if problem.method == "auto" else f'the method "{problem.method}"'
        if obstacle := unknown_key(
            problem, self.understands, f"{subject} does not cover {{}}", self.advice
        ):
            raise obstacle.error()
        self._problem = problem
        self._network = problem.network

    @abc.abstractmethod
    def offer(self, points: Points, requests: int) -> Offer:
        """The costs at points like these, each with that many values of the shared parameters."""

    @abc.abstractmethod
    def solve(self, points: Points) -> Batch:
        """The metrics. One that is left out has its neutral value; failed points have any."""

    def traced(self, points: Points) -> Batch:
        """`solve` for values that JAX traces. It declines if the host has to see them."""
        raise DeclinedError("the host picks its shapes from the numbers")


def unknown_key(
    problem: Problem, understood: Collection[str], reason: str, advice: Mapping[str, str] = _NONE
) -> Obstacle | None:
    for key, place in problem.keys.items():
        if key not in understood:
            return Obstacle(place, reason.format(keys.described(key)), advice.get(key, ""))
    return None
