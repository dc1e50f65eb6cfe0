"""Services begin and end at one copy of a station. It follows `dynamics/disciplines.py`."""

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.calendar import cancel, schedule, set_rate
from qsweep.solvers.simulation.engine.clocks import clock_of, retime, virtual_time
from qsweep.solvers.simulation.engine.counts import count_at, count_busy, count_down
from qsweep.solvers.simulation.engine.draws import one_of, time_of
from qsweep.solvers.simulation.engine.heaps import push, remove
from qsweep.solvers.simulation.engine.jit import FULL, Sim, apart, compiled, full_only
from qsweep.solvers.simulation.engine.jobs import join_line, leave_line
from qsweep.solvers.simulation.engine.lines import (
    bag_of,
    first_to_yield,
    is_preemptive,
    line_of,
    next_in_line,
    served_at,
    work_left,
)
from qsweep.solvers.simulation.engine.servers import (
    break_server,
    idle_server,
    keep_server,
    leave_server,
    take_server,
)
from qsweep.solvers.simulation.engine.waits import begin_wait, clear_alarms, end_wait, set_alarms
from qsweep.solvers.simulation.layout import AT_RANDOM, IN_ORDER, LAST_FIRST, NONE, SHARING


@compiled
def usable_servers(sim: Sim, number: int) -> int:
    queue = sim.queues[number]
    return sim.stations[queue.station].servers - queue.down - queue.kept


@compiled
def enter(sim: Sim, number: int, job: int) -> None:
    """Call `settle` afterwards."""
    own, queue = sim.timers[job], sim.queues[number]
    station, visit = sim.stations[queue.station], queue.station * sim.state.classes + own.job_class
    drawn, totals = time_of(sim, sim.visits[visit].shape, 2 * job), sim.visit_totals[visit]
    totals.draws += 1
    totals.work += drawn
    totals.squares += drawn * drawn
    own.place, own.work = number, drawn * sim.visits[visit].service_time
    count_at(sim, number, own.job_class, 1)
    if FULL:
        begin_wait(sim, job, drawn)
        sim.waiting[number].unserved += own.work
    is_free = queue.serving < usable_servers(sim, number) and station.most_batch == 0
    if station.order == SHARING or (is_free and queue.serving == queue.jobs - queue.aside - 1):
        start(sim, job, station.order == LAST_FIRST)
    elif station.order == IN_ORDER:
        join_line(sim, line_of(sim, job, True), job, False)
    elif FULL and station.order > SHARING:
        _wait_by_age_or_work(sim, job, is_free)
    else:
        _wait(sim, job, is_free)
    if FULL and sim.progress[job].stage == layout.FRESH:
        set_alarms(sim, job)


@apart
def _wait(sim: Sim, job: int, is_free: bool) -> None:
    """Or take the server of another job, where the discipline allows it."""
    number = sim.timers[job].place
    station = sim.stations[sim.queues[number].station]
    if station.order == AT_RANDOM:
        push(sim, bag_of(sim, number), job, 0.0)
        return
    rival, is_stack = NONE if is_free else first_to_yield(sim, number), station.order == LAST_FIRST
    if rival != NONE and (is_stack or line_of(sim, rival, True) > line_of(sim, job, True)):
        _interrupt(sim, rival)
    if is_stack and (is_free or rival != NONE):
        start(sim, job, True)
    else:
        join_line(sim, line_of(sim, job, True), job, is_stack)


@full_only
def _wait_by_age_or_work(sim: Sim, job: int, is_free: bool) -> None:
    own = sim.timers[job]
    order = sim.stations[sim.queues[own.place].station].order
    if order == layout.NEWEST_FIRST:
        join_line(sim, line_of(sim, job, True), job, True)
        return
    rival = first_to_yield(sim, own.place) if order == layout.LEAST_LEFT and not is_free else NONE
    if rival != NONE and work_left(sim, rival) > own.work:
        _interrupt(sim, rival)
    push(sim, bag_of(sim, own.place), job, own.work)


@compiled
def finish(sim: Sim, job: int) -> None:
    """Its service has ended. No other job gets its server until `settle`."""
    stop(sim, job)
    if FULL:
        keep_server(sim, job)
    count_at(sim, sim.timers[job].place, sim.timers[job].job_class, -1)


@compiled
def settle(sim: Sim, number: int) -> None:
    """Give free servers to those who wait, and reset every timer that the queue's state affects."""
    queue = sim.queues[number]
    station = sim.stations[queue.station]
    if FULL and station.most_batch:
        _note_gathering(sim, number)
    else:
        while queue.serving < min(queue.jobs - queue.aside, usable_servers(sim, number)):
            start(sim, next_in_line(sim, number), False)
    if station.is_coupled:
        _reset_timers(sim, number)


@full_only
def _note_gathering(sim: Sim, number: int) -> None:
    """Batches are formed last, so that they take all the jobs that an event brings."""
    own, state = sim.waiting[number], sim.state
    if own.next_gathered == NONE:
        own.next_gathered = number if state.to_gather == NONE else state.to_gather
        state.to_gather = number


@apart
def fail(sim: Sim, number: int, stream: int) -> None:
    queue, up = sim.queues[number], usable_servers(sim, number)
    station = sim.stations[queue.station]
    count_down(sim, number, 1)
    sim.station_totals[queue.station].failures += 1
    if FULL and station.kinds:
        _fail_unequal(sim, number, one_of(sim, stream, up if station.fails_idle else queue.serving))
    elif is_preemptive(station.order):
        if queue.serving == up:
            _interrupt(sim, first_to_yield(sim, number))
    elif station.order != SHARING:
        server = one_of(sim, stream, up if station.fails_idle else queue.serving)
        if server < queue.serving:
            _interrupt(sim, served_at(sim, number, server))


@full_only
def _fail_unequal(sim: Sim, number: int, index: int) -> None:
    """Under preemption, its job moves to another server unless it has the least claim to one."""
    queue = sim.queues[number]
    if index >= queue.serving:
        break_server(sim, idle_server(sim, number, index - queue.serving))
        return
    job = victim = served_at(sim, number, index)
    server = sim.progress[job].server
    if is_preemptive(sim.stations[queue.station].order):
        victim = (
            first_to_yield(sim, number) if queue.serving > usable_servers(sim, number) else NONE
        )
    if victim != NONE:
        _interrupt(sim, victim)
    if victim != job:
        _halt(sim, job)
    break_server(sim, server)
    if victim != job:
        _run(sim, job)


@full_only
def restaff(sim: Sim, number: int, stream: int) -> None:
    """After a change of its numbers. A job that loses its server may give up again."""
    queue = sim.queues[number]
    station = sim.stations[queue.station]
    while station.order != SHARING and queue.serving > max(usable_servers(sim, number), 0):
        if is_preemptive(station.order):
            _interrupt(sim, first_to_yield(sim, number))
            continue
        job = served_at(sim, number, one_of(sim, stream, queue.serving))
        _interrupt(sim, job)
        if not station.most_batch:
            set_alarms(sim, job)
    settle(sim, number)


@compiled
def withdraw(sim: Sim, job: int) -> None:
    """Take out a job that waits, or that shares a server."""
    own = sim.timers[job]
    if FULL and sim.progress[job].stage == layout.FRESH:
        end_wait(sim, job, False)
    if FULL:
        clear_alarms(sim, job)
    if sim.stations[sim.queues[own.place].station].order == SHARING:
        stop(sim, job)
    else:
        leave_queue(sim, job)
    count_at(sim, own.place, own.job_class, -1)


@compiled
def leave_queue(sim: Sim, job: int) -> None:
    if FULL:
        sim.waiting[sim.timers[job].place].unserved -= sim.timers[job].work
    if sim.timers[job].slot != NONE:
        remove(sim, bag_of(sim, sim.timers[job].place), job)
    else:
        # It matters which line it is only for a job at one of its ends.
        waits = sim.lines[line_of(sim, job, True)]
        leave_line(sim, line_of(sim, job, waits.first == job or waits.last == job), job)


@compiled
def start(sim: Sim, job: int, is_newest: bool) -> None:
    own = sim.timers[job]
    queue = sim.queues[own.place]
    station = sim.stations[queue.station]
    queue.serving += 1
    if FULL:
        if sim.progress[job].stage == layout.FRESH:
            end_wait(sim, job, True)
        clear_alarms(sim, job)
        sim.progress[job].stage = layout.SERVED
        sim.waiting[own.place].unserved -= own.work
    if station.order != SHARING:
        count_busy(sim, queue.station, own.job_class, 1.0)
    if is_preemptive(station.order):
        join_line(sim, line_of(sim, job, False), job, is_newest)
    _run(sim, job)


@compiled
def _run(sim: Sim, job: int) -> None:
    own = sim.timers[job]
    if FULL:
        take_server(sim, job)
    if sim.stations[sim.queues[own.place].station].clocks:
        _run_on_clock(sim, job, clock_of(sim, own.place, own.job_class))
    else:
        schedule(sim, job, sim.state.now + own.work)
        if FULL:
            sim.waiting[own.place].dues += sim.state.now + own.work


@apart
def _run_on_clock(sim: Sim, job: int, clock: int) -> None:
    due = virtual_time(sim, clock) + sim.timers[job].work
    push(sim, clock, job, due)
    if FULL:
        sim.clocks[clock].dues += due


@compiled
def stop(sim: Sim, job: int) -> None:
    own = sim.timers[job]
    queue = sim.queues[own.place]
    station = sim.stations[queue.station]
    queue.serving -= 1
    if FULL:
        sim.progress[job].stage = layout.NOWHERE
    if station.order != SHARING:
        count_busy(sim, queue.station, own.job_class, -1.0)
    if is_preemptive(station.order):
        leave_line(sim, line_of(sim, job, False), job)
    _halt(sim, job)


@compiled
def _halt(sim: Sim, job: int) -> None:
    own = sim.timers[job]
    if sim.stations[sim.queues[own.place].station].clocks:
        _halt_on_clock(sim, job, clock_of(sim, own.place, own.job_class))
    else:
        own.work = 0.0 if own.slot == NONE else cancel(sim, job)
        if FULL:
            sim.waiting[own.place].dues -= sim.state.now + own.work
    if FULL:
        leave_server(sim, job)


@apart
def _halt_on_clock(sim: Sim, job: int, clock: int) -> None:
    due = remove(sim, clock, job)
    sim.timers[job].work = max(due - virtual_time(sim, clock), 0.0)
    if FULL:
        sim.clocks[clock].dues -= due


@apart
def _interrupt(sim: Sim, job: int) -> None:
    """It keeps the work that is left, and is the next of its level to get a server."""
    own = sim.timers[job]
    stop(sim, job)
    order = sim.stations[sim.queues[own.place].station].order
    if FULL:
        sim.progress[job].stage = layout.PAUSED
        sim.waiting[own.place].unserved += own.work
    if FULL and order == layout.LEAST_LEFT:
        push(sim, bag_of(sim, own.place), job, own.work)
    else:
        join_line(sim, line_of(sim, job, is_preemptive(order)), job, True)


@apart
def _reset_timers(sim: Sim, number: int) -> None:
    queue = sim.queues[number]
    station = sim.stations[queue.station]
    if station.clocks:
        retime(sim, number)
    for at in range(station.first_group, station.first_group + station.groups):
        group = sim.groups[sim.indices[at]]
        for member in range(group.first_station, group.first_station + group.stations):
            other = sim.stations[sim.indices[member]]
            for each in range(other.first_queue, other.first_queue + other.copies):
                retime(sim, each)
    if station.first_outage != NONE:
        timer = station.first_outage + 2 * (number - station.first_queue)
        up = usable_servers(sim, number)
        exposed = up if station.fails_idle else min(up, queue.serving)
        set_rate(sim, timer, station.failure_rate * exposed)
        set_rate(sim, timer + 1, station.repair_rate * min(queue.down, station.repairers))
    for at in range(sim.state.transfers * station.has_transfers):
        transfer = sim.transfers[at]
        longer, shorter = sim.queues[transfer.origin], sim.queues[transfer.target]
        has_spare = longer.jobs - longer.aside > usable_servers(sim, transfer.origin)
        if FULL and sim.stations[longer.station].most_batch:
            has_spare = sim.waiting[transfer.origin].fresh > 0
        is_due = has_spare and longer.jobs - shorter.jobs >= transfer.gap
        set_rate(sim, transfer.timer, transfer.rate * is_due)
