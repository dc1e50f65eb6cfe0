"""Resolve a timeline."""

import itertools
from collections.abc import Iterator, Sequence

from qsweep.model import schema
from qsweep.model.errors import StudyError, unknown
from qsweep.model.network import Network, Node, Timeline, quantities_in
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Domain, Quantity, checked, derived, sum_tree
from qsweep.model.resolve.scope import Scope

MOST_EPOCHS = 10_000
AT = "at"


def resolve_timeline(
    scope: Scope,
    network: Network,
    study: schema.Study,
    clock: Sequence[float],
    swept: Sequence[str],
) -> Timeline:
    table, parameters = study.timeline, Parameters(study)
    assert table is not None and isinstance(table.changes, dict), "its file has been read by now"
    if study.passages or any(each.submodel for each in network.stations):
        raise StudyError(
            "passages and submodels are of a steady state; remove them, or the timeline", "timeline"
        )
    period = None
    if table.repeat is not None:
        period = parameters.fixed(table.repeat, "timeline.repeat", Domain.POSITIVE, swept)
    starts = start_times(study, swept)
    if period and (starts[-1] >= period or max(clock) > period):
        raise StudyError(
            "a change or a time to report lies past it; lengthen it", "timeline.repeat"
        )
    changes = {}
    for name, listed in table.changes.items():
        key = f"timeline.changes.{name}"
        if name == AT:
            continue
        if name not in parameters.numbers:
            raise unknown("numeric parameter", name, sorted(parameters.numbers), key)
        if len(listed) != len(table.changes[AT]):
            raise StudyError(
                f"there are {len(table.changes[AT])} times; give a value for each", key
            )
        changes[name] = (None,) * (len(starts) - len(listed)) + scope.listed(
            listed, key, Domain.FINITE
        )
    for each in quantities_in(_lasting(network)):
        for name in parameters.sources(each.expression.names, changes):
            raise StudyError(
                f"{each.key} cannot change in time; give it a parameter of its own",
                f"timeline.changes.{name}",
            )
    initial = tuple(_initial(scope, network, table))
    return Timeline(tuple(sorted(clock)), starts, changes, initial, period)


def start_times(study: schema.Study, swept: Sequence[str]) -> tuple[float, ...]:
    """Of the epochs."""
    changes = study.timeline and study.timeline.changes
    assert isinstance(changes, dict)
    key, parameters = f"timeline.changes.{AT}", Parameters(study)
    if changes and AT not in changes:
        raise StudyError("the times of the changes are missing; add this key", key)
    if len(changes.get(AT, ())) > MOST_EPOCHS:
        raise StudyError(f"the limit is {MOST_EPOCHS:,} changes; use fewer", key)
    times = [
        parameters.fixed(each, key, Domain.NON_NEGATIVE, swept) for each in changes.get(AT, ())
    ]
    if any(late <= early for early, late in itertools.pairwise(times)):
        raise StudyError("the times do not rise; put them in order, each once", key)
    return tuple(dict.fromkeys([0.0, *times]))


def _lasting(network: Network) -> list[object]:
    """What the jobs that are under way would be at odds with."""
    found: list[object] = [network.shapes, [each.needed for each in network.forks]]
    found += [each.refresh for each in network.dispatchers]
    found += [(each.population, each.arrival_batch) for each in network.classes]
    for station in network.stations:
        found += [station.copies, station.server_kinds, station.patience]
        found += [station.servers] * bool(station.failures)
    return found


def _initial(
    scope: Scope, network: Network, table: schema.Timeline
) -> Iterator[tuple[Node, Quantity]]:
    given: dict[Node, Quantity] = {}
    for name, jobs in table.initial.items():
        key = f"timeline.initial.{name}"
        place = scope.station(name, key)
        visitors = [at for at, each in enumerate(network.classes) if place in each.stations]
        if not isinstance(jobs, dict) and len(visitors) != 1:
            raise StudyError("it is not clear of which class they are; give a table by class", key)
        by_class = jobs if isinstance(jobs, dict) else {network.classes[visitors[0]].name: jobs}
        for own, count in by_class.items():
            index, moves = (
                scope.job_class(own, key),
                network.classes[scope.job_class(own, key)].moves,
            )
            if index not in visitors or (
                moves and all(each.origin.place != place for each in moves)
            ):
                raise StudyError(f"a job of {own!r} could not go on from there; remove it", key)
            given[Node(place, index)] = scope.quantity(count, f"{key}.{own}", Domain.WHOLE)
    yield from given.items()
    for index, job_class in enumerate(network.classes):
        if (size := job_class.population) is None:
            continue
        placed = [each for node, each in given.items() if node.job_class == index]
        tree = ("Sub", size.expression.tree, sum_tree(placed)) if placed else size.expression.tree
        rest = derived(tree, [size, *placed], f"{size.key} less timeline.initial", Domain.WHOLE)
        rows = [each.origin.place for each in job_class.moves] or sorted(
            job_class.usage, key=lambda at: not network.stations[at].is_delay
        )
        place = min(rows, key=lambda at: (at != job_class.reference, at >= len(network.stations)))
        yield (
            Node(place, index),
            checked(
                rest, f"they are more than {job_class.name!r} has; lower them", "timeline.initial"
            ),
        )
