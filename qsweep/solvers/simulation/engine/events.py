"""The loop: take the next timer from the calendar, and do what it stands for."""

import numpy as np

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.arrivals import set_arrival_rate, set_burst, throttle
from qsweep.solvers.simulation.engine.batches import finish_batch
from qsweep.solvers.simulation.engine.calendar import (
    close_hole,
    is_empty,
    schedule,
    set_rate,
    take_next,
)
from qsweep.solvers.simulation.engine.clients import give_up, time_out
from qsweep.solvers.simulation.engine.clocks import clock_of
from qsweep.solvers.simulation.engine.counts import (
    count_down,
    count_in_network,
    end_stretch,
    note_vacancy,
)
from qsweep.solvers.simulation.engine.draws import exponential, mixed, time_of, uniform
from qsweep.solvers.simulation.engine.follow_ups import follow_up
from qsweep.solvers.simulation.engine.heaps import item_at
from qsweep.solvers.simulation.engine.jit import FULL, Sim, apart, compiled, full_only
from qsweep.solvers.simulation.engine.jobs import new_job, whole_job
from qsweep.solvers.simulation.engine.lines import last_to_be_served
from qsweep.solvers.simulation.engine.moves import arrive, depart, join, split
from qsweep.solvers.simulation.engine.passages import follow_passages
from qsweep.solvers.simulation.engine.pools import hold_pools, obstacle_at, set_out, wait_for_pool
from qsweep.solvers.simulation.engine.queues import enter, fail, finish, restaff, settle, withdraw
from qsweep.solvers.simulation.engine.servers import mend_server
from qsweep.solvers.simulation.engine.waits import visit_of
from qsweep.solvers.simulation.engine.ways import admits, has_room
from qsweep.solvers.simulation.engine.work_views import refresh
from qsweep.solvers.simulation.layout import NONE


@compiled
def run(sim: Sim, events: int, occasion: int) -> int:
    """Up to this many events, and with none asked for, the end of a stretch. It returns how many.

    It stops early at a fault, if the host has to make room, or if nothing is left to happen.
    """
    state = sim.state
    if occasion == layout.BEGINNING:
        _begin(sim)
    if FULL and occasion == layout.NEW_EPOCH:
        _begin_epoch(sim)
    if events == 0:
        end_stretch(sim)
    for done in range(events):
        is_pending = FULL and state.is_pending != 0
        if state.fault | state.is_short or (is_empty(sim) and not is_pending):
            return done
        if not is_pending:
            _happen(sim, take_next(sim))
        close_hole(sim)
        if FULL and not _has_followed_up(sim):
            return done
    return events


@full_only
def _has_followed_up(sim: Sim) -> bool:
    """Unless the host is needed first. The event then goes on at the next call."""
    state = sim.state
    state.is_pending = 1
    while state.is_pending and not state.fault | state.is_short:
        state.is_pending = int(follow_up(sim))
        close_hole(sim)
    return not state.is_pending


@apart
def _begin(sim: Sim) -> None:
    for stream in range(2 * sim.state.used_timers):
        sim.streams[stream] = mixed(mixed(sim.streams[stream]) + np.uint64(sim.state.key))
    for number in range(sim.state.used_timers):
        timer = sim.timers[number]
        timer.work = exponential(sim, 2 * number)
        if FULL:
            _begin_traffic(sim, number)
        if timer.kind == layout.ARRIVAL:
            set_arrival_rate(sim, timer.job_class)
        elif timer.kind == layout.FAILURE:
            settle(sim, timer.place)
    # Placements come in turn, each starting the next.
    last = sim.state.used_timers - 1
    if sim.timers[last].kind == layout.PLACEMENT:
        schedule(sim, last, 0.0)


@full_only
def _begin_epoch(sim: Sim) -> None:
    """The host has put new numbers in the tables."""
    state = sim.state
    for job_class in range(state.classes):
        own = sim.classes[job_class]
        if sim.timers[own.timer + 1].kind == layout.BURST:
            set_burst(sim, own.timer + 1, own.in_burst != 0)
        set_arrival_rate(sim, job_class)
    for chooser in range((state.places - state.stations - state.forks) * state.classes):
        if sim.choosers[chooser].mode == layout.RANKED:
            sim.nodes[sim.choosers[chooser].first_node + 1].ties = 0
    last = sim.stations[state.stations - 1]
    for number in range(last.first_queue + last.copies):
        restaff(sim, number, 2 * sim.classes[0].timer + 1)
        note_vacancy(sim, number)
    state.due_pools, state.is_pending = (1 << state.pools) - 1, 1


@full_only
def _begin_traffic(sim: Sim, number: int) -> None:
    timer = sim.timers[number]
    own, share = sim.classes[timer.job_class], uniform(sim, 2 * number + 1)
    if timer.kind == layout.ARRIVAL and own.gap_shape != NONE:
        # Part of a gap, so that streams with constant gaps are not in step. A timeline, whose
        # runs end at a time, starts with a whole one.
        part = share if sim.state.until == layout.NEVER else 1.0
        timer.work = part * time_of(sim, own.gap_shape, 2 * number)
    elif timer.kind == layout.BURST:
        set_burst(sim, number, share * (own.burst_starts + own.burst_ends) < own.burst_starts)
    elif timer.kind == layout.REFRESH:
        # Just after the first jobs have been placed.
        schedule(sim, number, 1e-12 / timer.rate)
    elif timer.kind == layout.SURGE and sim.state.is_surged:
        set_rate(sim, number, timer.rate)


@compiled
def _happen(sim: Sim, number: int) -> None:
    timer = sim.timers[number]
    if timer.kind == layout.JOB or timer.kind == layout.CLOCK:
        job = number
        if timer.kind == layout.CLOCK:
            job = item_at(sim, clock_of(sim, timer.place, timer.job_class), 0)
        if FULL and sim.progress[job].members != NONE:
            finish_batch(sim, job)
        else:
            finish(sim, job)
            depart(sim, job)
    elif timer.kind == layout.ARRIVAL:
        own = sim.classes[timer.job_class]
        timer.work = time_of(sim, own.gap_shape, 2 * number)
        sim.class_totals[timer.job_class].gaps += (timer.work - 1) * own.batch
        set_arrival_rate(sim, timer.job_class)
        if FULL:
            sim.state.arriving, sim.state.arrivals_left = timer.job_class, own.batch
        else:
            arrive(sim, timer.job_class, 2 * number + 1, NONE)
    elif FULL and timer.kind >= layout.PATIENCE:
        _ring(sim, number)
    else:
        _happen_seldom(sim, number)


@full_only
def _ring(sim: Sim, number: int) -> None:
    timer = sim.timers[number]
    own, job = sim.classes[timer.job_class], timer.parent
    if timer.kind == layout.PATIENCE:
        sim.wait_totals[visit_of(sim, job)].abandoned += 1
        give_up(sim, whole_job(sim, job), False)
    elif timer.kind == layout.LINGER:
        sim.progress[job].is_ripe = 1
        sim.waiting[sim.timers[job].place].ripe += 1
        settle(sim, sim.timers[job].place)
    elif timer.kind == layout.TIMEOUT:
        time_out(sim, number)
    elif timer.kind == layout.BACKOFF:
        arrive(sim, timer.job_class, 2 * number + 1, number)
    elif timer.kind == layout.REFRESH:
        for job_class in range(sim.state.classes):
            refresh(sim, timer.place + job_class)
        timer.work = np.rint(sim.state.now * timer.rate) + 1
        schedule(sim, number, timer.work / timer.rate)
    elif timer.kind == layout.BURST:
        timer.work = exponential(sim, 2 * number)
        set_burst(sim, number, not own.in_burst)
    elif sim.state.now < own.surge_end:
        timer.work = exponential(sim, 2 * number)
        set_rate(sim, number, timer.rate)
        arrive(sim, timer.job_class, 2 * number + 1, layout.LATE)


@apart
def _happen_seldom(sim: Sim, number: int) -> None:
    timer = sim.timers[number]
    timer.work = exponential(sim, 2 * number)
    if timer.kind == layout.FAILURE:
        fail(sim, timer.place, 2 * number + 1)
        settle(sim, timer.place)
    elif timer.kind == layout.REPAIR:
        if FULL:
            mend_server(sim, timer.place, 2 * number + 1)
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
            sim.state.route_length, sim.state.route_done = 2, 0
            follow_passages(sim, job, False)
    settle(sim, transfer.origin)
    settle(sim, transfer.target)


@apart
def _place(sim: Sim, number: int) -> None:
    """One closed job, at the next copy that has room for it."""
    timer = sim.timers[number]
    job = new_job(sim, timer.job_class, 2 * number + 1)
    count_in_network(sim, timer.job_class, 1)
    if FULL:
        throttle(sim, timer.job_class)
    timer.tasks -= 1
    if timer.tasks or sim.timers[number - 1].kind == layout.PLACEMENT:
        schedule(sim, number if timer.tasks else number - 1, 0.0)
    if FULL and _waits_for_pool(sim, job, timer.place):
        return
    if timer.place >= sim.state.stations:
        split(sim, job, timer.place)
        return
    station = sim.stations[timer.place]
    for _ in range(station.copies):
        station.next_copy = station.next_copy + 1 if station.next_copy + 1 < station.copies else 0
        queue = station.first_queue + station.next_copy
        if has_room(sim, queue, timer.job_class):
            join(sim, job, queue)
            return
    sim.state.fault = layout.NO_ROOM_FAULT


@full_only
def _waits_for_pool(sim: Sim, job: int, place: int) -> bool:
    set_out(sim, job)
    sim.route[0], sim.state.route_length = place, 1
    is_lacking = obstacle_at(sim, place, sim.timers[job].job_class) != 0
    hold_pools(sim, job, sim.state.wanted)
    if is_lacking:
        wait_for_pool(sim, job)
    return is_lacking
