"""The rate at which the timer of a class's arrivals runs."""

from qsweep.solvers.simulation.engine.calendar import set_rate
from qsweep.solvers.simulation.engine.formulas import rate_of
from qsweep.solvers.simulation.engine.jit import FULL, Sim, apart, compiled, full_only
from qsweep.solvers.simulation.layout import NONE


@compiled
def set_arrival_rate(sim: Sim, job_class: int) -> None:
    own = sim.classes[job_class]
    if own.arrival_formula != NONE:
        own.arrival_rate = rate_of(sim, own.arrival_formula, sim.chains[own.chain].jobs)
    rate = own.arrival_rate
    if FULL:
        rate *= (own.during_bursts if own.in_burst else own.between_bursts) / own.batch
    set_rate(sim, own.timer, rate)


@compiled
def throttle(sim: Sim, job_class: int) -> None:
    """After the number of jobs in the network has changed."""
    chain = sim.classes[job_class].chain
    if sim.chains[chain].is_throttled:
        _set_arrival_rates(sim, chain)


@apart
def _set_arrival_rates(sim: Sim, chain: int) -> None:
    for other in range(sim.state.classes):
        if sim.classes[other].chain == chain and sim.classes[other].arrival_formula != NONE:
            set_arrival_rate(sim, other)


@full_only
def set_burst(sim: Sim, timer: int, is_on: bool) -> None:
    own = sim.classes[sim.timers[timer].job_class]
    own.in_burst = int(is_on)
    set_rate(sim, timer, own.burst_ends if is_on else own.burst_starts)
    set_arrival_rate(sim, sim.timers[timer].job_class)
