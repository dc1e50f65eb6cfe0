"""Count a move: as a departure, a completion or a loss, and in the passages."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.draws import folded
from qsweep.kernels.slots import added, only, read
from qsweep.model.network import SINK
from qsweep.solvers.simulation.events import Draw, Event
from qsweep.solvers.simulation.movers import Mover, is_placed, is_station
from qsweep.solvers.simulation.rates import Model
from qsweep.solvers.simulation.routing import Route
from qsweep.solvers.simulation.state import State
from qsweep.solvers.simulation.tables import NOWHERE
from qsweep.solvers.simulation.timing import Step, with_passages


def tallied(model: Model, state: State, mover: Mover, route: Route, is_taken: Array) -> State:
    blueprint, totals, references = model.blueprint, state.totals, model.tables.routes.references
    station, is_start = read(model.tables.queues.station, mover.queue), is_placed(model, mover)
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
        asks = has_row & is_station(model, route.place) & ~is_start
        changes = {
            "admitted": added(totals.admitted, after, asks & is_taken),
            "rejected": added(totals.rejected, after, asks & ~is_taken),
            "repeated": added(totals.repeated, before, mover.is_served & ~is_taken),
        }
    departed = lax.optimization_barrier(jnp.where(mover.is_served & is_taken, before, -1))
    jobs = added(state.jobs, route.job_class, moves & (route.place != SINK))
    return state._replace(
        jobs=jobs - only(len(jobs), mover.job_class, moves & mover.is_served),
        started=added(state.started, mover.job_class, is_start & is_taken),
        totals=totals._replace(
            departed=added(totals.departed, departed),
            completed=completed,
            lost=added(totals.lost, mover.job_class, mover.is_new & ~is_taken & ~is_start),
            **changes,
        ),
    )


def timed(
    model: Model, state: State, mover: Mover, route: Route, is_taken: Array, event: Event
) -> State:
    is_move = (mover.is_served | mover.is_new) & is_taken & (route.place != NOWHERE)
    is_move &= ~is_placed(model, mover)
    is_visit = is_move | (mover.is_transferred & is_taken)
    slot = jnp.where(mover.joins, mover.parent, mover.slot)
    step = Step(
        slot, [mover.origin, *route.dispatchers, route.place], route.job_class, is_move, is_visit
    )
    return with_passages(model, state, step, folded(event.key, Draw.PASSAGE))
