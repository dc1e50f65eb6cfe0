"""The loop: take the next timer from the calendar, and do what it stands for."""

import numpy as np

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.calendar import close_hole, is_empty, schedule, take_next
from qsweep.solvers.simulation.engine.clocks import clock_of
from qsweep.solvers.simulation.engine.counts import count_down, count_in_network, end_stretch
from qsweep.solvers.simulation.engine.draws import exponential, mixed
from qsweep.solvers.simulation.engine.heaps import item_at
from qsweep.solvers.simulation.engine.jit import Sim, apart, compiled
from qsweep.solvers.simulation.engine.jobs import new_job
from qsweep.solvers.simulation.engine.moves import (
    admits,
    arrive,
    complete,
    has_room,
    set_arrival_rate,
    split,
)
from qsweep.solvers.simulation.engine.passages import follow_passages
from qsweep.solvers.simulation.engine.queues import enter, fail, last_to_be_served, settle, withdraw
from qsweep.solvers.simulation.layout import NONE


@compiled
def run(sim: Sim, events: int, is_first: int) -> int:
    """Up to this many events, and with none asked for, the end of a stretch. It returns how many.

    It stops early at a fault, if the host has to make room, or if nothing is left to happen.
    """
    state = sim.state
    if is_first:
        _begin(sim)
    if events == 0:
        end_stretch(sim)
    for done in range(events):
        if state.fault | state.is_short or is_empty(sim):
            return done
        _happen(sim, take_next(sim))
        close_hole(sim)
    return events


@apart
def _begin(sim: Sim) -> None:
    for stream in range(2 * sim.state.used_timers):
        sim.streams[stream] = mixed(mixed(sim.streams[stream]) + np.uint64(sim.state.key))
    for number in range(sim.state.used_timers):
        timer = sim.timers[number]
        timer.work = exponential(sim, 2 * number)
        if timer.kind == layout.ARRIVAL:
            set_arrival_rate(sim, timer.job_class)
        elif timer.kind == layout.FAILURE:
            settle(sim, timer.place)
    # Placements come in turn, each starting the next.
    last = sim.state.used_timers - 1
    if sim.timers[last].kind == layout.PLACEMENT:
        schedule(sim, last, 0.0)


@compiled
def _happen(sim: Sim, number: int) -> None:
    timer = sim.timers[number]
    if timer.kind == layout.JOB or timer.kind == layout.CLOCK:
        is_job = timer.kind == layout.JOB
        complete(
            sim, number if is_job else item_at(sim, clock_of(sim, timer.place, timer.job_class), 0)
        )
    elif timer.kind == layout.ARRIVAL:
        timer.work = exponential(sim, 2 * number)
        sim.class_totals[timer.job_class].gaps += timer.work - 1
        set_arrival_rate(sim, timer.job_class)
        arrive(sim, timer.job_class, 2 * number + 1)
    else:
        _happen_seldom(sim, number)


@apart
def _happen_seldom(sim: Sim, number: int) -> None:
    timer = sim.timers[number]
    timer.work = exponential(sim, 2 * number)
    if timer.kind == layout.FAILURE:
        fail(sim, timer.place, 2 * number + 1)
        settle(sim, timer.place)
    elif timer.kind == layout.REPAIR:
        count_down(sim, timer.place, -1)
        settle(sim, timer.place)
    elif timer.kind == layout.TRANSFER:
        _transfer(sim, timer.place, 2 * number + 1)
    else:
        _place(sim, number)


@apart
def _transfer(sim: Sim, number: int, stream: int) -> None:
    transfer = sim.transfers[number]
    job = last_to_be_served(sim, transfer.origin, stream)
    if admits(sim, transfer.target, sim.timers[job].job_class, stream):
        withdraw(sim, job)
        enter(sim, transfer.target, job)
        if sim.state.passages and sim.timers[job].parent == NONE:
            sim.route[0] = sim.route[1] = sim.queues[transfer.target].station
            sim.state.route_length = 2
            follow_passages(sim, job, False)
    settle(sim, transfer.origin)
    settle(sim, transfer.target)


@apart
def _place(sim: Sim, number: int) -> None:
    """One closed job, at the next copy that has room for it."""
    timer = sim.timers[number]
    job = new_job(sim, timer.job_class, 2 * number + 1)
    count_in_network(sim, timer.job_class, 1)
    timer.tasks -= 1
    if timer.tasks or sim.timers[number - 1].kind == layout.PLACEMENT:
        schedule(sim, number if timer.tasks else number - 1, 0.0)
    if timer.place >= sim.state.stations:
        split(sim, job, timer.place)
        return
    station = sim.stations[timer.place]
    for _ in range(station.copies):
        station.next_copy = station.next_copy + 1 if station.next_copy + 1 < station.copies else 0
        queue = station.first_queue + station.next_copy
        if has_room(sim, queue, timer.job_class):
            enter(sim, queue, job)
            settle(sim, queue)
            return
    sim.state.fault = layout.NO_ROOM_FAULT
