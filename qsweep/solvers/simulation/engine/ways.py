"""Where a job would go: through routing and dispatchers, to a queue that may have no room."""

from qsweep.solvers.simulation.engine.dispatch import choose
from qsweep.solvers.simulation.engine.draws import one_of, uniform
from qsweep.solvers.simulation.engine.formulas import chance_of
from qsweep.solvers.simulation.engine.jit import FULL, Sim, apart, compiled
from qsweep.solvers.simulation.engine.pools import obstacle_at, set_out
from qsweep.solvers.simulation.layout import NO_QUEUE, NONE, REJECTED


@compiled
def draw_move(sim: Sim, origin: int, job: int) -> int:
    row = sim.rows[(origin + 1) * sim.state.classes + sim.timers[job].job_class]
    low, high = row.first, row.first + row.count - 1
    drawn = uniform(sim, 2 * job + 1) if low < high else 0.0
    while low < high:
        middle = (low + high) >> 1
        low, high = (low, middle) if drawn < sim.moves[middle].threshold else (middle + 1, high)
    return low


@compiled
def find_way(sim: Sim, origin: int, move: int, job: int) -> int:
    """The queue that takes the job. It leaves the places on the way in `sim.route`."""
    job_class = sim.moves[move].job_class
    sim.route[0], sim.state.route_length = origin, 1
    if FULL:
        set_out(sim, job)
    queue = land(sim, sim.moves[move].target, job_class, 2 * job + 1)
    return admitted(sim, queue, job_class, 2 * job + 1)


@compiled
def land(sim: Sim, place: int, job_class: int, stream: int) -> int:
    """Go through dispatchers to a queue, a fork or the sink, or as far as the pools allow."""
    state, queue = sim.state, NO_QUEUE
    while True:
        sim.route[state.route_length] = place
        state.route_length += 1
        if FULL and state.pools:
            obstacle = obstacle_at(sim, place, job_class)
            if obstacle:
                return obstacle
        if place < state.stations or sim.forks[place].branches:
            break
        option = sim.options[choose(sim, (place - state.stations) * state.classes + job_class)]
        place, queue = option.place, option.queue
    if queue != NO_QUEUE or not 0 <= place < state.stations:
        return queue
    station = sim.stations[place]
    return station.first_queue + (one_of(sim, stream, station.copies) if station.copies > 1 else 0)


@compiled
def admitted(sim: Sim, queue: int, job_class: int, stream: int) -> int:
    """The same queue, or REJECTED."""
    if queue < 0 or not sim.stations[sim.queues[queue].station].rejects:
        return queue
    place = sim.queues[queue].station
    totals = sim.visit_totals[place * sim.state.classes + job_class]
    if admits(sim, queue, job_class, stream):
        totals.admitted += 1
        return queue
    totals.rejected += 1
    if FULL:
        sim.state.refusal, sim.state.refuser = sim.stations[place].when_full, queue
    return REJECTED


@compiled
def has_room(sim: Sim, number: int, job_class: int) -> bool:
    queue, classes = sim.queues[number], sim.state.classes
    visit = sim.visits[queue.station * classes + job_class]
    held = sim.held[number * classes + job_class].jobs
    return queue.jobs < sim.stations[queue.station].capacity and held < visit.capacity


@apart
def admits(sim: Sim, number: int, job_class: int, stream: int) -> bool:
    if not has_room(sim, number, job_class):
        return False
    queue, classes, chance = sim.queues[number], sim.state.classes, 1.0
    station, visit = sim.stations[queue.station], sim.visits[queue.station * classes + job_class]
    if station.accept != NONE:
        chance = chance_of(sim, station.accept, queue.jobs)
    if visit.accept != NONE and chance > 0:
        chance *= chance_of(sim, visit.accept, sim.held[number * classes + job_class].jobs)
    return chance >= 1 or uniform(sim, stream) < chance
