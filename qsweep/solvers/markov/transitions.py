"""Many transitions at once, part of the way from one state to the next."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from qsweep.model.network import Route
from qsweep.solvers.markov.station_states import Outcomes

# What a transition counts as: its name, and the station and the class that it has.
Tally = tuple[str, int, int]


@dataclass(frozen=True)
class Transitions:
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

    def __getitem__(self, chosen: np.ndarray) -> "Transitions":
        """A copy, which the caller may change."""
        return Transitions(
            self.origin[chosen],
            self.state[chosen],
            self.weight[chosen],
            tuple(factor[chosen] for factor in self.factors),
            self.tallies,
            {name: note[chosen] for name, note in self.notes.items()},
            self.route,
        )

    def times(self, factor: np.ndarray | int) -> "Transitions":
        numbers = np.broadcast_to(np.asarray(factor, np.int32), len(self))
        return dataclasses.replace(self, factors=(*self.factors, numbers))

    def weighted(self, weight: np.ndarray | float) -> "Transitions":
        return dataclasses.replace(self, weight=self.weight * weight)

    def counting(self, *tallies: Tally) -> "Transitions":
        return dataclasses.replace(self, tallies=self.tallies + tallies)

    def noting(self, **notes: np.ndarray) -> "Transitions":
        return dataclasses.replace(self, notes=self.notes | notes)

    def passing(self, place: int) -> "Transitions":
        return dataclasses.replace(self, route=(*self.route, place))

    def read(self, columns: np.ndarray) -> np.ndarray:
        return self.state[np.arange(len(self)), columns]

    def after(self, outcomes: Outcomes, columns: np.ndarray) -> "Transitions":
        """A path for each outcome of the station in `columns`."""
        transitions = self[outcomes.source]
        transitions.state[np.arange(len(transitions)), columns[outcomes.source]] = outcomes.state
        return transitions.weighted(outcomes.weight).times(outcomes.factor)
