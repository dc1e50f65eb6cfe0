"""Jobs that are served together. The batch is served like a job, and its members stand aside."""

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.counts import count_at, set_aside
from qsweep.solvers.simulation.engine.formulas import speed_of
from qsweep.solvers.simulation.engine.jit import Sim, full_only
from qsweep.solvers.simulation.engine.jobs import drop_job, new_job, stand_in
from qsweep.solvers.simulation.engine.lines import last_in, next_in_line
from qsweep.solvers.simulation.engine.queues import leave_queue, settle, start, stop, usable_servers
from qsweep.solvers.simulation.engine.servers import keep_server
from qsweep.solvers.simulation.engine.waits import end_wait, visit_of
from qsweep.solvers.simulation.layout import NONE


@full_only
def gather(sim: Sim, number: int) -> None:
    """Start one batch, if a server is free. One that a failure has interrupted goes first."""
    queue, line = sim.queues[number], sim.waiting[number]
    station = sim.stations[queue.station]
    if queue.serving >= usable_servers(sim, number):
        return
    if last_in(sim, number, False) != NONE:
        start(sim, next_in_line(sim, number), False)
    elif line.fresh >= station.least_batch or line.ripe:
        start(sim, _formed(sim, number, min(line.fresh, station.most_batch)), False)
    else:
        return
    settle(sim, number)


@full_only
def _formed(sim: Sim, number: int, size: int) -> int:
    first = last = next_in_line(sim, number)
    batch, visit = (
        new_job(sim, sim.timers[first].job_class, 2 * first),
        sim.visits[visit_of(sim, first)],
    )
    mean = visit.service_time if visit.batch_time == NONE else speed_of(sim, visit.batch_time, size)
    own = sim.timers[batch]
    own.place, own.tasks, own.work = number, size, mean * sim.progress[first].size
    sim.progress[batch].members = first
    sim.queues[number].aside -= 1
    sim.waiting[number].unserved += own.work
    for index in range(size):
        job = next_in_line(sim, number) if index else first
        sim.timers[last].next = job
        sim.timers[job].next, last = NONE, job
        end_wait(sim, job, True)
        sim.waiting[number].unserved -= sim.timers[job].work
        set_aside(sim, job, 1)
        sim.progress[job].stage, sim.progress[job].batch = layout.IN_BATCH, batch
    return batch


@full_only
def finish_batch(sim: Sim, batch: int) -> None:
    """Its members leave one by one, and the last frees the server."""
    stop(sim, batch)
    keep_server(sim, batch)
    sim.queues[sim.timers[batch].place].aside += 1
    job = sim.progress[batch].members
    while job != NONE:
        following = sim.timers[job].next
        stand_in(sim, sim.state.leaving, job, layout.DONE)
        job = following


@full_only
def leave_batch(sim: Sim, job: int) -> None:
    """The others are served on, for as long as they would have been."""
    own, batch = sim.timers[job], sim.progress[job].batch
    before = sim.progress[batch].members
    if before == job:
        sim.progress[batch].members = own.next
    else:
        while sim.timers[before].next != job:
            before = sim.timers[before].next
        sim.timers[before].next = own.next
    set_aside(sim, job, -1)
    count_at(sim, own.place, own.job_class, -1)
    sim.timers[batch].tasks -= 1
    if sim.timers[batch].tasks == 0:
        if sim.progress[batch].stage == layout.SERVED:
            stop(sim, batch)
        else:
            leave_queue(sim, batch)
        sim.queues[own.place].aside += 1
        drop_job(sim, batch)
