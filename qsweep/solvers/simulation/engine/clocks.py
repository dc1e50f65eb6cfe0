"""Service whose speed changes, as under processor sharing.

The jobs of a queue that all progress alike share a *virtual clock*, and each is due when that has
advanced by its work. A change of speed then moves one timer, however many jobs there are.
"""

from qsweep.solvers.simulation.engine.calendar import cancel, schedule
from qsweep.solvers.simulation.engine.counts import count_busy
from qsweep.solvers.simulation.engine.formulas import speed_of
from qsweep.solvers.simulation.engine.jit import Sim, apart, compiled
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
    if station.order == SHARING:
        speed = min((station.servers - queue.down) / max(queue.jobs, 1), 1.0)
        for job_class in range(classes):
            held = sim.held[number * classes + job_class]
            count_busy(sim, queue.station, job_class, held.jobs * speed - held.busy)
            held.busy = held.jobs * speed
    if queue.serving and station.speed != NONE:
        speed *= speed_of(sim, station.speed, queue.jobs) / min(queue.jobs, station.servers)
    for at in range(
        station.first_group, station.first_group + station.groups * (queue.serving > 0)
    ):
        group = sim.groups[sim.indices[at]]
        speed *= speed_of(sim, group.speed, group.jobs)
    for job_class in range(station.clocks):
        clock = clock_of(sim, number, job_class)
        _set_speed(
            sim,
            clock,
            speed * _class_speed(sim, number, job_class) if sim.heaps[clock].size else 0.0,
        )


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
            at += visit.stride * min(sim.held[number * classes + other].jobs, visit.last)
        return sim.numbers[at] * queue.jobs / jobs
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
