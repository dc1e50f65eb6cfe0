"""The jobs that a dispatcher sees at each of its options, now or when it last looked."""

from qsweep.solvers.simulation.engine.jit import FULL, Sim, compiled
from qsweep.solvers.simulation.layout import NONE


@compiled
def jobs_seen(sim: Sim, chooser: int, position: int) -> int:
    own = sim.choosers[chooser]
    if FULL and own.is_stale:
        return int(sim.options[own.first_option + position].seen)
    return jobs_at(sim, chooser, position)


@compiled
def jobs_at(sim: Sim, chooser: int, position: int) -> int:
    own = sim.choosers[chooser]
    option, jobs = sim.options[own.first_option + position], 0
    if option.queue != NONE:
        return sim.queues[option.queue].jobs
    for at in range(option.first_station, option.first_station + option.stations):
        if own.counts_class == NONE:
            jobs += sim.stations[sim.indices[at]].jobs
        else:
            jobs += sim.visits[sim.indices[at] * sim.state.classes + own.counts_class].jobs
    return jobs
