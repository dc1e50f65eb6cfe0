"""Making and dropping jobs, and the lines that they stand in."""

from qsweep.solvers.simulation.engine.draws import next_word
from qsweep.solvers.simulation.engine.jit import FULL, Sim, compiled, full_only
from qsweep.solvers.simulation.layout import JOB, NONE, NOWHERE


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
    if FULL:
        _reset(sim, number)
    return number


@full_only
def _reset(sim: Sim, job: int) -> None:
    own = sim.progress[job]
    own.alarm = own.lingering = own.batch = own.members = own.client = own.first_task = NONE
    own.pools_held = own.borrowed = own.is_ripe = 0


@compiled
def drop_job(sim: Sim, number: int) -> None:
    sim.timers[number].next = sim.state.free_timer
    sim.state.free_timer = number
    if FULL:
        sim.progress[number].stage = NOWHERE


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


@full_only
def stand_in(sim: Sim, line: int, job: int, stage: int) -> None:
    """A line that is not one for a server."""
    sim.progress[job].line, sim.progress[job].stage = line, stage
    join_line(sim, line, job, False)


@full_only
def step_out(sim: Sim, job: int) -> None:
    leave_line(sim, sim.progress[job].line, job)
    sim.progress[job].stage = NOWHERE


@full_only
def add_task(sim: Sim, job: int, task: int) -> None:
    whole, own = sim.progress[job], sim.progress[task]
    own.previous_task, own.next_task, own.borrowed = NONE, whole.first_task, whole.pools_held
    if whole.first_task != NONE:
        sim.progress[whole.first_task].previous_task = task
    whole.first_task = task


@full_only
def remove_task(sim: Sim, task: int) -> None:
    own = sim.progress[task]
    if own.previous_task == NONE:
        sim.progress[sim.timers[task].parent].first_task = own.next_task
    else:
        sim.progress[own.previous_task].next_task = own.next_task
    if own.next_task != NONE:
        sim.progress[own.next_task].previous_task = own.previous_task


@full_only
def whole_job(sim: Sim, job: int) -> int:
    """Of a task, or the job itself."""
    return job if sim.timers[job].parent == NONE else sim.timers[job].parent
