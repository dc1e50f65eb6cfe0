"""The numbers that a simulation reads, evaluated from the parameters.

The last axis of each is the point, or has length 1.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.distributions import phase_count, phases_of
from qsweep.dynamics.policies import View
from qsweep.kernels.draws import Phases
from qsweep.model.network import SOURCE, Network, Station
from qsweep.model.quantities import Quantity
from qsweep.runtime.values import Values, stack
from qsweep.solvers.interface import Problem
from qsweep.solvers.simulation.blueprint import Blueprint, Chooser, classes_served

SHARED = ("ps", "delay")
DISCIPLINES = (*SHARED, "lcfs-pr", "priority-preemptive", "fcfs", "priority", "random")
NOWHERE = -3
_ZERO, _ENDLESS = np.zeros(1), np.full(1, np.inf)


class Routes(NamedTuple):
    """A row for each class at each place and then at the source, and for each fork's branch."""

    first: Any  # [row]: its first move
    last: Any  # [row]
    edges: Any  # [move]: the sum of the row's probabilities up to and with it
    target: Any  # [move]
    job_class: Any  # [move]
    completes: Any  # [move]
    references: Any  # [class]: the place whose departures are its completions
    first_branch: Any  # [place]: as a row
    branches: Any  # [place]


class Queues(NamedTuple):
    """Each begins with [queue]."""

    station: Any
    discipline: Any
    servers: Any
    capacity: Any
    speeds: Any  # [queue, jobs - 1]: listed speeds, or NaN
    failure_rate: Any
    repair_rate: Any
    repairers: Any
    fails_idle: Any


class Services(NamedTuple):
    # [station and class]
    mean: Any
    priority: Any
    capacity: Any
    # [station]
    first_queue: Any
    copies: Any
    phases: Any  # each [station, phase]
    spread: Any  # of the logarithm, or -1 with phases


class Tables(NamedTuple):
    routes: Routes
    queues: Queues
    services: Services
    arrival_rates: Any  # [class]
    populations: Any  # [class]
    limits: Any  # [class]
    transfer_rates: Any  # [transfer]
    gaps: Any  # [transfer]
    settings: tuple[dict[str, Any], ...]  # of each chooser, by name: [class, option or 1]
    submodels: tuple[Any, ...]  # of each, [class][cell]
    parameters: dict[str, Any]  # those that expressions in the state read
    # Of passages: the time from which the bins count, and where curves are evaluated.
    time_unit: Any
    times: Any
    laplace: Any
    moments: Any


def tables_at(problem: Problem, network: Network, blueprint: Blueprint, values: Values) -> Tables:
    def each_of(quantities: Iterable[Quantity | None], absent: np.ndarray) -> np.ndarray:
        return stack([values(q) if q and values.knows(q) else absent for q in quantities])

    def listed(dimension: str) -> np.ndarray:
        return np.array(problem.report.get(dimension, ()), float)[:, None]

    classes, services = network.classes, _services(network, blueprint, values)
    both_ways = [each for each in network.transfers for _ in range(2)]
    positive = np.where(services.mean > 0, services.mean, np.inf)
    return Tables(
        routes=_routes(network, blueprint, values),
        queues=_queues(network, blueprint, values),
        services=services,
        arrival_rates=each_of((each.arrival_rate for each in classes), _ZERO),
        populations=each_of((each.population for each in classes), _ZERO),
        limits=each_of((each.limit for each in classes), _ENDLESS),
        transfer_rates=each_of((each.rate for each in both_ways), _ZERO),
        gaps=each_of((each.gap for each in both_ways), _ZERO),
        settings=tuple(_settings(network, each, values) for each in blueprint.choosers),
        submodels=tuple(
            stack([each_of(entries, _ZERO) for entries in each.rates.entries])
            for each in network.stations
            if each.rates
        ),
        parameters=values.parameters(blueprint.parameters),
        time_unit=np.nan_to_num(positive.min(axis=0), posinf=1.0),
        times=listed("time"),
        laplace=listed("laplace"),
        moments=np.arange(1.0, max(2, *problem.report.get("moment", [2])) + 1)[:, None],
    )


def _whole(numbers: Iterable[Any]) -> np.ndarray:
    return np.array(list(numbers), np.int64).reshape(-1, 1)


def _routes(network: Network, blueprint: Blueprint, values: Values) -> Routes:
    classes, outside = blueprint.classes, blueprint.places * blueprint.classes
    references = [
        each.reference if each.population and not each.reference_moves else None
        for each in network.classes
    ]
    # Of each row: (probability, target, class, whether it is a completion).
    rows: dict[int, list[tuple[np.ndarray, int, int, bool]]] = defaultdict(list)
    for move in network.moves:
        (place, index), own = move.origin, network.classes[move.origin.job_class]
        completes = place == references[index] or move in own.reference_moves
        rows[outside + index if place == SOURCE else place * classes + index].append(
            (
                values(move.probability),
                *move.target,
                completes if own.population else place == SOURCE,
            )
        )
    for index, job_class in enumerate(network.classes):
        if job_class.population:
            homes = _homes(network, index)
            rows[outside + index] = [(np.ones(1), place, index, False) for place in homes]
    first_fork = blueprint.places - len(network.forks)
    branches = [0] * first_fork + [len(fork.targets) for fork in network.forks]
    targets = (target for fork in network.forks for target in fork.targets)
    for row, target in enumerate(targets, outside + classes):
        rows[row] = [(np.ones(1), target, -1, False)]

    ordered = [rows[row] for row in range(outside + classes + sum(branches))]
    ends = np.cumsum([0, *map(len, ordered)])
    sums = [stack([move[0] for move in row]).cumsum(axis=0) for row in ordered if row]
    _, places, after, counted = zip(*itertools.chain(*ordered), strict=True)
    return Routes(
        _whole(ends[:-1]),
        _whole(ends[1:] - 1),
        stack([edge for each in sums for edge in each / each[-1]]),
        _whole(places),
        _whole(after),
        _whole(counted),
        _whole(NOWHERE if each is None else each for each in references),
        _whole(np.cumsum([outside + classes, *branches[:-1]])),
        _whole(branches),
    )


def _homes(network: Network, index: int) -> list[int]:
    """Where a closed class's jobs may start: at one station, unless that could be full."""
    job_class, stations = network.classes[index], network.stations
    dispatched = {target for each in network.dispatchers for target in each.targets}
    rows = {move.origin.place for move in job_class.moves} & job_class.stations
    free = sorted(
        (each for each in rows if not stations[each].admissions),
        key=lambda each: (each in dispatched, not stations[each].is_delay, each),
    )
    return free[:1] or sorted(rows) or [job_class.moves[0].origin.place]


def _queues(network: Network, blueprint: Blueprint, values: Values) -> Queues:
    lists = [each.speed for each in network.stations if isinstance(each.speed, tuple)]
    jobs = np.arange(1.0, max(map(len, lists), default=0) + 1)

    def of(index: int, station: Station) -> Queues:
        failures, servers = station.failures, values(station.servers)
        is_listed = isinstance(station.speed, tuple)
        return Queues(
            np.array([index]),
            np.array([DISCIPLINES.index(station.discipline)]),
            servers,
            _capacity(station, None, values),
            values.speed(station, jobs) if is_listed else np.full((len(jobs), 1), np.nan),
            values(failures.rate) if failures else _ZERO,
            values(failures.repair_rate) if failures else _ZERO,
            values(failures.repairers) if failures and failures.repairers else servers,
            np.array([bool(failures and failures.when_idle)]),
        )

    copies = [len(each) for each in blueprint.queues]
    columns = zip(*itertools.starmap(of, enumerate(network.stations)), strict=True)
    return Queues(*(np.stack(np.broadcast_arrays(*each)).repeat(copies, 0) for each in columns))


def _capacity(station: Station, job_class: int | None, values: Values) -> np.ndarray:
    limits = (each.capacity for each in station.admissions if each.job_class == job_class)
    return next((values(each) for each in limits if each), _ENDLESS)


def _services(network: Network, blueprint: Blueprint, values: Values) -> Services:
    pairs = list(itertools.product(network.stations, range(blueprint.classes)))
    means = (values.service_time(*pair) for pair in pairs)
    counts = [int(phase_count(each.distribution, values).max()) for each in network.stations]
    shapes, spreads = [], []
    for station, count in zip(network.stations, counts, strict=True):
        shape, phases = station.distribution, np.array([1.0, 1.0, 0.0]).reshape(3, 1, 1)
        if shape and shape.has_phases:
            start, rate, go_on = phases_of(shape, count, values)
            phases = stack([start, 1 / rate, go_on])
        shapes.append(np.pad(phases, ((0, 0), (0, max(counts) - count), (0, 0))))
        scv = values(shape.scv) if shape and shape.type == "lognormal" and shape.scv else _ZERO
        spreads.append(np.sqrt(np.log1p(scv)) - (shape is None or shape.has_phases))
    return Services(
        mean=stack([_ZERO if each is None else each for each in means]),
        priority=_whole(
            station.priorities.index(index) if index in station.priorities else 0
            for station, index in pairs
        ),
        capacity=stack([_capacity(*pair, values) for pair in pairs]),
        first_queue=_whole(each[0] for each in blueprint.queues),
        copies=_whole(map(len, blueprint.queues)),
        phases=Phases(*stack(shapes).swapaxes(0, 1)),
        spread=stack(spreads),
    )


def _settings(network: Network, chooser: Chooser, values: Values) -> dict[str, np.ndarray]:
    dispatcher = network.dispatchers[chooser.place - len(network.stations)]
    served = classes_served(network, chooser.place)
    # The other classes never come here, and read the first's.
    views = [
        View(network, dispatcher, chooser.options, index, values, _ZERO)
        for index in (each if each in served else served[0] for each in range(len(network.classes)))
    ]
    names = dispatcher.settings.keys() - ({"weights", "score"} if chooser.trees else set())
    found = {name: views[0].setting(name) for name in names}
    found["rates"] = stack([view.rates[0] for view in views])
    if chooser.policy == "max-throughput":
        found["arrival_rate"] = stack([view.arrival_rate[0] for view in views])
    return found
