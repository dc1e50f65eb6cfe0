"""Making and dropping jobs, and the lines that they stand in."""

from qsweep.solvers.simulation.engine.draws import next_word
from qsweep.solvers.simulation.engine.jit import Sim, compiled
from qsweep.solvers.simulation.layout import JOB, NONE


@compiled
def new_job(sim: Sim, job_class: int, stream: int) -> int:
    """It has random streams of its own, so that its services are the same in every design."""
    state = sim.state
    number = state.free_timer
    if number == NONE:
        number = state.used_timers
        state.used_timers += 1
        if state.used_timers + state.most_added > state.most_timers:
            state.is_short = True
    else:
        state.free_timer = sim.timers[number].next
    job = sim.timers[number]
    job.kind, job.job_class, job.parent, job.slot = JOB, job_class, NONE, NONE
    word = next_word(sim, stream)
    sim.streams[2 * number], sim.streams[2 * number + 1] = word, ~word
    return number


@compiled
def drop_job(sim: Sim, number: int) -> None:
    sim.timers[number].next = sim.state.free_timer
    sim.state.free_timer = number


@compiled
def join_line(sim: Sim, number: int, job: int, at_front: bool) -> None:
    line, own = sim.lines[number], sim.timers[job]
    if line.first == NONE:
        own.previous = own.next = NONE
        line.first = line.last = job
    elif at_front:
        own.previous, own.next = NONE, line.first
        sim.timers[line.first].previous = job
        line.first = job
    else:
        own.previous, own.next = line.last, NONE
        sim.timers[line.last].next = job
        line.last = job


@compiled
def leave_line(sim: Sim, number: int, job: int) -> None:
    line, own = sim.lines[number], sim.timers[job]
    if own.previous == NONE:
        line.first = own.next
    else:
        sim.timers[own.previous].next = own.next
    if own.next == NONE:
        line.last = own.previous
    else:
        sim.timers[own.next].previous = own.previous
