"""The order in which the jobs at one copy of a station get a server.

A queue has two lines for each level of priority. The first holds the jobs in service if they can be
preempted, and otherwise those that a failure has interrupted. The second holds those that wait,
unless they are in a heap, its *bag*: to be drawn at random, or by their work.
"""

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.clocks import clock_of, virtual_time
from qsweep.solvers.simulation.engine.draws import one_of
from qsweep.solvers.simulation.engine.heaps import item_at, remove
from qsweep.solvers.simulation.engine.jit import FULL, Sim, compiled, float_of, full_only
from qsweep.solvers.simulation.engine.jobs import leave_line
from qsweep.solvers.simulation.layout import AT_RANDOM, LAST_FIRST, NONE, PREEMPTIVE, SHARING


@compiled
def is_preemptive(order: int) -> bool:
    return order == PREEMPTIVE or order == LAST_FIRST or (FULL and order == layout.LEAST_LEFT)


@compiled
def line_of(sim: Sim, job: int, waits: bool) -> int:
    own = sim.timers[job]
    place = sim.queues[own.place].station
    level = sim.visits[place * sim.state.classes + own.job_class].level
    return _first_line(sim, own.place) + waits * sim.stations[place].levels + level


@compiled
def bag_of(sim: Sim, number: int) -> int:
    station = sim.stations[sim.queues[number].station]
    return station.first_bag + number - station.first_queue


@compiled
def last_in(sim: Sim, number: int, waits: bool) -> int:
    levels = sim.stations[sim.queues[number].station].levels
    first = _first_line(sim, number) + waits * levels
    for line in range(first + levels - 1, first - 1, -1):
        if sim.lines[line].last != NONE:
            return sim.lines[line].last
    return NONE


@compiled
def next_in_line(sim: Sim, number: int) -> int:
    """It leaves the line."""
    station, first = sim.stations[sim.queues[number].station], _first_line(sim, number)
    skipped = station.levels if is_preemptive(station.order) else 0
    for line in range(first + skipped, first + 2 * station.levels):
        job = sim.lines[line].first
        if job != NONE:
            leave_line(sim, line, job)
            return job
    bag, is_by_work = bag_of(sim, number), FULL and station.order != AT_RANDOM
    job = item_at(sim, bag, 0 if is_by_work else one_of(sim, station.stream, sim.heaps[bag].size))
    remove(sim, bag, job)
    return job


@compiled
def served_at(sim: Sim, number: int, index: int) -> int:
    """One of the jobs in service at a queue that has clocks."""
    clock = clock_of(sim, number, 0)
    while index >= sim.heaps[clock].size:
        index -= sim.heaps[clock].size
        clock += 1
    return item_at(sim, clock, index)


@compiled
def first_to_yield(sim: Sim, number: int) -> int:
    """Under preemption, the job in service with the least claim to its server."""
    found = last_in(sim, number, False)
    if FULL and sim.stations[sim.queues[number].station].order == layout.LEAST_LEFT:
        job = found
        while job != NONE:
            found = job if work_left(sim, job) > work_left(sim, found) else found
            job = sim.timers[job].previous
    return found


@full_only
def work_left(sim: Sim, job: int) -> float:
    """Of a job in service."""
    own, server = sim.timers[job], sim.progress[job].server
    if sim.stations[sim.queues[own.place].station].clocks:
        clock = clock_of(sim, own.place, own.job_class)
        left = sim.entries[sim.heaps[clock].start + own.slot].key - virtual_time(sim, clock)
    else:
        left = float_of(sim.calendar[sim.state.leaves + own.slot].due) - sim.state.now
    return left if server == NONE else left * sim.servers[server].pace


@compiled
def last_to_be_served(sim: Sim, number: int, stream: int) -> int:
    """Where there is no order, any job that waits."""
    queue = sim.queues[number]
    station, bag = sim.stations[queue.station], bag_of(sim, number)
    if station.order == SHARING:
        return served_at(sim, number, one_of(sim, stream, queue.serving))
    if station.order == AT_RANDOM:
        waiting = queue.jobs - queue.aside - queue.serving
        drawn = one_of(sim, stream, sim.heaps[bag].size if station.most_batch else waiting)
        if drawn < sim.heaps[bag].size:
            return item_at(sim, bag, drawn)
    elif FULL and station.first_bag != NONE and sim.heaps[bag].size:
        return _longest(sim, bag)
    job = last_in(sim, number, True)
    return job if job != NONE else last_in(sim, number, False)


@full_only
def _longest(sim: Sim, bag: int) -> int:
    start = found = sim.heaps[bag].start
    for at in range(start, start + sim.heaps[bag].size):
        found = at if sim.entries[at].key > sim.entries[found].key else found
    return sim.entries[found].item


@compiled
def _first_line(sim: Sim, number: int) -> int:
    station = sim.stations[sim.queues[number].station]
    return station.first_line + (number - station.first_queue) * 2 * station.levels
