"""What follows when a job finishes, gives up or is late.

A client is a timer whose `parent` is its job, if that is still there. `tasks` counts its attempts.
"""

import numpy as np

from qsweep.model.network import SINK
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.engine.calendar import cancel, schedule
from qsweep.solvers.simulation.engine.formulas import rate_of
from qsweep.solvers.simulation.engine.jit import Sim, full_only
from qsweep.solvers.simulation.engine.jobs import new_job, stand_in
from qsweep.solvers.simulation.engine.passages import ROUNDING
from qsweep.solvers.simulation.engine.removal import remove_job
from qsweep.solvers.simulation.engine.waits import silence
from qsweep.solvers.simulation.layout import LATE, NONE


@full_only
def begin_attempt(sim: Sim, job: int, client: int) -> None:
    """A job without a client gets one, if its class has them."""
    job_class = sim.timers[job].job_class
    if client == NONE and sim.classes[job_class].has_client:
        client = new_job(sim, job_class, 2 * job + 1)
        sim.timers[client].tasks = 0
    sim.progress[job].client = client
    if client >= 0:
        own, timeout = sim.timers[client], sim.classes[job_class].timeout
        own.kind, own.parent = layout.TIMEOUT, job
        own.tasks += 1
        if timeout < np.inf:
            schedule(sim, client, sim.state.now + timeout * (1 + ROUNDING))


@full_only
def has_vanished(sim: Sim, job: int, place: int) -> bool:
    """Finish the job if this is where it ends. A closed one that is late has been replaced."""
    own, job_class = sim.progress[job], sim.timers[job].job_class
    is_closed = sim.classes[job_class].is_closed
    if place != (sim.classes[job_class].home if is_closed else SINK):
        return False
    if own.client != LATE:
        sim.class_totals[job_class].good += 1
        silence(sim, own.client)
        own.client = NONE
    elif is_closed:
        remove_job(sim, job)
        return True
    return False


@full_only
def drop(sim: Sim, job: int) -> None:
    """At the queue that has just refused it, or one of its tasks."""
    place = sim.queues[sim.state.refuser].station
    sim.wait_totals[place * sim.state.classes + sim.timers[job].job_class].dropped += 1
    give_up(sim, job, True)


@full_only
def give_up(sim: Sim, job: int, has_failed: bool) -> None:
    """A client learns at once that its job was dropped, and only by its timeout of abandonment."""
    client, job_class = sim.progress[job].client, sim.timers[job].job_class
    is_closed = sim.classes[job_class].is_closed
    if client == NONE and is_closed:
        _send_home(sim, job)
    remove_job(sim, job)
    if client >= 0:
        sim.timers[client].parent = NONE
        if has_failed:
            try_again(sim, client)
        elif is_closed or sim.timers[client].slot == NONE:
            _dismiss(sim, client)


@full_only
def time_out(sim: Sim, client: int) -> None:
    job = sim.timers[client].parent
    if job != NONE:
        sim.progress[job].client = LATE
        if sim.classes[sim.timers[client].job_class].cancels:
            remove_job(sim, job)
    try_again(sim, client)


@full_only
def try_again(sim: Sim, client: int) -> None:
    own = sim.timers[client]
    rules = sim.classes[own.job_class]
    if own.tasks > rules.retries:
        _dismiss(sim, client)
        return
    if own.slot != NONE:
        cancel(sim, client)
    own.kind, own.parent = layout.BACKOFF, NONE
    schedule(sim, client, sim.state.now + rate_of(sim, rules.backoff, own.tasks))


@full_only
def _dismiss(sim: Sim, client: int) -> None:
    if sim.classes[sim.timers[client].job_class].is_closed:
        _send_home(sim, client)
    silence(sim, client)


@full_only
def _send_home(sim: Sim, giver: int) -> None:
    """A new job takes the place of the one that has given up."""
    job = new_job(sim, sim.classes[sim.timers[giver].job_class].home_class, 2 * giver + 1)
    stand_in(sim, sim.state.returning, job, layout.NOWHERE)
