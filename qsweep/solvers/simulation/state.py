"""What a replication carries from event to event. The last axis of every array is the lane.

An array that the network does not need has no rows, and so costs nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from qsweep.solvers.simulation.blueprint import Blueprint
from qsweep.solvers.simulation.tables import Tables

# In place of a queue: an empty slot, and a job that waits for its tasks.
FREE, FORKED = -1, -2
# A passage's durations are counted in 64 bins an octave, from a millionth of the time unit.
BINS_AN_OCTAVE, BINS, LOWEST_OCTAVE = 64, 4096, -20


class UnderWay(NamedTuple):
    """A job's passages that have begun and not ended."""

    count: Any
    start: Any  # of one, drawn evenly


class Slots(NamedTuple):
    """Each is [slot]: a job or a task. A new one takes the lowest that is free."""

    queue: Any
    is_served: Any
    work: Any  # the service time that is left, at speed 1
    ticket: Any  # the lowest of a queue is served first
    job_class: Any
    parent: Any  # of a task, its job's slot; else -1
    tasks: Any  # of a forked job, how many are not done
    fork: Any
    passages: tuple[tuple[UnderWay, ...], ...]  # by passage and stage


class Durations(NamedTuple):
    """Sums over the passages that have ended."""

    count: Any
    bins: Any  # [bin]
    longer: Any  # [time]
    powers: Any  # [order - 1], in the time unit
    transform: Any  # [argument]


class Totals(NamedTuple):
    """Since the round began: integrals over time, and counts of events."""

    time: Any
    held: Any  # [cell]
    busy: Any  # [cell]
    down: Any  # [queue]
    jobs: Any  # [class]
    lengths: Any  # [station, jobs]; the last is any more
    both_busy: Any  # [station, station]
    departed: Any  # [station and class]
    admitted: Any
    rejected: Any
    repeated: Any
    completed: Any  # [class]
    lost: Any
    failures: Any  # [station]
    durations: tuple[Durations, ...]


class State(NamedTuple):
    key: Any
    steps: Any
    now: Any
    fault: Any
    slots: Slots
    held: Any  # [cell]: jobs and tasks
    served: Any  # [cell]
    down: Any  # [queue]
    jobs: Any  # [class]: each once, however many tasks it has
    started: Any  # [class]: closed jobs that have been placed
    hazards: Any  # [clock]: the integral of its rate that is left until it rings
    # [station and clock]: its events so far, which with `key` name its next random numbers. So
    # the k-th arrival brings the same work at every point of a sweep.
    uses: Any
    turns: Any  # [chooser]
    # The job whose tasks are being sent, the row of its next branch, and how many are to go.
    forking: Any
    totals: Totals


def empty_slots(blueprint: Blueprint, count: int, lanes: int) -> Slots:
    def table(dtype: type, fill: int = 0, is_needed: bool = True) -> np.ndarray:
        return np.full((count * is_needed, lanes), fill, dtype)

    return Slots(
        table(np.int64, FREE),
        table(bool),
        table(float),
        table(np.int64),
        table(np.int64, 0, blueprint.classes > 1),
        table(np.int64, -1, blueprint.has_forks),
        table(np.int64, -1, blueprint.has_forks),
        table(np.int64, -1, blueprint.has_forks),
        tuple(
            tuple(UnderWay(table(float), table(float)) for _ in range(len(timer.via) + 1))
            for timer in blueprint.timers
        ),
    )


def no_totals(blueprint: Blueprint, tables: Tables, lanes: int) -> Totals:
    def zeros(*shape: int) -> np.ndarray:
        return np.zeros((*shape, lanes))

    stations, queues, classes = len(blueprint.queues), blueprint.queue_count, blueprint.classes
    rejecting = stations * classes * blueprint.has_admissions
    sizes = BINS, *map(len, (tables.times, tables.moments, tables.laplace))
    return Totals(
        zeros(),
        zeros(queues * classes),
        zeros(queues * classes),
        zeros(queues * blueprint.has_failures),
        zeros(classes),
        zeros(stations * bool(blueprint.counted_jobs), blueprint.counted_jobs + 1),
        zeros(stations * blueprint.has_joint_busy, stations),
        zeros(stations * classes),
        zeros(rejecting),
        zeros(rejecting),
        zeros(rejecting),
        zeros(classes),
        zeros(classes),
        zeros(stations * blueprint.has_failures),
        tuple(Durations(zeros(), *map(zeros, sizes)) for _ in blueprint.timers),
    )


def empty_state(blueprint: Blueprint, tables: Tables, keys: np.ndarray, slots: int) -> State:
    def zeros(*shape: int, dtype: type = float) -> np.ndarray:
        return np.zeros((*shape, len(keys)), dtype)

    cells = blueprint.queue_count * blueprint.classes
    return State(
        key=keys,
        steps=zeros(dtype=np.int64),
        now=zeros(),
        fault=zeros(dtype=np.int64),
        slots=empty_slots(blueprint, slots, len(keys)),
        held=zeros(cells),
        served=zeros(cells),
        down=zeros(blueprint.queue_count * blueprint.has_failures),
        jobs=zeros(blueprint.classes),
        started=zeros(blueprint.classes),
        hazards=zeros(blueprint.clocks) + 1,
        uses=zeros(len(blueprint.queues) + blueprint.clocks, dtype=np.int64),
        turns=zeros(len(blueprint.choosers), dtype=np.int64),
        forking=zeros(3 * blueprint.has_forks, dtype=np.int64),
        totals=no_totals(blueprint, tables, len(keys)),
    )
