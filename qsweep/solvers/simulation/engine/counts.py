"""Counts of jobs, and their integrals over time.

An integral is kept as minus the sum of each change times its time. Adding the count times the time
at the end of a stretch completes it, so a change costs one multiplication.
"""

from qsweep.solvers.simulation.engine.jit import FULL, Sim, apart, compiled, full_only
from qsweep.solvers.simulation.engine.rankings import rerank, resort
from qsweep.solvers.simulation.layout import BLOCK, NONE


@compiled
def elapsed(sim: Sim) -> float:
    return sim.state.now - sim.state.origin


@compiled
def count_at(sim: Sim, number: int, job_class: int, change: int) -> None:
    """A job or a task joins a queue, or leaves it."""
    queue, classes = sim.queues[number], sim.state.classes
    station, visit = sim.stations[queue.station], queue.station * classes + job_class
    queue.jobs += change
    station.jobs += change
    sim.held[number * classes + job_class].jobs += change
    sim.visits[visit].jobs += change
    sim.visit_totals[visit].jobs -= change * elapsed(sim)
    if station.buckets != NONE:
        resort(sim, queue.station, number, change)
    if station.is_watched:
        _tell_watchers(sim, queue.station, number, change)
    if FULL and change < 0 and station.when_full == BLOCK:
        note_vacancy(sim, number)


@full_only
def note_vacancy(sim: Sim, number: int) -> None:
    """The last of the linked queues names itself."""
    own, state = sim.waiting[number], sim.state
    if own.next_released == NONE and sim.lines[own.blocked].first != NONE:
        own.next_released = number if state.to_release == NONE else state.to_release
        state.to_release = number


@full_only
def set_aside(sim: Sim, job: int, change: int) -> None:
    own = sim.timers[job]
    sim.queues[own.place].aside += change
    sim.held[own.place * sim.state.classes + own.job_class].aside += change


@compiled
def count_busy(sim: Sim, place: int, job_class: int, change: float) -> None:
    visit = place * sim.state.classes + job_class
    sim.visits[visit].busy += change
    sim.visit_totals[visit].busy -= change * elapsed(sim)


@compiled
def count_in_network(sim: Sim, job_class: int, change: int) -> None:
    own = sim.classes[job_class]
    own.jobs += change
    sim.chains[own.chain].jobs += change
    sim.class_totals[job_class].jobs -= change * elapsed(sim)


@compiled
def count_down(sim: Sim, number: int, change: int) -> None:
    queue = sim.queues[number]
    queue.down += change
    sim.stations[queue.station].down += change
    sim.station_totals[queue.station].down -= change * elapsed(sim)


@apart
def end_stretch(sim: Sim) -> None:
    state, time = sim.state, elapsed(sim)
    for at in range(state.stations * state.classes):
        sim.visit_totals[at].jobs += sim.visits[at].jobs * time
        sim.visit_totals[at].busy += sim.visits[at].busy * time
    for at in range(state.classes):
        sim.class_totals[at].jobs += sim.classes[at].jobs * time
    if FULL:
        for at in range(state.pools * state.classes):
            sim.pool_totals[at].jobs += sim.entrances[at].jobs * time
        for at in range(state.pools):
            sim.pool_totals[at * state.classes].taken += sim.pools[at].taken * time
    for at in range(state.stations):
        sim.station_totals[at].down += sim.stations[at].down * time
        _note_length(sim, at, sim.stations[at].jobs)
        for other in range(at + 1 if state.has_pairs and sim.stations[at].jobs else 0):
            sim.pair_totals[at * state.stations + other] += time * (sim.stations[other].jobs > 0)


@apart
def _tell_watchers(sim: Sim, place: int, number: int, change: int) -> None:
    station, state = sim.stations[place], sim.state
    # Each ranking is a chooser, and the position of the station's first copy among its options.
    for at in range(station.first_ranking, station.first_ranking + 2 * station.rankings, 2):
        if sim.nodes[sim.choosers[sim.indices[at]].first_node + 1].ties:
            rerank(sim, sim.indices[at], sim.indices[at + 1] + number - station.first_queue)
    for at in range(station.first_group, station.first_group + station.groups):
        sim.groups[sim.indices[at]].jobs += change
    _note_length(sim, place, station.jobs - change)
    if state.has_pairs and station.jobs == (change > 0):
        for other in range(state.stations):
            if other == place or sim.stations[other].jobs:
                pair = max(place, other) * state.stations + min(place, other)
                sim.pair_totals[pair] -= change * elapsed(sim)


@compiled
def _note_length(sim: Sim, place: int, jobs: int) -> None:
    station, state = sim.stations[place], sim.state
    if state.lengths:
        at = place * state.lengths + min(jobs, state.lengths - 1)
        sim.length_totals[at] += state.now - station.since
        station.since = state.now
