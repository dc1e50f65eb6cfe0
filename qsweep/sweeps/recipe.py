"""All that a worker needs to make the solver of a plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

from qsweep.model.metrics import Metric
from qsweep.model.schema import Study
from qsweep.runtime.batch import Batch, Points
from qsweep.solvers.interface import Offer, Outline
from qsweep.sweeps.report_axes import outline_of
from qsweep.sweeps.sensitivities import reporting_solver
from qsweep.sweeps.space import Space


class PlanSolver(Protocol):
    """A solver of whole results: every variable, with NaN wherever a point has no answer."""

    shared: frozenset[str]
    variables: dict[str, Metric]
    labels: dict[str, Sequence[str | float]]
    approximation: str
    delay_stations: set[str]

    def offer(self, points: Points, requests: int) -> Offer: ...

    def solve(self, points: Points) -> Batch: ...


@dataclass(frozen=True)
class Recipe:
    study: Study
    outline: Outline
    optimizes: ClassVar[bool] = False

    @classmethod
    def of(cls, study: Study, space: Space) -> Self:
        return cls(study, outline_of(study, space))

    def solver(self) -> PlanSolver:
        return reporting_solver(self.study, self.outline)
