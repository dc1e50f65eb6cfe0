"""What every solver offers."""

from typing import NamedTuple, Protocol

from qsweep.model.network import Network
from qsweep.model.parameters import Parameters
from qsweep.solvers.batch import Batch, Points


class Problem(NamedTuple):
    network: Network
    parameters: Parameters
    swept: frozenset[str]
    metrics: tuple[str, ...]
    tolerance: float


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


class Solver(Protocol):
    # The swept parameters whose values one recursion answers together.
    shared: frozenset[str]
    truncates: bool

    def estimate(self, points: Points, requests: int) -> Estimate:
        """The costs at points like these, without compiling or allocating."""

    def solve(self, points: Points) -> Batch:
        """The metrics. One that is left out has its neutral value; failed points have any."""
