"""Group classes into chains, and check that their routing lets every job go on."""

from collections.abc import Iterable, Iterator, Sequence

from qsweep.model.errors import StudyError
from qsweep.model.graphs import reached
from qsweep.model.network import SINK, SOURCE, Chain, JobClass, Move, Node, Places


def find_chains(places: Places, classes: Sequence[JobClass]) -> tuple[Chain, ...]:
    moves = [move for job_class in classes for move in job_class.moves]
    with_rows = {move.origin for move in moves}
    for transfer in places.transfers:
        for index, job_class in enumerate(classes):
            routed = sum(Node(end, index) in with_rows for end in transfer.between)
            if 1 in (routed, len(job_class.stations.intersection(transfer.between))):
                raise StudyError(
                    f"class {job_class.name!r} visits only one of them; "
                    "give it a routing row for both",
                    f"transfers.{transfer.name}.between",
                )
    for origin, target, probability, _ in moves:
        before, after = classes[origin.job_class], classes[target.job_class]
        if (before.population is None) != (after.population is None):
            raise StudyError(
                "jobs cannot switch between an open class and a closed one; make both the same",
                probability.key,
            )
        for stop in _stops(places, target):
            if stop.place != SINK and stop not in with_rows:
                raise StudyError(
                    f"jobs reach {places.place(stop.place).name!r} and cannot go on; add its row",
                    f"classes.{after.name}.routing",
                )

    switches = [(move.origin.job_class, move.target.job_class) for move in moves]
    switches += [(after, before) for before, after in switches]
    groups = {tuple(sorted(reached([index], switches))): None for index in range(len(classes))}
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
            _check_routing(chain, places, classes)
        chains.append(chain)
    return tuple(chains)


def _check_routing(chain: Chain, places: Places, classes: Sequence[JobClass]) -> None:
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
        # The reference may be a dispatcher or a branch of a fork, and so have no row of its own.
        rows = {move.origin for move in moves}
        goals = [
            move.origin
            for move in leader.moves
            if leader.reference in {move.origin.place, *places.stations_behind(move.origin.place)}
            or (move.target.place == leader.reference and move.target not in rows)
        ]
        advice = (
            f"never reach {places.place(leader.reference).name!r} as class {leader.name!r}; add a "
            "route there, or set the reference to a station that jobs keep coming back to"
        )
    arrive = reached(goals, [(to, start) for start, to in _steps(places, moves)])
    for move in moves:
        if move.origin.place != SOURCE and move.origin not in arrive:
            raise StudyError(f"jobs from here {advice}", move.row_key)


def _stops(places: Places, node: Node) -> list[Node]:
    """Where a job that is sent to `node` next has a routing row."""
    return [Node(route[-1], node.job_class) for route in places.routes(node.place)]


def _steps(places: Places, moves: Iterable[Move]) -> Iterator[tuple[Node, Node]]:
    return ((move.origin, stop) for move in moves for stop in _stops(places, move.target))
