"""Run replications for a number of events, and give more slots to those that fill theirs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.draws import exponential, folded
from qsweep.kernels.slots import least, numbered
from qsweep.runtime import compiled
from qsweep.runtime.devices import tile_for
from qsweep.solvers.simulation.blueprint import Blueprint
from qsweep.solvers.simulation.events import next_event
from qsweep.solvers.simulation.moves import happen
from qsweep.solvers.simulation.rates import Model
from qsweep.solvers.simulation.state import FREE, State, Totals, empty_slots, empty_state, no_totals
from qsweep.solvers.simulation.tables import Tables

MOST_SLOTS = 2**15
# Each number of slots and each width of a tile compiles, so there are few.
_GROWTH, _MARGIN = 4, 1.6
_NARROW, _WIDE, _WIDE_SLOTS = 16, 128, 256
_STEPS_AT_A_TIME = 2048


def advance(blueprint: Blueprint, tables: Tables, state: State, goal: Array) -> State:
    """Until each lane has made `goal` steps, has met a fault, or has no free slot."""
    slots = len(state.slots.queue)
    first = exponential(folded(state.key, -2), numbered(blueprint.clocks))
    state = state._replace(hazards=jnp.where(state.steps == 0, first, state.hazards))

    def with_outlook(state: State) -> tuple[State, Array, Array]:
        free = least(jnp.where(state.slots.queue == FREE, numbered(slots), slots))
        return state, free, (state.steps < goal) & (state.fault == 0) & (free < slots)

    def step(carried: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        (state, free, is_running), model = carried, Model(blueprint, tables)
        state = happen(model, *next_event(model, state, is_running), free)
        return with_outlook(state._replace(fault=jnp.where(is_running, model.fault, state.fault)))

    return lax.while_loop(lambda carried: carried[2].any(), step, with_outlook(state))[0]


class Replications:
    """A lane for each replication of each point. No lane depends on the others, or on its slots."""

    def __init__(
        self, blueprint: Blueprint, tables: Tables, keys: np.ndarray, points: int, slots: int
    ) -> None:
        """`keys` is [replication]. A lane has at least `slots`, and more while it needs them."""
        self._blueprint, self._tables = blueprint, tables
        self._point = np.arange(points).repeat(len(keys))
        self._sizes = np.unique(np.minimum(slots * _GROWTH ** np.arange(8), MOST_SLOTS))
        self._may_grow = bool(np.any(tables.arrival_rates) or blueprint.throttled)
        self.state = empty_state(blueprint, tables, np.tile(keys, points), slots)

    def run(self, points: np.ndarray, goal: int) -> Totals:
        """The totals of this round, in every lane. Those that stay short of `goal` cannot go on."""
        self.state = self.state._replace(
            totals=no_totals(self._blueprint, self._tables, len(self._point))
        )
        lanes = np.flatnonzero(np.isin(self._point, points))
        while lanes.size:
            is_used = self.state.slots.queue[:, lanes] != FREE
            top = (is_used * np.arange(len(is_used))[:, None]).max(axis=0) * self._may_grow
            sizes = self._sizes[np.searchsorted(self._sizes[:-1], _MARGIN * top)]
            self._make_room(sizes.max())
            order = np.argsort(-sizes, kind="stable")
            while order.size:
                slots = int(sizes[order[0]])
                is_wide = slots <= _WIDE_SLOTS and 2 * (sizes[order] == slots).sum() > _WIDE
                tile = tile_for(_WIDE if is_wide else _NARROW, len(order), 100 * slots)
                self._advance(lanes[order[:tile]], tile, slots, goal)
                order = order[tile:]
            is_stopped = ((self.state.slots.queue != FREE).sum(axis=0) == MOST_SLOTS) | (
                self.state.fault > 0
            )
            is_open = ~np.isin(self._point[lanes], self._point[is_stopped])
            lanes = lanes[is_open & (self.state.steps[lanes] < goal)]
        return self.state.totals

    def _advance(self, lanes: np.ndarray, tile: int, slots: int, goal: int) -> None:
        padded = np.pad(lanes, (0, tile - len(lanes)), "edge")
        within = self.state._replace(
            slots=jax.tree.map(lambda each: each[:slots], self.state.slots)
        )

        def of_points(table: np.ndarray) -> np.ndarray:
            return table if table.shape[-1] == 1 else table.take(self._point[padded], -1)

        def keep(whole: np.ndarray, part: Any) -> None:
            whole[..., lanes] = part[..., : len(lanes)]

        given = (
            jax.tree.map(of_points, self._tables),
            jax.tree.map(lambda a: a.take(padded, -1), within),
        )
        goals = np.minimum(self.state.steps[padded] + _STEPS_AT_A_TIME, goal)
        jax.tree.map(keep, within, compiled.run(advance, self._blueprint, *given, goals))

    def _make_room(self, slots: int) -> None:
        if (more := slots - len(self.state.slots.queue)) > 0:
            empty = empty_slots(self._blueprint, more, len(self._point))
            grown = jax.tree.map(lambda *parts: np.concatenate(parts), self.state.slots, empty)
            self.state = self.state._replace(slots=grown)
