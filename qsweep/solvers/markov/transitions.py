"""Many transitions at once, part of the way from one state to the next."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.network import Move, Route
from qsweep.solvers.markov.factors import ONE
from qsweep.solvers.markov.rows import unique_rows
from qsweep.solvers.markov.station_states import Outcomes
from qsweep.solvers.markov.tallies import Tally


class Way(NamedTuple):
    """What there is to know of the job that moves, besides its route."""

    move: Move | None = None  # unless it has been made already
    done: int = 0  # the places of the route that it had passed before it waited for a pool
    held: frozenset[int] = frozenset()  # pools
    wanted: frozenset[int] = frozenset()  # those that it will hold if it gets this far
    # Whether its station's admission is yet to count.
    is_tested: bool = True
    # If it is refused: by which station, and what becomes of it.
    refuser: int = 0
    rule: str = "repeat"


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
    way: Way = dataclasses.field(default_factory=Way)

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
            self.way,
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

    def going(self, **changes: Any) -> "Transitions":
        return dataclasses.replace(self, way=self.way._replace(**changes))

    def setting_out(self, pools: Iterable[int], route: Route = (), **way: Any) -> "Transitions":
        """With another job as the one that moves."""
        held = frozenset(pools)
        return dataclasses.replace(self, route=route, way=Way(held=held, wanted=held, **way))

    def with_column(self, column: int, values: np.ndarray | int) -> "Transitions":
        state = self.state.copy()
        state[:, column] = values
        return dataclasses.replace(self, state=state)

    def by_value(self, values: np.ndarray) -> Iterator[tuple["Transitions", int]]:
        return ((self[values == each], each) for each in np.unique(values).tolist())

    def read(self, columns: np.ndarray) -> np.ndarray:
        return self.state[np.arange(len(self)), columns]

    def after(self, outcomes: Outcomes, columns: np.ndarray) -> "Transitions":
        """A path for each outcome of the station in `columns`."""
        transitions = self[outcomes.source]
        transitions.state[np.arange(len(transitions)), columns[outcomes.source]] = outcomes.state
        return transitions.weighted(outcomes.weight).times(outcomes.factor)


def combined(found: Iterable[Transitions]) -> list[Transitions]:
    """Without their notes, and with paths as one that differ only in the order of what happened."""
    alike = defaultdict(list)
    for each in filter(len, found):
        alike[tuple(sorted(each.tallies))].append(each)
    return [_as_one(parts, tallies) for tallies, parts in alike.items()]


def _as_one(parts: list[Transitions], tallies: tuple[Tally, ...]) -> Transitions:
    width, columns = max(len(each.factors) for each in parts) + 1, parts[0].state.shape[1]

    def rows(part: Transitions) -> np.ndarray:
        padding = np.full((len(part), width - len(part.factors)), ONE)
        factors = np.sort(np.column_stack([padding, *part.factors]))
        return np.column_stack([part.origin, part.state, factors]).astype(np.int32)

    distinct, position = unique_rows(np.concatenate(list(map(rows, parts))))
    weight = np.bincount(position, np.concatenate([each.weight for each in parts]))
    factors = tuple(each for each in distinct[:, 1 + columns :].T if each.any())
    return Transitions(distinct[:, 0], distinct[:, 1 : 1 + columns], weight, factors, tallies)
