"""Group classes into chains, and check that their routing lets every job go on."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeVar

from qsweep.model.errors import StudyError
from qsweep.model.network import SINK, SOURCE, Chain, JobClass, Node, Station

ROW_SUM_SLACK = 1e-9

Vertex = TypeVar("Vertex")


def find_chains(stations: Sequence[Station], classes: Sequence[JobClass]) -> tuple[Chain, ...]:
    moves = [move for job_class in classes for move in job_class.moves]
    with_rows = {move.origin for move in moves}
    for origin, target, probability, _ in moves:
        before, after = classes[origin.job_class], classes[target.job_class]
        if (before.population is None) != (after.population is None):
            raise StudyError(
                "jobs cannot switch between an open class and a closed one; make both the same",
                probability.key,
            )
        if target.station != SINK and target not in with_rows:
            raise StudyError(
                f"jobs reach {stations[target.station].name!r} and cannot go on; add its row",
                f"classes.{after.name}.routing",
            )

    switches = [(move.origin.job_class, move.target.job_class) for move in moves]
    switches += [(after, before) for before, after in switches]
    groups = {tuple(sorted(_reached([index], switches))): None for index in range(len(classes))}
    chains = []
    for members in groups:
        leader = next((index for index in members if classes[index].may_have_jobs), members[0])
        chain = Chain(
            classes=members,
            is_open=classes[leader].population is None,
            leader=leader,
            stations=frozenset().union(*(classes[index].stations for index in members)),
        )
        if classes[leader].moves:
            _check_routing(chain, stations, classes)
        chains.append(chain)
    return tuple(chains)


def _check_routing(chain: Chain, stations: Sequence[Station], classes: Sequence[JobClass]) -> None:
    moves = [move for index in chain.classes for move in classes[index].moves]
    if chain.is_open:
        for index in chain.classes:
            enters = any(move.origin == (SOURCE, index) for move in moves)
            if not enters and (classes[index].may_have_jobs or index == chain.leader):
                raise StudyError(
                    "an open class has to say where its jobs enter; add a source row",
                    f"classes.{classes[index].name}.routing",
                )
        goals = [Node(SINK, index) for index in chain.classes]
        advice = "never leave; add a route to sink"
    else:
        leader = classes[chain.leader]
        assert leader.reference is not None
        goals = [Node(leader.reference, chain.leader)]
        advice = (
            f"never reach {stations[leader.reference].name!r} as class {leader.name!r}; add a "
            "route there, or set the reference to a station that jobs keep coming back to"
        )
    arrive = _reached(goals, [(move.target, move.origin) for move in moves])
    for move in moves:
        if move.origin.station != SOURCE and move.origin not in arrive:
            raise StudyError(f"jobs from here {advice}", move.row_key)


def _reached(starts: Iterable[Vertex], edges: Iterable[tuple[Vertex, Vertex]]) -> set[Vertex]:
    following = defaultdict(list)
    for origin, target in edges:
        following[origin].append(target)
    seen = set(starts)
    frontier = list(seen)
    while frontier:
        fresh = set(following[frontier.pop()]) - seen
        seen |= fresh
        frontier += fresh
    return seen
