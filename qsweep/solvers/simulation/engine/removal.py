"""Take a job out of the network, wherever it and its tasks are."""

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.arrivals import throttle
from qsweep.solvers.simulation.engine.batches import leave_batch
from qsweep.solvers.simulation.engine.counts import count_at, count_in_network, set_aside
from qsweep.solvers.simulation.engine.jit import Sim, full_only
from qsweep.solvers.simulation.engine.jobs import drop_job, remove_task, step_out
from qsweep.solvers.simulation.engine.passages import end_passages
from qsweep.solvers.simulation.engine.pools import hold_pools, leave_entrance
from qsweep.solvers.simulation.engine.queues import settle, stop, withdraw
from qsweep.solvers.simulation.engine.servers import vacate
from qsweep.solvers.simulation.layout import NONE


@full_only
def remove_job(sim: Sim, job: int) -> None:
    cancel_tasks(sim, job, NONE)
    _take_out(sim, job)
    hold_pools(sim, job, 0)
    end_passages(sim, job)
    count_in_network(sim, sim.timers[job].job_class, -1)
    throttle(sim, sim.timers[job].job_class)
    drop_job(sim, job)


@full_only
def cancel_tasks(sim: Sim, job: int, but: int) -> None:
    task = sim.progress[job].first_task
    while task != NONE:
        following = sim.progress[task].next_task
        if task != but:
            _take_out(sim, task)
            end_task(sim, task)
            drop_job(sim, task)
        task = following


@full_only
def end_task(sim: Sim, task: int) -> None:
    remove_task(sim, task)
    hold_pools(sim, task, 0)


@full_only
def call_up(sim: Sim, job: int) -> None:
    """One that is DONE, as it would be just after its service."""
    step_out(sim, job)
    set_aside(sim, job, -1)
    count_at(sim, sim.timers[job].place, sim.timers[job].job_class, -1)


@full_only
def _take_out(sim: Sim, job: int) -> None:
    own, stage = sim.timers[job], sim.progress[job].stage
    if stage == layout.FRESH or stage == layout.PAUSED:
        withdraw(sim, job)
    elif stage == layout.SERVED:
        stop(sim, job)
        count_at(sim, own.place, own.job_class, -1)
    elif stage == layout.IN_BATCH:
        leave_batch(sim, job)
    elif stage == layout.DONE:
        call_up(sim, job)
        vacate(sim, job)
    elif stage == layout.SHUT_OUT:
        step_out(sim, job)
    elif stage == layout.AT_ENTRANCE:
        leave_entrance(sim, job)
    if layout.FRESH <= stage <= layout.DONE:
        settle(sim, own.place)
