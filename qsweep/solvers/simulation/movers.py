"""Which job or task an event sets in motion, and where it gets to."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.draws import folded
from qsweep.kernels.slots import read
from qsweep.model.network import SOURCE
from qsweep.solvers.simulation import lines
from qsweep.solvers.simulation.events import Draw, Event
from qsweep.solvers.simulation.rates import Model, chain_jobs
from qsweep.solvers.simulation.routing import Route, is_admitted, route_from
from qsweep.solvers.simulation.state import State


class Mover(NamedTuple):
    """The job or task that an event sets in motion."""

    slot: Array
    queue: Array  # that it leaves, or -1
    job_class: Array
    # The kind of event.
    is_served: Array
    is_new: Array  # from outside, or a closed job that is placed
    is_sent: Array  # a new task
    is_transferred: Array
    # For a task that is done, its job's slot, and whether it is the last; else -1 and false.
    parent: Array
    joins: Array
    origin: Array  # the place of its routing row
    row: Array


def mover_of(model: Model, state: State, event: Event, free: Array) -> Mover:
    blueprint, slots, clock = model.blueprint, state.slots, event.clock
    is_served, is_new = event.slot >= 0, (clock >= 0) & (clock < blueprint.classes)
    slot, no = jnp.where(is_served, event.slot, free), jnp.zeros_like(is_served)
    is_transferred = is_sent = joins = no
    if blueprint.transfers:
        is_transferred = (clock >= blueprint.first_transfer) & (clock < blueprint.first_failure)
        longer = read(np.array(blueprint.transfers)[:, :1], clock - blueprint.first_transfer)
        taken = lines.last_in_line(model, slots, longer, folded(event.key, Draw.VICTIM))
        slot = jnp.where(is_transferred, taken, slot)
    queue = jnp.where(is_served | is_transferred, read(slots.queue, slot), -1)
    job_class = jnp.where(is_new, clock, lines.class_of(model, slots, slot))
    origin = jnp.where(is_new, SOURCE, read(model.tables.queues.station, queue))
    parent = jnp.full_like(slot, -1)
    if blueprint.has_forks:
        is_sent = clock == blueprint.classes
        job_class = jnp.where(is_sent, lines.class_of(model, slots, state.forking[0]), job_class)
        parent = jnp.where(is_served, read(slots.parent, slot), -1)
        joins = (parent >= 0) & (read(slots.tasks, parent) == 1)
        origin = jnp.where(joins, read(slots.fork, parent), origin)
    row = jnp.where(is_new, blueprint.places, origin) * blueprint.classes + job_class
    if blueprint.has_forks:
        row = jnp.where(is_sent, state.forking[1], row)
    kinds = is_served, is_new, is_sent, is_transferred
    return lax.optimization_barrier(
        Mover(slot, queue, job_class, *kinds, parent, joins, origin, row)
    )


def outcome_of(
    model: Model, state: State, mover: Mover, held: Array, event: Event
) -> tuple[Route, Array]:
    """The route, and whether the mover gets to its end. A task may be done without one."""
    blueprint, tables = model.blueprint, model.tables
    is_done = (mover.parent >= 0) & ~mover.joins
    goes = (mover.is_served & ~is_done) | mover.is_new | mover.is_sent
    if blueprint.throttled:
        goes &= ~(mover.is_new & read(chain_jobs(model, state) >= tables.limits, mover.job_class))
    key = folded(event.key, Draw.ROUTE)
    route = route_from(model, mover.row, mover.job_class, held, state.turns, key, goes)
    if blueprint.transfers:
        shorter = read(np.array(blueprint.transfers)[:, 1:], event.clock - blueprint.first_transfer)
        own = read(tables.queues.station, shorter), shorter, mover.job_class
        changed = {
            name: jnp.where(mover.is_transferred, each, getattr(route, name))
            for name, each in zip(("place", "queue", "job_class"), own, strict=True)
        }
        route = route._replace(**changed)  # type: ignore[arg-type]
    is_taken = goes | mover.is_transferred
    if blueprint.has_admissions:
        at_station = is_station(model, route.place)
        asks = at_station & ~is_placed(model, mover)
        is_taken &= ~at_station | is_admitted(
            model, route, held, folded(event.key, Draw.ADMISSION), asks
        )
    return route, lax.optimization_barrier(is_taken | is_done)


def is_placed(model: Model, mover: Mover) -> Array:
    return mover.is_new & (read(model.tables.populations, mover.job_class) > 0)


def is_station(model: Model, place: Array) -> Array:
    return (place >= 0) & (place < len(model.blueprint.queues))
