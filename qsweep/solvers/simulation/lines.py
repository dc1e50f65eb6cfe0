"""The order of service at one queue of each replication.

A ticket holds, from its highest bits down: whether the job's service is yet to begin or was broken
off by a failure, its priority, and its order of arrival.
"""

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.draws import Phases, exponential, folded, normal, through_phases
from qsweep.kernels.slots import NEVER, ROW_BITS, first, numbered, only, read, written
from qsweep.solvers.simulation.rates import Model
from qsweep.solvers.simulation.state import Slots, State

_ORDER_BITS, _PRIORITY_BITS = 36, 10
_MIDDLE = 1 << _ORDER_BITS - 1
_FRESH = 1 << ROW_BITS + _ORDER_BITS + _PRIORITY_BITS
MOST_PRIORITIES = 1 << _PRIORITY_BITS


def class_of(model: Model, slots: Slots, slot: Array) -> Array:
    return read(slots.job_class, slot) if model.blueprint.classes > 1 else jnp.zeros_like(slot)


def service_time(model: Model, queue: Array, job_class: Array, key: Array) -> Array:
    services, station = model.tables.services, read(model.tables.queues.station, queue)
    mean = read(services.mean, station * model.blueprint.classes + job_class)
    if not model.blueprint.has_shapes:
        return mean * exponential(key, 0)
    phases = Phases(*(read(each, station) for each in services.phases))
    spread = read(services.spread, station)
    lognormal = jnp.exp(spread * normal(key) - spread**2 / 2)
    return mean * jnp.where(spread < 0, through_phases(phases, key), lognormal)


def ticket(model: Model, queue: Array, job_class: Array, steps: Array, is_fresh: bool) -> Array:
    order = steps if is_fresh else -steps
    if "lcfs-pr" in model.blueprint.disciplines:
        order = jnp.where(read(model.is_one_of("lcfs-pr"), queue), -steps, order)
    order += _MIDDLE
    if any(each.startswith("priority") for each in model.blueprint.disciplines):
        pair = read(model.tables.queues.station, queue) * model.blueprint.classes + job_class
        order += read(model.tables.services.priority, pair) << _ORDER_BITS
    return (order << ROW_BITS) + _FRESH * is_fresh


def any_of(among: Array, key: Array) -> Array:
    """A slot, each with the same chance."""
    return first(_random_ranks(len(among), key), among)[0]


def last_in_line(model: Model, slots: Slots, queue: Array, key: Array) -> Array:
    """The slot that a transfer takes."""
    is_shared = read(model.is_one_of("ps"), queue)
    is_unordered = is_shared | read(model.is_one_of("random"), queue)
    ranks = jnp.where(is_unordered, _random_ranks(len(slots.queue), key), NEVER - slots.ticket)
    return first(ranks, (slots.queue == queue) & (slots.is_served == is_shared))[0]


def serve_next(model: Model, state: State, queue: Array, where: Array, key: Array) -> State:
    """Give a free server the first job that waits."""
    slots, ranks = state.slots, state.slots.ticket
    if "random" in model.blueprint.disciplines:
        is_drawn = read(model.is_one_of("random"), queue) & (ranks >= _FRESH)
        ranks = jnp.where(is_drawn, _FRESH + _random_ranks(len(ranks), key), ranks)
    slot, is_found = first(ranks, (slots.queue == queue) & ~slots.is_served)
    return _set_served(
        model, state, queue, slot, where & is_found & has_room(model, state, queue), True
    )


def preempt(model: Model, state: State, queue: Array, where: Array) -> State:
    """Pause the last job in service, if there are more of those than servers."""
    slots = state.slots
    slot, _ = first(NEVER - slots.ticket, (slots.queue == queue) & slots.is_served)
    is_over = read(model.by_queue(state.served) > model.room(state), queue)
    return _set_served(model, state, queue, slot, where & is_over, False)


def interrupt(model: Model, state: State, queue: Array, where: Array, key: Array) -> State:
    """Any job in service loses its server, and is the next to get one."""
    slots = state.slots
    slot = any_of((slots.queue == queue) & slots.is_served, key)
    own = ticket(model, queue, class_of(model, slots, slot), state.steps, is_fresh=False)
    state = state._replace(slots=slots._replace(ticket=written(slots.ticket, slot, own, where)))
    return _set_served(model, state, queue, slot, where, False)


def has_room(model: Model, state: State, queue: Array) -> Array:
    return read(model.by_queue(state.served), queue) < read(model.room(state), queue)


def _set_served(
    model: Model, state: State, queue: Array, slot: Array, where: Array, is_served: bool
) -> State:
    slots = state.slots
    cell = queue * model.blueprint.classes + class_of(model, slots, slot)
    slot, cell = lax.optimization_barrier((jnp.where(where, slot, -1), jnp.where(where, cell, -1)))
    return state._replace(
        slots=slots._replace(is_served=written(slots.is_served, slot, is_served)),
        served=state.served + only(len(state.served), cell) * (1.0 if is_served else -1.0),
    )


def _random_ranks(count: int, key: Array) -> Array:
    return (folded(key, numbered(count)) >> 2).astype(jnp.int64)
