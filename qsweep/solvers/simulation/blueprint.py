"""The structure of a network as plain tuples: all that a simulation's program depends on.

A *queue* is one copy of a station, and a *cell* one class at one queue. A *clock* times an event
that is no service. There is one for each class, which brings its jobs in, then one for forks, two
for each transfer, and with failures two for each queue.
"""

import graphlib
import itertools
from collections.abc import Iterable
from typing import NamedTuple

from qsweep.dynamics.policies import Option, options_of, stations_read
from qsweep.model.expressions import Tree
from qsweep.model.metrics import PASSAGE_METRICS
from qsweep.model.network import JOBS, MovePattern, Network
from qsweep.model.quantities import Quantity
from qsweep.solvers.interface import Problem

Indices = tuple[int, ...]


class Rule(NamedTuple):
    """An expression in the number of jobs."""

    tree: Tree
    queues: Indices
    job_class: int | None  # whose jobs it counts and applies to; None is all
    key: str


class Chooser(NamedTuple):
    """A dispatcher."""

    place: int
    policy: str
    options: tuple[Option, ...]
    sees: tuple[Indices, ...]  # the queues behind each option
    reads: tuple[tuple[str, Indices], ...]  # the queues that its expressions name
    trees: tuple[Tree, ...]  # of `score`, or of `weights` that read the state, by target
    table: tuple[tuple[Indices, int], ...]
    table_is_partial: bool
    key: str


class Timer(NamedTuple):
    """A passage."""

    start: MovePattern
    end: MovePattern
    via: tuple[Indices, ...]
    key: str


class Blueprint(NamedTuple):
    queues: tuple[Indices, ...]  # of each station
    classes: int
    places: int
    disciplines: tuple[str, ...]  # those that occur
    has_shapes: bool
    has_admissions: bool
    has_failures: bool
    has_forks: bool
    transfers: tuple[tuple[int, int], ...]  # (from, to), as queues
    widest_row: int
    choosers: tuple[Chooser, ...]  # each before those that it sends to
    speeds: tuple[Rule, ...]
    class_speeds: tuple[Rule, ...]
    group_speeds: tuple[Rule, ...]
    accepts: tuple[Rule, ...]
    # Of each class whose arrivals depend on the jobs: the class, its chain, and the rate if it
    # does.
    throttled: tuple[tuple[int, Indices, Rule | None], ...]
    # Of each submodel of several classes: its queues, its classes and their extents.
    submodels: tuple[tuple[Indices, Indices, Indices], ...]
    timers: tuple[Timer, ...]
    parameters: tuple[str, ...]  # all that its expressions read
    counted_jobs: int  # the length of each station's distribution
    has_joint_busy: bool

    @property
    def queue_count(self) -> int:
        return self.queues[-1][-1] + 1

    @property
    def first_transfer(self) -> int:
        return self.classes + self.has_forks

    @property
    def first_failure(self) -> int:
        return self.first_transfer + len(self.transfers)

    @property
    def clocks(self) -> int:
        return self.first_failure + 2 * self.queue_count * self.has_failures

    @property
    def preempts(self) -> bool:
        return not {"lcfs-pr", "priority-preemptive"}.isdisjoint(self.disciplines)

    @property
    def faults(self) -> list[str]:
        """What may turn out wrong in some state. A replication keeps one past its position."""
        speeds = self.speeds + self.class_speeds + self.group_speeds
        rates = [rule for _, _, rule in self.throttled if rule]
        return [
            *(f"{each.key} is not above 0 for some n" for each in speeds),
            *(f"{each.key} is not a probability for some n" for each in self.accepts),
            *(f"{each.key} is negative or undefined for some n" for each in rates),
            *(f"{each.key} has no valid choice in some state" for each in self.choosers),
            *(f"{each.key} may never end" for each in self.timers),
        ]

    def fault_of(self, part: Rule | Chooser | Timer) -> int:
        return next(at for at, text in enumerate(self.faults, 1) if text.startswith(f"{part.key} "))


def classes_served(network: Network, place: int) -> list[int]:
    """Those that have a service time at every station behind it. No other is sent there."""
    behind = [network.stations[index] for index in network.stations_behind(place)]
    return [at for at in range(len(network.classes)) if all(each.service[at] for each in behind)]


def blueprint_of(problem: Problem, network: Network, copies: list[int]) -> Blueprint:
    ends = list(itertools.accumulate(copies, initial=0))
    queues = tuple(tuple(range(*pair)) for pair in itertools.pairwise(ends))
    stations = list(zip(network.stations, queues, strict=True))

    names: set[str] = set()

    def behind(indices: Iterable[int]) -> Indices:
        return tuple(queue for index in sorted(indices) for queue in queues[index])

    def traced(quantity: Quantity) -> Tree:
        names.update(quantity.expression.names)
        return quantity.expression.tree

    def rule(quantity: Quantity, at: Indices, job_class: int | None = None) -> Rule:
        return Rule(traced(quantity), at, job_class, quantity.key)

    def chooser(place: int) -> Chooser:
        dispatcher = network.dispatchers[place - len(queues)]
        key = f"dispatchers.{dispatcher.name}"
        options = tuple(options_of(dispatcher, copies))
        branches = dispatcher.branches or [*map(network.stations_behind, dispatcher.targets)]
        reads = stations_read(network, dispatcher)
        written = dispatcher.settings.get("weights" if reads else "") or dispatcher.settings.get(
            "score", ()
        )
        return Chooser(
            place,
            dispatcher.policy,
            options,
            tuple(
                behind(branches[target]) if copy is None else (queues[at][copy],)
                for target, at, copy in options
            ),
            tuple((name, queues[at]) for name, at in reads.items()),
            tuple(map(traced, written)),
            tuple(dispatcher.table.items()),
            dispatcher.table_is_partial,
            key,
        )

    sends_to = {
        place: [each for each in dispatcher.targets if each >= len(queues)]
        for place, dispatcher in enumerate(network.dispatchers, len(queues))
    }
    in_order = [*graphlib.TopologicalSorter(sends_to).static_order()][::-1]
    rows = [move.origin for move in network.moves]
    is_timed = bool(PASSAGE_METRICS.keys() & problem.metrics)
    return Blueprint(
        queues=queues,
        classes=len(network.classes),
        places=len(queues) + len(network.dispatchers) + len(network.forks),
        disciplines=tuple(sorted({each.discipline for each in network.stations})),
        has_shapes=any(each.distribution for each in network.stations),
        has_admissions=any(each.admissions for each in network.stations),
        has_failures=any(each.failures for each in network.stations),
        has_forks=bool(network.forks),
        transfers=tuple(
            (queues[a][0], queues[b][0])
            for each in network.transfers
            for a, b in (each.between, each.between[::-1])
        ),
        widest_row=max(
            *map(rows.count, set(rows)),
            len(queues) * any(each.admissions for each in network.stations),
        ),
        choosers=tuple(chooser(each) for each in in_order if classes_served(network, each)),
        speeds=tuple(
            rule(each.speed, own) for each, own in stations if isinstance(each.speed, Quantity)
        ),
        class_speeds=tuple(
            rule(speed, own, index) for each, own in stations for index, speed in each.class_speeds
        ),
        group_speeds=tuple(rule(each.speed, behind(each.stations)) for each in network.groups),
        accepts=tuple(
            rule(admission.accept, own, admission.job_class)
            for each, own in stations
            for admission in each.admissions
            if admission.accept
        ),
        throttled=tuple(
            (index, chain.classes, rule(rate, ()) if JOBS in rate.expression.names else None)
            for chain in network.chains
            for index in chain.classes
            if (rate := network.classes[index].arrival_rate)
            and network.classes[index].arrivals_depend_on_jobs
        ),
        submodels=tuple(
            (own, each.rates.classes, each.rates.extents) for each, own in stations if each.rates
        ),
        timers=tuple(
            Timer(
                each.start,
                each.end,
                tuple(tuple(sorted(stop)) for stop in each.via),
                f"passages.{each.name}",
            )
            for each in network.passages
            if is_timed
        ),
        parameters=tuple(sorted(names)),
        counted_jobs=len(problem.report.get("jobs", ())),
        has_joint_busy="joint_busy" in problem.metrics,
    )
