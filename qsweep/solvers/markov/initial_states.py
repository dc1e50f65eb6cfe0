"""States from which to explore."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from qsweep.dynamics.disciplines import Discipline
from qsweep.dynamics.station_state import Job
from qsweep.solvers.markov.queue_bounds import QueueBounds, outside
from qsweep.solvers.markov.rules import Rules
from qsweep.solvers.markov.states import StateLayout
from qsweep.solvers.markov.structure import Structure
from qsweep.solvers.markov.transitions import Transitions

_LEVELS_BETWEEN_SEEDS = 4


class NoRoomError(Exception):
    """The capacities do not hold the closed jobs."""


def start_states(rules: Rules, structure: Structure) -> np.ndarray:
    """[state, column]. Closed jobs in several orders: those that cannot overtake keep one."""
    layout = rules.layout
    classes = layout.network.classes
    by_class = [
        [index] * structure.of(each.population)
        for index, each in enumerate(classes)
        if each.population
    ]
    # Classes with the least choice of stations are placed first.
    by_class = sorted(filter(None, by_class), key=lambda jobs: len(classes[jobs[0]].stations))
    grouped = [job for jobs in by_class for job in jobs]
    mixed = [job for jobs in itertools.zip_longest(*by_class) for job in jobs if job is not None]
    orders = dict.fromkeys(map(tuple, (grouped, mixed, grouped[::-1], mixed[::-1])))
    states = [state for order in orders if (state := _place(rules, structure, order)) is not None]
    if not states:
        raise NoRoomError
    return layout.canonical(np.array(states, np.int32))


def _place(rules: Rules, structure: Structure, order: Sequence[int]) -> np.ndarray | None:
    layout, network = rules.layout, rules.layout.network
    dispatched = {target for each in network.dispatchers for target in each.targets}
    homes = [
        sorted({move.origin.place for move in each.moves} & each.stations)
        for each in network.classes
    ]
    state = np.zeros(layout.width, np.int32)
    held = np.zeros((layout.width, len(network.classes)), int)

    def has_room(station: int, column: int, job_class: int) -> bool:
        return all(
            (held[column].sum() if each.job_class is None else held[column, job_class])
            < structure.of(each.capacity)
            for each in network.stations[station].admissions
            if each.capacity and each.job_class in (None, job_class)
        )

    for job_class in order:
        if not homes[job_class]:
            # Its jobs go from fork to fork.
            fork = network.classes[job_class].moves[0].origin.place
            transitions = Transitions(np.zeros(1, int), state[None], np.ones(1))
            state = next(rules.sender.send(transitions, fork, Job(job_class)))[0].state[0]
            continue
        # Queues behind a dispatcher are filled last and evenly: it might never build a long one.
        choices = [
            (
                bool(network.pools_needed(station)),
                station in dispatched,
                held[column].sum() * (station in dispatched),
                station,
                column,
            )
            for station in homes[job_class]
            for column in layout.columns[station]
            if has_room(station, column, job_class)
        ]
        if not choices:
            return None
        *_, station, column = min(choices)
        paths = Transitions(np.zeros(1, int), state[None], np.ones(1)).noting(
            entering=np.array([column])
        )
        if (state := _placed(rules, paths, station, Job(job_class))) is None:
            return None
        held[column, job_class] += 1
    return rules.settled([Transitions(np.zeros(1, int), state[None], np.ones(1))])[0].state[0]


def _placed(rules: Rules, paths: Transitions, station: int, job: Job) -> Any:
    """Only pools can hold it up. `accept` has no say in where jobs start."""
    layout, column = rules.layout, paths.notes["entering"]
    if layout.network.pools_needed(station):
        sent = rules.sender.send(paths, station, job, has_copy=True)
        return next((each.state[0] for each, taken in sent if taken and len(each)), None)
    outcomes = layout.tables[station].apply(Discipline.join, paths.read(column), layout.jobs(job))
    return paths.after(outcomes, column).state[0]


def seed_states(
    layout: StateLayout, start: np.ndarray, queue_bounds: QueueBounds, level: int
) -> np.ndarray:
    """States midway between the queue bounds, [state, column].

    Exploring from all of them at once takes a few rounds, instead of one for each level. A seed
    that the network cannot reach is only a transient state.
    """
    network = layout.network
    queues = [
        (bound.slope, bound.station, column, layout.jobs(Job(job_class)))
        for bound in queue_bounds
        for column in layout.columns[bound.station]
        for job_class in [
            index
            for index, each in enumerate(network.classes)
            if each.population is None and bound.station in each.stations
        ][:1]
    ]
    if (
        network.forks
        or layout.tracks_waits
        or not queues
        or len(queue_bounds) < len(network.stations)
    ):
        return start[:0]
    slopes, held = np.array([queue[0] for queue in queues]), np.zeros(len(queues))
    state, seeds = start[0].copy(), []
    for jobs in range(1, level + 1):
        behind = int((slopes * jobs - held).argmax())
        _, station, column, job = queues[behind]
        state[column] = layout.tables[station].apply(Discipline.join, state[[column]], job).state[0]
        held[behind] += 1
        if jobs % _LEVELS_BETWEEN_SEEDS == 0:
            seeds.append(state.copy())
    found = layout.canonical(np.array(seeds, np.int32).reshape(-1, layout.width))
    return found[~outside(queue_bounds, layout, found)]
