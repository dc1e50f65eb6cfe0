"""Find the next event of each replication, and let the time pass until it."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qsweep.kernels.draws import exponential, folded
from qsweep.kernels.slots import added, numbered, read, soonest, written
from qsweep.solvers.simulation.rates import Model, Speeds, clock_rates, speeds_in, sums
from qsweep.solvers.simulation.state import State, Totals


class Draw(IntEnum):
    """What an event's random numbers are for."""

    HAZARD, ROUTE, ADMISSION, SERVICE, NEXT, VICTIM, FAILURE, PASSAGE = range(8)


class Event(NamedTuple):
    slot: Array  # whose service has ended, or -1
    clock: Array  # which has rung, or -1
    key: Array  # of the event's random numbers


def next_event(model: Model, state: State, is_running: Array) -> tuple[State, Event]:
    """A lane that is not running stands still, and has no event."""
    blueprint, slots = model.blueprint, state.slots
    speeds, rates = speeds_in(model, state), clock_rates(model, state)
    progress: Array | float = 1.0
    is_going = slots.is_served
    if speeds.progress is not None:
        cells = slots.queue * blueprint.classes + (slots.job_class if blueprint.classes > 1 else 0)
        table = lax.optimization_barrier(speeds.progress)
        progress = lax.optimization_barrier(
            jnp.take_along_axis(
                table,
                jnp.maximum(cells, 0),
                0,
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
        )
        is_going &= progress > 0
    slot, until_service = soonest(slots.work / progress, is_going)
    clock, until_clock = soonest(state.hazards / rates, rates > 0)
    wait = jnp.minimum(until_service, until_clock)
    happens = is_running & (wait < jnp.inf)
    is_service = until_service <= until_clock
    slot, clock, wait = lax.optimization_barrier(
        (
            jnp.where(happens & is_service, slot, -1),
            jnp.where(happens & ~is_service, clock, -1),
            # If nothing can happen any more, any time is as good as another.
            jnp.where(happens, wait, 1.0 * is_running),
        )
    )

    station = read(model.tables.queues.station, read(slots.queue, slot))
    stream = jnp.where(slot >= 0, station, len(blueprint.queues) + clock)
    stream, key = lax.optimization_barrier(
        (
            jnp.where(happens, stream, -1),
            folded(folded(state.key, stream), read(state.uses, stream)),
        )
    )
    work = jnp.where(slots.is_served, jnp.maximum(slots.work - wait * progress, 0), slots.work)
    hazards = jnp.maximum(state.hazards - wait * rates, 0)
    later = state._replace(
        steps=state.steps + is_running,
        now=state.now + wait,
        slots=slots._replace(work=work),
        hazards=written(hazards, clock, exponential(key, Draw.HAZARD)),
        uses=added(state.uses, stream),
        totals=_integrated(model, state, speeds, wait),
    )
    return later, Event(slot, clock, key)


def _integrated(model: Model, state: State, speeds: Speeds, wait: Array) -> Totals:
    blueprint, totals, busy = model.blueprint, state.totals, state.served
    if speeds.effort is not None:
        busy = (model.by_class(busy) * speeds.effort[:, None]).reshape(busy.shape)
    lengths, both_busy = totals.lengths, totals.both_busy
    if blueprint.counted_jobs or blueprint.has_joint_busy:
        jobs = sums(model.by_queue(state.held), blueprint.queues)[:, None]
    if most := blueprint.counted_jobs:
        lengths += wait * (jnp.minimum(jobs, most) == numbered(most + 1))
    if blueprint.has_joint_busy:
        both_busy += wait * ((jobs > 0) & (jobs.swapaxes(0, 1) > 0))
    return totals._replace(
        time=totals.time + wait,
        held=totals.held + wait * state.held,
        busy=totals.busy + wait * busy,
        down=totals.down + wait * state.down,
        jobs=totals.jobs + wait * state.jobs,
        lengths=lengths,
        both_busy=both_busy,
    )
