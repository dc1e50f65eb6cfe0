"""Which server a job has, where they differ, and how long it keeps that after its service."""

from qsweep.solvers.simulation.engine.draws import one_of
from qsweep.solvers.simulation.engine.jit import Sim, full_only
from qsweep.solvers.simulation.engine.jobs import drop_job
from qsweep.solvers.simulation.layout import NONE, SHARING


@full_only
def take_server(sim: Sim, job: int) -> None:
    """The fastest that is idle. From now on the job's work is in that server's time."""
    own = sim.timers[job]
    row = _first_kind(sim, own.place)
    if row != NONE:
        while sim.servers[row].idle == 0:
            row += 1
        sim.servers[row].idle -= 1
        own.work /= sim.servers[row].pace
    sim.progress[job].server = row


@full_only
def leave_server(sim: Sim, job: int) -> None:
    row = sim.progress[job].server
    if row != NONE:
        sim.servers[row].idle += 1
        sim.timers[job].work *= sim.servers[row].pace


@full_only
def keep_server(sim: Sim, job: int) -> None:
    """Until it is known that the job, or all of the batch, can go on."""
    _change_kept(sim, job, 1)


@full_only
def vacate(sim: Sim, job: int) -> None:
    batch, sim.progress[job].batch = sim.progress[job].batch, NONE
    if batch == NONE:
        _change_kept(sim, job, -1)
        return
    sim.timers[batch].tasks -= 1
    if sim.timers[batch].tasks == 0:
        _change_kept(sim, batch, -1)
        drop_job(sim, batch)


@full_only
def break_server(sim: Sim, row: int) -> None:
    sim.servers[row].idle -= 1
    sim.servers[row].broken += 1


@full_only
def idle_server(sim: Sim, number: int, index: int) -> int:
    row = _first_kind(sim, number)
    while index >= sim.servers[row].idle:
        index -= sim.servers[row].idle
        row += 1
    return row


@full_only
def mend_server(sim: Sim, number: int, stream: int) -> None:
    """Any of those that are down."""
    row = _first_kind(sim, number)
    if row != NONE:
        index = one_of(sim, stream, sim.queues[number].down)
        while index >= sim.servers[row].broken:
            index -= sim.servers[row].broken
            row += 1
        sim.servers[row].broken -= 1
        sim.servers[row].idle += 1


@full_only
def _first_kind(sim: Sim, number: int) -> int:
    station = sim.stations[sim.queues[number].station]
    offset = (number - station.first_queue) * station.kinds
    return station.first_kind + offset if station.kinds else NONE


@full_only
def _change_kept(sim: Sim, job: int, change: int) -> None:
    queue, row = sim.queues[sim.timers[job].place], sim.progress[job].server
    if sim.stations[queue.station].order != SHARING:
        queue.kept += change
    if row != NONE:
        sim.servers[row].idle -= change
