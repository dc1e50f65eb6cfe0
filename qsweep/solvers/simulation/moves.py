"""What one event does. It moves at most one job or task, by the Markov engine's rules.

Every lane goes through every step, and masks say where a step applies.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qsweep.kernels.draws import folded, uniform
from qsweep.kernels.slots import added, only, read, written
from qsweep.model.network import SINK, SOURCE
from qsweep.solvers.simulation import lines
from qsweep.solvers.simulation.events import Event
from qsweep.solvers.simulation.rates import Model, chain_jobs
from qsweep.solvers.simulation.routing import Route, is_admitted, route_from
from qsweep.solvers.simulation.state import FORKED, FREE, State
from qsweep.solvers.simulation.tables import NOWHERE
from qsweep.solvers.simulation.timing import Step, with_passages

# What an event's random numbers are for. The first is the next hazard of its clock.
_ROUTE, _ADMISSION, _SERVICE, _NEXT, _VICTIM, _FAILURE, _PASSAGE = range(1, 8)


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


def happen(model: Model, state: State, event: Event, free: Array) -> State:
    """`free` is an empty slot."""
    if model.blueprint.has_failures:
        state, mended = _failed_or_mended(model, state, event)
    mover = _mover(model, state, event, free)
    classes = model.blueprint.classes
    cell = jnp.where(mover.queue >= 0, mover.queue * classes + mover.job_class, -1)
    without = state.held - only(len(state.held), cell)
    route, is_taken = _outcome(model, state, mover, without, event)
    state = _tallied(model, state, mover, route, is_taken)
    if model.blueprint.timers:
        state = _timed(model, state, mover, route, is_taken, event)

    is_repeated = mover.is_served & ~is_taken
    leaves = (mover.queue >= 0) & (is_taken | is_repeated)
    was_served = leaves & read(state.slots.is_served, mover.slot)
    # A job that is rejected rejoins its own queue.
    lands = is_taken & _is_station(model, route.place)
    queue = jnp.where(is_repeated, mover.queue, route.queue)
    job_class = jnp.where(is_repeated, mover.job_class, route.job_class)
    slot = jnp.where(mover.joins & is_taken, mover.parent, mover.slot)
    slot, queue, job_class, work, ticket, left, entered, stopped = lax.optimization_barrier(
        (
            jnp.where(is_taken | is_repeated, slot, -1),
            jnp.where(lands | is_repeated, queue, jnp.where(route.place >= 0, FORKED, FREE)),
            job_class,
            lines.service_time(model, queue, job_class, folded(event.key, _SERVICE)),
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
    state = lines.serve_next(model, state, freed, freed >= 0, folded(event.key, _NEXT))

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


def _is_station(model: Model, place: Array) -> Array:
    return (place >= 0) & (place < len(model.blueprint.queues))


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
    is_busy = uniform(event.key, _FAILURE) * exposed < read(model.by_queue(state.served), queue)
    hits = fails & is_busy & read(model.is_one_of("fcfs", "random"), queue)
    state = lines.interrupt(model, state, queue, hits, folded(event.key, _VICTIM))
    failures = added(state.totals.failures, read(queues.station, queue), fails)
    state = state._replace(
        down=added(state.down, queue, fails) - only(count, queue, is_mended),
        totals=state.totals._replace(failures=failures),
    )
    if model.blueprint.preempts:
        state = lines.preempt(model, state, queue, fails)
    return state, jnp.where(position >= 0, queue, NOWHERE)


def _mover(model: Model, state: State, event: Event, free: Array) -> Mover:
    blueprint, slots, clock = model.blueprint, state.slots, event.clock
    is_served, is_new = event.slot >= 0, (clock >= 0) & (clock < blueprint.classes)
    slot, no = jnp.where(is_served, event.slot, free), jnp.zeros_like(is_served)
    is_transferred = is_sent = joins = no
    if blueprint.transfers:
        is_transferred = (clock >= blueprint.first_transfer) & (clock < blueprint.first_failure)
        longer = read(np.array(blueprint.transfers)[:, :1], clock - blueprint.first_transfer)
        taken = lines.last_in_line(model, slots, longer, folded(event.key, _VICTIM))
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


def _outcome(
    model: Model, state: State, mover: Mover, held: Array, event: Event
) -> tuple[Route, Array]:
    """The route, and whether the mover gets to its end. A task may be done without one."""
    blueprint, tables = model.blueprint, model.tables
    is_done = (mover.parent >= 0) & ~mover.joins
    goes = (mover.is_served & ~is_done) | mover.is_new | mover.is_sent
    if blueprint.throttled:
        goes &= ~(mover.is_new & read(chain_jobs(model, state) >= tables.limits, mover.job_class))
    key = folded(event.key, _ROUTE)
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
        at_station = _is_station(model, route.place)
        asks = at_station & ~_is_placed(model, mover)
        is_taken &= ~at_station | is_admitted(
            model, route, held, folded(event.key, _ADMISSION), asks
        )
    return route, lax.optimization_barrier(is_taken | is_done)


def _is_placed(model: Model, mover: Mover) -> Array:
    return mover.is_new & (read(model.tables.populations, mover.job_class) > 0)


def _tallied(model: Model, state: State, mover: Mover, route: Route, is_taken: Array) -> State:
    blueprint, totals, references = model.blueprint, state.totals, model.tables.routes.references
    station, is_placed = read(model.tables.queues.station, mover.queue), _is_placed(model, mover)
    before = station * blueprint.classes + mover.job_class
    has_row = (mover.is_served | mover.is_new) & (route.place != NOWHERE)
    moves = has_row & is_taken
    completed = added(totals.completed, mover.job_class, moves & route.completes)
    for place in route.dispatchers:
        passes = (place != NOWHERE) & (place == read(references, route.job_class))
        completed = added(completed, route.job_class, moves & passes)
    if blueprint.has_forks:
        is_done = (mover.parent >= 0) & is_taken & (station == read(references, mover.job_class))
        completed = added(completed, mover.job_class, is_done)
    changes: dict[str, Any] = {}
    if blueprint.has_admissions:
        after = route.place * blueprint.classes + route.job_class
        asks = has_row & _is_station(model, route.place) & ~is_placed
        changes = {
            "admitted": added(totals.admitted, after, asks & is_taken),
            "rejected": added(totals.rejected, after, asks & ~is_taken),
            "repeated": added(totals.repeated, before, mover.is_served & ~is_taken),
        }
    departed = lax.optimization_barrier(jnp.where(mover.is_served & is_taken, before, -1))
    jobs = added(state.jobs, route.job_class, moves & (route.place != SINK))
    return state._replace(
        jobs=jobs - only(len(jobs), mover.job_class, moves & mover.is_served),
        started=added(state.started, mover.job_class, is_placed & is_taken),
        totals=totals._replace(
            departed=added(totals.departed, departed),
            completed=completed,
            lost=added(totals.lost, mover.job_class, mover.is_new & ~is_taken & ~is_placed),
            **changes,
        ),
    )


def _timed(
    model: Model, state: State, mover: Mover, route: Route, is_taken: Array, event: Event
) -> State:
    is_move = (mover.is_served | mover.is_new) & is_taken & (route.place != NOWHERE)
    is_move &= ~_is_placed(model, mover)
    is_visit = is_move | (mover.is_transferred & is_taken)
    slot = jnp.where(mover.joins, mover.parent, mover.slot)
    step = Step(
        slot, [mover.origin, *route.dispatchers, route.place], route.job_class, is_move, is_visit
    )
    return with_passages(model, state, step, folded(event.key, _PASSAGE))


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
