"""Service whose speed changes, as under processor sharing.

The jobs of a queue that all progress alike share a *virtual clock*, and each is due when that has
advanced by its work. A change of speed then moves one timer, however many jobs there are.
"""

from qsweep.solvers.simulation.engine.calendar import cancel, schedule
from qsweep.solvers.simulation.engine.counts import count_busy
from qsweep.solvers.simulation.engine.formulas import speed_of
from qsweep.solvers.simulation.engine.jit import FULL, Sim, apart, compiled, full_only
from qsweep.solvers.simulation.layout import NONE, SHARING


@compiled
def clock_of(sim: Sim, number: int, job_class: int) -> int:
    """The number of a clock is that of its heap."""
    station = sim.stations[sim.queues[number].station]
    own = job_class if station.clocks > 1 else 0
    return station.first_clock + (number - station.first_queue) * station.clocks + own


@compiled
def virtual_time(sim: Sim, number: int) -> float:
    clock = sim.clocks[number]
    return clock.virtual + clock.rate * (sim.state.now - clock.since)


@apart
def retime(sim: Sim, number: int) -> None:
    """Set the clocks of a queue to the speeds of its present state."""
    queue, classes = sim.queues[number], sim.state.classes
    station, speed = sim.stations[queue.station], 1.0
    level = _fair_level(sim, number) if FULL and station.is_weighted else 0.0
    if station.order == SHARING:
        share = min((station.servers - queue.down) / max(queue.jobs - queue.aside, 1), 1.0)
        for job_class in range(classes):
            if FULL and station.is_weighted:
                share = min(level * sim.visits[queue.station * classes + job_class].weight, 1.0)
            held = sim.held[number * classes + job_class]
            busy = (held.jobs - held.aside) * share
            count_busy(sim, queue.station, job_class, busy - held.busy)
            held.busy = busy
        speed = 1.0 if FULL and station.is_weighted else share
    if queue.serving and station.speed != NONE:
        speed *= speed_of(sim, station.speed, queue.jobs) / min(queue.jobs, station.servers)
    for at in range(
        station.first_group, station.first_group + station.groups * (queue.serving > 0)
    ):
        group = sim.groups[sim.indices[at]]
        speed *= speed_of(sim, group.speed, group.jobs)
    for job_class in range(station.clocks):
        clock = clock_of(sim, number, job_class)
        own = speed * _class_speed(sim, number, job_class) if sim.heaps[clock].size else 0.0
        if FULL and station.is_weighted:
            own *= min(level * sim.visits[queue.station * classes + job_class].weight, 1.0)
        if FULL:
            own *= sim.visits[queue.station * classes + job_class].pace
        _set_speed(sim, clock, own)


@full_only
def _fair_level(sim: Sim, number: int) -> float:
    """A job's share of a server for each unit of weight. None gets more than a whole server."""
    queue, classes, level = sim.queues[number], sim.state.classes, 0.0
    for _ in range(classes):
        spare, weights = float(sim.stations[queue.station].servers - queue.down), 0.0
        for job_class in range(classes):
            held = sim.held[number * classes + job_class]
            weight = sim.visits[queue.station * classes + job_class].weight
            if level * weight >= 1:
                spare -= held.jobs - held.aside
            else:
                weights += (held.jobs - held.aside) * weight
        if weights == 0:
            break
        level = max(spare / weights, level)
    return level


@compiled
def _class_speed(sim: Sim, number: int, job_class: int) -> float:
    queue, classes = sim.queues[number], sim.state.classes
    station, first = sim.stations[queue.station], queue.station * classes
    jobs = sim.held[number * classes + job_class].jobs
    if station.class_rates != NONE:
        # A table by class and by the jobs of each. The class shares its rate among its own jobs.
        at = station.class_rates + sim.visits[first + job_class].level
        for other in range(classes):
            visit = sim.visits[first + other]
            held = sim.held[number * classes + other]
            at += visit.stride * min(held.jobs - held.aside, visit.last)
        jobs -= sim.held[number * classes + job_class].aside
        return sim.numbers[at] * (queue.jobs - queue.aside) / jobs
    formula = sim.visits[first + job_class].speed
    return 1.0 if formula == NONE else speed_of(sim, formula, jobs)


@compiled
def _set_speed(sim: Sim, number: int, speed: float) -> None:
    clock, heap, now = sim.clocks[number], sim.heaps[number], sim.state.now
    clock.virtual = virtual_time(sim, number) if heap.size else 0.0
    clock.rate, clock.since = speed, now
    if sim.timers[clock.timer].slot != NONE:
        cancel(sim, clock.timer)
    if speed > 0:
        schedule(
            sim, clock.timer, now + max(sim.entries[heap.start].key - clock.virtual, 0) / speed
        )
