"""What one event does. It moves at most one job or task, by the Markov engine's rules.

Every lane goes through every step, and masks say where a step applies.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.draws import folded, uniform
from qsweep.kernels.slots import added, only, read, written
from qsweep.solvers.simulation import lines
from qsweep.solvers.simulation.events import Draw, Event
from qsweep.solvers.simulation.movers import Mover, is_station, mover_of, outcome_of
from qsweep.solvers.simulation.rates import Model
from qsweep.solvers.simulation.routing import Route
from qsweep.solvers.simulation.state import FORKED, FREE, State
from qsweep.solvers.simulation.tables import NOWHERE
from qsweep.solvers.simulation.tallies import tallied, timed


def happen(model: Model, state: State, event: Event, free: Array) -> State:
    """`free` is an empty slot."""
    if model.blueprint.has_failures:
        state, mended = _failed_or_mended(model, state, event)
    mover = mover_of(model, state, event, free)
    classes = model.blueprint.classes
    cell = jnp.where(mover.queue >= 0, mover.queue * classes + mover.job_class, -1)
    without = state.held - only(len(state.held), cell)
    route, is_taken = outcome_of(model, state, mover, without, event)
    state = tallied(model, state, mover, route, is_taken)
    if model.blueprint.timers:
        state = timed(model, state, mover, route, is_taken, event)

    is_repeated = mover.is_served & ~is_taken
    leaves = (mover.queue >= 0) & (is_taken | is_repeated)
    was_served = leaves & read(state.slots.is_served, mover.slot)
    # A job that is rejected rejoins its own queue.
    lands = is_taken & is_station(model, route.place)
    queue = jnp.where(is_repeated, mover.queue, route.queue)
    job_class = jnp.where(is_repeated, mover.job_class, route.job_class)
    slot = jnp.where(mover.joins & is_taken, mover.parent, mover.slot)
    slot, queue, job_class, work, ticket, left, entered, stopped = lax.optimization_barrier(
        (
            jnp.where(is_taken | is_repeated, slot, -1),
            jnp.where(lands | is_repeated, queue, jnp.where(route.place >= 0, FORKED, FREE)),
            job_class,
            lines.service_time(model, queue, job_class, folded(event.key, Draw.SERVICE)),
            lines.ticket(model, queue, job_class, state.steps, is_fresh=True),
            jnp.where(leaves, cell, -1),
            jnp.where(lands | is_repeated, queue * classes + job_class, -1),
            jnp.where(was_served, cell, -1),
        )
    )

    # The next job gets the server before the mover lands, but after it has been turned back.
    state = state._replace(served=state.served - only(len(without), stopped))
    slots = state.slots
    if model.blueprint.has_admissions:
        waiting = slots._replace(
            is_served=written(slots.is_served, slot, False, is_repeated),
            ticket=written(slots.ticket, slot, ticket, is_repeated),
        )
        state = state._replace(slots=waiting)
    freed = jnp.where(was_served, mover.queue, NOWHERE)
    if model.blueprint.has_failures:
        freed = jnp.maximum(freed, mended)
    state = lines.serve_next(model, state, freed, freed >= 0, folded(event.key, Draw.NEXT))

    starts = lines.has_room(model, state, queue)
    if model.blueprint.preempts:
        starts |= read(model.is_one_of("lcfs-pr", "priority-preemptive"), queue)
    starts, moved = lax.optimization_barrier((starts & lands, jnp.where(is_taken, slot, -1)))
    slots = state.slots._replace(
        queue=written(slots.queue, slot, queue),
        is_served=written(state.slots.is_served, moved, starts),
        work=written(slots.work, slot, work),
        ticket=written(slots.ticket, slot, ticket),
        job_class=written(slots.job_class, slot, job_class),
    )
    state = state._replace(
        slots=slots,
        held=added(state.held - only(len(without), left), entered),
        served=added(state.served, entered, starts),
        turns=route.turns,
    )
    if model.blueprint.has_forks:
        state = _forked_or_joined(model, state, mover, route, is_taken, slot)
    return lines.preempt(model, state, queue, starts) if model.blueprint.preempts else state


def _failed_or_mended(model: Model, state: State, event: Event) -> tuple[State, Array]:
    """Also the queue, at which a server may now be free, or `NOWHERE`."""
    queues, position = model.tables.queues, event.clock - model.blueprint.first_failure
    count = model.blueprint.queue_count
    fails, is_mended, queue = (
        (position >= 0) & (position < count),
        position >= count,
        position % count,
    )
    # An idle server may be the one that fails.
    exposed = jnp.where(read(queues.fails_idle, queue), read(model.up(state), queue), 0)
    is_busy = uniform(event.key, Draw.FAILURE) * exposed < read(model.by_queue(state.served), queue)
    hits = fails & is_busy & read(model.is_one_of("fcfs", "random"), queue)
    state = lines.interrupt(model, state, queue, hits, folded(event.key, Draw.VICTIM))
    failures = added(state.totals.failures, read(queues.station, queue), fails)
    state = state._replace(
        down=added(state.down, queue, fails) - only(count, queue, is_mended),
        totals=state.totals._replace(failures=failures),
    )
    if model.blueprint.preempts:
        state = lines.preempt(model, state, queue, fails)
    return state, jnp.where(position >= 0, queue, NOWHERE)


def _forked_or_joined(
    model: Model, state: State, mover: Mover, route: Route, is_taken: Array, slot: Array
) -> State:
    """`slot` is what has moved: the task itself, or after the last task its job."""
    routes, slots = model.tables.routes, state.slots
    is_done = (mover.parent >= 0) & is_taken
    forks = is_taken & (route.place >= len(model.blueprint.queues))
    branches = read(routes.branches, route.place)
    parent = jnp.where(mover.is_sent, state.forking[0], -1)
    tasks = slots.tasks - only(len(slots.tasks), mover.parent, is_done)
    begun = jnp.stack([slot, read(routes.first_branch, route.place), branches])
    return state._replace(
        slots=slots._replace(
            queue=written(slots.queue, mover.slot, FREE, is_done),
            is_served=written(slots.is_served, mover.slot, False, is_done),
            parent=written(slots.parent, mover.slot, parent, mover.is_sent | is_done),
            tasks=written(tasks, slot, branches, forks),
            fork=written(slots.fork, slot, route.place, forks),
        ),
        forking=jnp.where(forks, begun, state.forking + mover.is_sent * np.array([[0], [1], [-1]])),
    )
