"""The work that a dispatcher sees at each of its options, and how a stale view is refreshed."""

from qsweep.solvers.simulation.engine.clocks import clock_of, virtual_time
from qsweep.solvers.simulation.engine.jit import Sim, full_only
from qsweep.solvers.simulation.engine.views import jobs_at
from qsweep.solvers.simulation.layout import NONE, RANKED


@full_only
def work_seen(sim: Sim, chooser: int, position: int) -> float:
    own = sim.choosers[chooser]
    if own.is_stale:
        return sim.options[own.first_option + position].seen
    return _work_at(sim, own.first_option + position)


@full_only
def refresh(sim: Sim, chooser: int) -> None:
    own = sim.choosers[chooser]
    for at in range(own.options):
        option = own.first_option + at
        sim.options[option].seen = (
            _work_at(sim, option) if own.sees_work else jobs_at(sim, chooser, at)
        )
    for at in range(sim.state.stations * (own.options > 0)):
        sim.numbers[own.first_seen + at] = sim.stations[at].jobs
    if own.mode == RANKED:
        sim.nodes[own.first_node + 1].ties = 0


@full_only
def _work_at(sim: Sim, number: int) -> float:
    option, work = sim.options[number], 0.0
    if option.queue != NONE:
        return _work_in(sim, option.queue)
    for at in range(option.first_station, option.first_station + option.stations):
        station = sim.stations[sim.indices[at]]
        for queue in range(station.first_queue, station.first_queue + station.copies):
            work += _work_in(sim, queue)
    return work


@full_only
def _work_in(sim: Sim, number: int) -> float:
    queue, line = sim.queues[number], sim.waiting[number]
    clocks = sim.stations[queue.station].clocks
    if queue.jobs == 0:
        # That also clears what rounding has left.
        line.unserved = line.dues = 0.0
        return 0.0
    work = line.unserved + (0.0 if clocks else line.dues - queue.serving * sim.state.now)
    for job_class in range(clocks):
        clock = clock_of(sim, number, job_class)
        work += sim.clocks[clock].dues - sim.heaps[clock].size * virtual_time(sim, clock)
    return work
