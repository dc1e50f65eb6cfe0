"""Many transitions at once, part of the way from one state to the next."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from qsweep.model.network import Route
from qsweep.solvers.markov.tables import Outcomes

# What a transition counts as: its name, and the station and the class that it has.
Tally = tuple[str, int, int]


@dataclass(frozen=True)
class Paths:
    """Each array has an entry for each path. The rate is the weight times the factors."""

    origin: np.ndarray
    state: np.ndarray  # [path, column]
    weight: np.ndarray
    factors: tuple[np.ndarray, ...] = ()
    tallies: tuple[Tally, ...] = ()
    # Further arrays that a rule needs later on.
    notes: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    # Where the job that moves has been sent so far.
    route: Route = ()

    def __len__(self) -> int:
        return len(self.origin)

    def __getitem__(self, chosen: np.ndarray) -> "Paths":
        """A copy, which the caller may change."""
        return Paths(
            self.origin[chosen],
            self.state[chosen],
            self.weight[chosen],
            tuple(factor[chosen] for factor in self.factors),
            self.tallies,
            {name: note[chosen] for name, note in self.notes.items()},
            self.route,
        )

    def times(self, factor: np.ndarray | int) -> "Paths":
        numbers = np.broadcast_to(np.asarray(factor, np.int32), len(self))
        return dataclasses.replace(self, factors=(*self.factors, numbers))

    def weighted(self, weight: np.ndarray | float) -> "Paths":
        return dataclasses.replace(self, weight=self.weight * weight)

    def counting(self, *tallies: Tally) -> "Paths":
        return dataclasses.replace(self, tallies=self.tallies + tallies)

    def noting(self, **notes: np.ndarray) -> "Paths":
        return dataclasses.replace(self, notes=self.notes | notes)

    def passing(self, place: int) -> "Paths":
        return dataclasses.replace(self, route=(*self.route, place))

    def read(self, columns: np.ndarray) -> np.ndarray:
        return self.state[np.arange(len(self)), columns]

    def after(self, outcomes: Outcomes, columns: np.ndarray) -> "Paths":
        """A path for each outcome of the station in `columns`."""
        paths = self[outcomes.source]
        paths.state[np.arange(len(paths)), columns[outcomes.source]] = outcomes.state
        return paths.weighted(outcomes.weight).times(outcomes.factor)
