"""What every solver offers."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from qsweep.model.network import Network, quantities_in
from qsweep.model.parameters import Parameters
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.values import Values

# The values along each dimension of the results that is made of numbers.
ReportAxes = Mapping[str, tuple[float, ...]]
_NONE: dict = {}


class Outline(NamedTuple):
    """What a solver may know of a sweep beforehand."""

    swept: tuple[str, ...] = ()
    texts: Mapping[str, Sequence[str]] = _NONE  # the values that each swept text parameter takes
    report: ReportAxes = _NONE
    size: int = 1
    rounding: float = 0.0  # of the parameters' values, where they come in a narrow type


class Sampling(NamedTuple):
    """The keys of `solver` that a simulation reads."""

    precision: float
    confidence: float
    events: int
    replications: int
    seed: int


class Problem(NamedTuple):
    network: Network
    parameters: Parameters
    swept: frozenset[str]
    metrics: tuple[str, ...]
    tolerance: float
    report: ReportAxes
    step: float | None
    size: int  # of the whole sweep
    sampling: Sampling
    may_approximate: bool
    rounding: float

    def sweeps(self, part: object) -> frozenset[str]:
        """The swept parameters that a part of the network reads."""
        names = {name for each in quantities_in(part) for name in each.expression.names}
        return self.parameters.sources(names, self.swept)

    def values_at(self, points: Points) -> Values:
        return Values(self.parameters, points, Batch(points.shape), self.rounding)


class Estimate(NamedTuple):
    """Rough costs, from which chunks are sized."""

    method: str
    reason: str
    lane_bytes: float  # inputs, held for a whole chunk
    lane_operations: float
    workspace_bytes: float  # held by each worker, whatever the size of the chunk
    # The size of the largest point, if some are past a limit, and whether all of them are.
    too_large: str = ""
    all_too_large: bool = False


def combined(each: Sequence[Estimate]) -> Estimate:
    """For several solvers that share a sweep."""
    return Estimate(
        method=", ".join(sorted({one.method for one in each})),
        reason="; ".join(dict.fromkeys(one.reason for one in each)),
        lane_bytes=max(one.lane_bytes for one in each),
        lane_operations=max(one.lane_operations for one in each),
        workspace_bytes=max(one.workspace_bytes for one in each),
        too_large=next((one.too_large for one in each if one.too_large), ""),
        all_too_large=all(one.all_too_large for one in each),
    )


class Solver(Protocol):
    # The swept parameters whose values one recursion answers together.
    shared: frozenset[str]
    truncates: bool

    def estimate(self, points: Points, requests: int) -> Estimate:
        """The costs at points like these, without compiling or allocating."""

    def solve(self, points: Points) -> Batch:
        """The metrics. One that is left out has its neutral value; failed points have any."""
