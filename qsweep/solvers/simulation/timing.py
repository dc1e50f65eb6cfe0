"""Time the passages of the job that moves.

Every start move begins a passage, so a job may be in many. It carries their number and the start of
one drawn evenly from them, and that one's duration counts for all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.draws import folded, uniform
from qsweep.kernels.slots import read, written
from qsweep.model.network import SINK, MovePattern
from qsweep.solvers.simulation.rates import Model
from qsweep.solvers.simulation.state import (
    BINS,
    BINS_AN_OCTAVE,
    LOWEST_OCTAVE,
    Durations,
    State,
    UnderWay,
)
from qsweep.solvers.simulation.tables import NOWHERE, Tables

# A constant service time of 1 lasts until time 1, and not a rounding error longer.
_ROUNDING = 1e-7


class Step(NamedTuple):
    """Of one job, to a place that has taken it."""

    slot: Array
    places: list[Array]  # its origin, any dispatchers and where it lands; some may be `NOWHERE`
    job_class: Array
    is_move: Array
    is_visit: Array  # a move or a transfer


def with_passages(model: Model, state: State, step: Step, key: Array) -> State:
    passages, durations = [], []
    for index, timer in enumerate(model.blueprint.timers):
        tables, own_key = state.slots.passages[index], folded(key, index)
        stages = [UnderWay(*(read(table, step.slot) for table in each)) for each in tables]
        ended = stages[-1].count * _matches(timer.end, step)
        duration = state.now - stages[-1].start
        durations.append(_recorded(state.totals.durations[index], model.tables, duration, ended))
        stages[-1] = stages[-1]._replace(count=stages[-1].count - ended)

        begun = UnderWay(1.0 * _matches(timer.start, step), state.now)
        stages[0] = _merged(stages[0], begun, uniform(own_key, 0))
        for at, place in enumerate(step.places[1:], 1):
            for stage, stop in reversed(list(enumerate(timer.via))):
                count, start = stages[stage]
                moving = UnderWay(count * (step.is_visit & jnp.isin(place, jnp.array(stop))), start)
                stages[stage] = UnderWay(count - moving.count, start)
                chance = uniform(folded(own_key, at), stage)
                stages[stage + 1] = _merged(stages[stage + 1], moving, chance)
        is_clear = sum(each.count for each in stages) == 0
        model.require(~step.is_move | (step.places[-1] != SINK) | is_clear, timer)
        slot, own = lax.optimization_barrier(
            (jnp.where(step.is_visit, step.slot, -1), tuple(stages))
        )
        passages.append(jax.tree.map(lambda old, new: written(old, slot, new), tables, own))  # noqa: B023
    return state._replace(
        slots=state.slots._replace(passages=tuple(passages)),
        totals=state.totals._replace(durations=tuple(durations)),
    )


def _merged(old: UnderWay, new: UnderWay, chance: Array) -> UnderWay:
    count = old.count + new.count
    return UnderWay(count, jnp.where(chance * count < new.count, new.start, old.start))


def _matches(pattern: MovePattern, step: Step) -> Array:
    def is_at(place: Array, wanted: int | None) -> Array:
        return place != NOWHERE if wanted is None else place == wanted

    has_left = found = jnp.zeros_like(step.is_move)
    for place in step.places:
        found |= has_left & is_at(place, pattern.target)
        has_left |= is_at(place, pattern.origin)
    return found & step.is_move & (pattern.job_class is None or step.job_class == pattern.job_class)


def _recorded(so_far: Durations, tables: Tables, duration: Array, weight: Array) -> Durations:
    duration, weight = lax.optimization_barrier((jnp.where(weight > 0, duration, 0.0), weight))
    scaled = duration / tables.time_unit
    octave = jnp.log2(jnp.maximum(scaled, 2.0**LOWEST_OCTAVE)) - LOWEST_OCTAVE
    row = jnp.minimum((octave * BINS_AN_OCTAVE).astype(int), BINS - 1)
    powers = jnp.stack([scaled ** (order + 1) for order in range(len(tables.moments))])
    return Durations(
        so_far.count + weight,
        so_far.bins.at[row, jnp.arange(len(row))].add(
            weight, unique_indices=True, mode="promise_in_bounds"
        ),
        so_far.longer + weight * (duration > tables.times * (1 + _ROUNDING)),
        so_far.powers + weight * powers,
        so_far.transform + weight * jnp.exp(-tables.laplace * duration),
    )
