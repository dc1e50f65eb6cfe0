"""The wait of a job for its first service at a visit: its alarms, and its totals."""

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.calendar import cancel, schedule
from qsweep.solvers.simulation.engine.draws import time_of
from qsweep.solvers.simulation.engine.jit import Sim, full_only
from qsweep.solvers.simulation.engine.jobs import drop_job, new_job
from qsweep.solvers.simulation.engine.passages import ROUNDING, bin_of
from qsweep.solvers.simulation.layout import NONE

_WAIT_FIELDS = layout.TOTALS["wait_totals"].itemsize // 8


@full_only
def visit_of(sim: Sim, job: int) -> int:
    own = sim.timers[job]
    return sim.queues[own.place].station * sim.state.classes + own.job_class


@full_only
def begin_wait(sim: Sim, job: int, size: float) -> None:
    own = sim.progress[job]
    own.stage, own.since, own.size = layout.FRESH, sim.state.now, size
    own.began, own.is_counted = sim.state.window, sim.state.is_watched
    sim.state.unfinished += own.is_counted
    sim.waiting[sim.timers[job].place].fresh += 1


@full_only
def set_alarms(sim: Sim, job: int) -> None:
    """For a job that did not start at once."""
    own, patience = sim.progress[job], sim.visits[visit_of(sim, job)].patience
    station = sim.stations[sim.queues[sim.timers[job].place].station]
    if patience > 0:
        time = patience * time_of(sim, station.patience_shape, 2 * job + 1)
        own.alarm = _alarm(sim, job, layout.PATIENCE, time)
    if station.linger >= 0:
        own.lingering = _alarm(sim, job, layout.LINGER, station.linger)


@full_only
def end_wait(sim: Sim, job: int, is_served: bool) -> None:
    own, line, visit = sim.progress[job], sim.waiting[sim.timers[job].place], visit_of(sim, job)
    line.fresh -= 1
    line.ripe -= own.is_ripe
    clear_alarms(sim, job)
    sim.state.unfinished -= own.is_counted
    # It counts in the row of totals in which it began.
    shift = (own.began - sim.state.window) * sim.state.window_width
    totals, wait = sim.wait_totals[visit + shift // _WAIT_FIELDS], sim.state.now - own.since
    totals.ended += 1
    totals.waited += wait
    totals.delayed += wait > 0 or not is_served
    if is_served and sim.visits[visit].histogram != NONE:
        _record_start(sim, sim.visits[visit].histogram, wait, shift)


@full_only
def clear_alarms(sim: Sim, job: int) -> None:
    own = sim.progress[job]
    silence(sim, own.alarm)
    silence(sim, own.lingering)
    own.alarm, own.lingering, own.is_ripe = NONE, NONE, 0


@full_only
def silence(sim: Sim, alarm: int) -> None:
    if alarm != NONE:
        if sim.timers[alarm].slot != NONE:
            cancel(sim, alarm)
        drop_job(sim, alarm)


@full_only
def _alarm(sim: Sim, job: int, kind: int, time: float) -> int:
    number = new_job(sim, sim.timers[job].job_class, 2 * job + 1)
    sim.timers[number].kind, sim.timers[number].parent = kind, job
    schedule(sim, number, sim.state.now + time)
    return number


@full_only
def _record_start(sim: Sim, histogram: int, wait: float, shift: int) -> None:
    state = sim.state
    first, low, high = shift + histogram * (state.waits + 1 + state.bins), 0, state.waits
    while low < high:
        middle = (low + high) >> 1
        is_longer = wait * (1 - ROUNDING) > sim.waits[middle]
        low, high = (middle + 1, high) if is_longer else (low, middle)
    sim.start_totals[first + low] += 1
    if state.bins:
        sim.start_totals[first + state.waits + 1 + bin_of(wait / state.time_unit)] += 1
