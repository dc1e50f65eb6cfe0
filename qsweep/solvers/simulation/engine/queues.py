"""Who is served and who waits at one copy of a station. It follows `dynamics/disciplines.py`.

A queue has two lines for each level of priority. The first holds the jobs in service if they can be
preempted, and otherwise those that a failure has interrupted. The second holds those that wait.
"""

from qsweep.solvers.simulation.engine.calendar import cancel, schedule, set_rate
from qsweep.solvers.simulation.engine.clocks import clock_of, retime, virtual_time
from qsweep.solvers.simulation.engine.counts import count_at, count_busy, count_down
from qsweep.solvers.simulation.engine.draws import one_of, service
from qsweep.solvers.simulation.engine.heaps import item_at, push, remove
from qsweep.solvers.simulation.engine.jit import Sim, apart, compiled
from qsweep.solvers.simulation.engine.jobs import join_line, leave_line
from qsweep.solvers.simulation.layout import (
    AT_RANDOM,
    IN_ORDER,
    LAST_FIRST,
    NONE,
    PREEMPTIVE,
    SHARING,
)


@compiled
def enter(sim: Sim, number: int, job: int) -> None:
    """Call `settle` afterwards."""
    own, queue = sim.timers[job], sim.queues[number]
    station, totals = sim.stations[queue.station], sim.station_totals[queue.station]
    drawn = service(sim, queue.station, 2 * job)
    totals.draws += 1
    totals.work += drawn
    totals.squares += drawn * drawn
    own.place = number
    own.work = drawn * sim.visits[queue.station * sim.state.classes + own.job_class].service_time
    count_at(sim, number, own.job_class, 1)
    is_free = queue.serving < station.servers - queue.down
    if station.order == SHARING or (is_free and queue.serving == queue.jobs - 1):
        _start(sim, job, station.order == LAST_FIRST)
    elif station.order == IN_ORDER:
        join_line(sim, _line(sim, job, True), job, False)
    else:
        _wait(sim, job, is_free)


@apart
def _wait(sim: Sim, job: int, is_free: bool) -> None:
    """Or take the server of another job, where the discipline allows it."""
    number = sim.timers[job].place
    station = sim.stations[sim.queues[number].station]
    if station.order == AT_RANDOM:
        push(sim, station.first_bag + number - station.first_queue, job, 0.0)
        return
    rival, is_stack = NONE if is_free else _last_in(sim, number, False), station.order == LAST_FIRST
    if rival != NONE and (is_stack or _line(sim, rival, True) > _line(sim, job, True)):
        _interrupt(sim, rival)
    if is_stack and (is_free or rival != NONE):
        _start(sim, job, True)
    else:
        join_line(sim, _line(sim, job, True), job, is_stack)


@compiled
def finish(sim: Sim, job: int) -> None:
    """Its service has ended. Its server stays free until `settle`."""
    _stop(sim, job)
    count_at(sim, sim.timers[job].place, sim.timers[job].job_class, -1)


@compiled
def settle(sim: Sim, number: int) -> None:
    """Give free servers to those who wait, and reset every timer that the queue's state affects."""
    queue = sim.queues[number]
    station = sim.stations[queue.station]
    while queue.serving < min(queue.jobs, station.servers - queue.down):
        _start(sim, _take_next(sim, number), False)
    if station.is_coupled:
        _reset_timers(sim, number)


@apart
def fail(sim: Sim, number: int, stream: int) -> None:
    queue = sim.queues[number]
    station = sim.stations[queue.station]
    up = station.servers - queue.down
    count_down(sim, number, 1)
    sim.station_totals[queue.station].failures += 1
    if _is_preemptive(station.order):
        if queue.serving == up:
            _interrupt(sim, _last_in(sim, number, False))
    elif station.order != SHARING:
        server = one_of(sim, stream, up if station.fails_idle else queue.serving)
        if server < queue.serving:
            _interrupt(sim, _served(sim, number, server))


@compiled
def last_to_be_served(sim: Sim, number: int, stream: int) -> int:
    """Where there is no order, any job that waits."""
    queue = sim.queues[number]
    station = sim.stations[queue.station]
    if station.order == SHARING:
        return _served(sim, number, one_of(sim, stream, queue.jobs))
    if station.order == AT_RANDOM:
        bag = station.first_bag + number - station.first_queue
        drawn = one_of(sim, stream, queue.jobs - queue.serving)
        if drawn < sim.heaps[bag].size:
            return item_at(sim, bag, drawn)
    job = _last_in(sim, number, True)
    return job if job != NONE else _last_in(sim, number, False)


@compiled
def withdraw(sim: Sim, job: int) -> None:
    """Take out a job that waits, or that shares a server."""
    own = sim.timers[job]
    station = sim.stations[sim.queues[own.place].station]
    if station.order == SHARING:
        _stop(sim, job)
    elif own.slot != NONE:
        remove(sim, station.first_bag + own.place - station.first_queue, job)
    else:
        waits = sim.lines[_line(sim, job, True)]
        leave_line(sim, _line(sim, job, waits.first == job or waits.last == job), job)
    count_at(sim, own.place, own.job_class, -1)


@compiled
def _is_preemptive(order: int) -> bool:
    return order == PREEMPTIVE or order == LAST_FIRST


@compiled
def _first_line(sim: Sim, number: int) -> int:
    station = sim.stations[sim.queues[number].station]
    return station.first_line + (number - station.first_queue) * 2 * station.levels


@compiled
def _line(sim: Sim, job: int, waits: bool) -> int:
    own = sim.timers[job]
    place = sim.queues[own.place].station
    level = sim.visits[place * sim.state.classes + own.job_class].level
    return _first_line(sim, own.place) + waits * sim.stations[place].levels + level


@compiled
def _last_in(sim: Sim, number: int, waits: bool) -> int:
    levels = sim.stations[sim.queues[number].station].levels
    first = _first_line(sim, number) + waits * levels
    for line in range(first + levels - 1, first - 1, -1):
        if sim.lines[line].last != NONE:
            return sim.lines[line].last
    return NONE


@compiled
def _take_next(sim: Sim, number: int) -> int:
    station, first = sim.stations[sim.queues[number].station], _first_line(sim, number)
    skipped = station.levels if _is_preemptive(station.order) else 0
    for line in range(first + skipped, first + 2 * station.levels):
        job = sim.lines[line].first
        if job != NONE:
            leave_line(sim, line, job)
            return job
    bag = station.first_bag + number - station.first_queue
    job = item_at(sim, bag, one_of(sim, station.stream, sim.heaps[bag].size))
    remove(sim, bag, job)
    return job


@compiled
def _served(sim: Sim, number: int, index: int) -> int:
    clock = clock_of(sim, number, 0)
    while index >= sim.heaps[clock].size:
        index -= sim.heaps[clock].size
        clock += 1
    return item_at(sim, clock, index)


@compiled
def _start(sim: Sim, job: int, is_newest: bool) -> None:
    own = sim.timers[job]
    queue = sim.queues[own.place]
    station = sim.stations[queue.station]
    queue.serving += 1
    if station.order != SHARING:
        count_busy(sim, queue.station, own.job_class, 1.0)
    if _is_preemptive(station.order):
        join_line(sim, _line(sim, job, False), job, is_newest)
    if station.clocks:
        _start_on_clock(sim, job, clock_of(sim, own.place, own.job_class))
    else:
        schedule(sim, job, sim.state.now + own.work)


@apart
def _start_on_clock(sim: Sim, job: int, clock: int) -> None:
    push(sim, clock, job, virtual_time(sim, clock) + sim.timers[job].work)


@compiled
def _stop(sim: Sim, job: int) -> None:
    own = sim.timers[job]
    queue = sim.queues[own.place]
    station = sim.stations[queue.station]
    queue.serving -= 1
    if station.order != SHARING:
        count_busy(sim, queue.station, own.job_class, -1.0)
    if _is_preemptive(station.order):
        leave_line(sim, _line(sim, job, False), job)
    if station.clocks:
        _stop_on_clock(sim, job, clock_of(sim, own.place, own.job_class))
    elif own.slot != NONE:
        own.work = cancel(sim, job)


@apart
def _stop_on_clock(sim: Sim, job: int, clock: int) -> None:
    sim.timers[job].work = max(remove(sim, clock, job) - virtual_time(sim, clock), 0.0)


@apart
def _interrupt(sim: Sim, job: int) -> None:
    """It keeps the work that is left, and is the next of its level to get a server."""
    _stop(sim, job)
    order = sim.stations[sim.queues[sim.timers[job].place].station].order
    join_line(sim, _line(sim, job, _is_preemptive(order)), job, True)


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
        timer, up = (
            station.first_outage + 2 * (number - station.first_queue),
            station.servers - queue.down,
        )
        set_rate(
            sim,
            timer,
            station.failure_rate * (up if station.fails_idle else min(up, queue.serving)),
        )
        set_rate(sim, timer + 1, station.repair_rate * min(queue.down, station.repairers))
    for at in range(sim.state.transfers * station.has_transfers):
        transfer = sim.transfers[at]
        longer, shorter = sim.queues[transfer.origin], sim.queues[transfer.target]
        has_spare = longer.jobs > sim.stations[longer.station].servers - longer.down
        set_rate(
            sim,
            transfer.timer,
            transfer.rate * (has_spare and longer.jobs - shorter.jobs >= transfer.gap),
        )
