"""The sets of stations that carry a factor, nested in a tree (Towsley, 1975, 4.4.2)."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from qsweep.dynamics.fixed_routing import routed_moves
from qsweep.model.errors import Obstacle
from qsweep.model.graphs import reached
from qsweep.model.network import Dispatcher, Group, Move, Network, Node

Stations = frozenset[int]


class NoProductFormError(Exception):
    """Its argument is the `Obstacle`."""

    def __init__(self, key: str, reason: str, advice: str = "") -> None:
        super().__init__(Obstacle(key, f"{reason}, so there is no product form", advice))


class Linear(NamedTuple):
    """The weight of one branch for one class, or with no `target` the sum of all the weights."""

    place: int
    dispatcher: Dispatcher
    job_class: int
    target: int | None


@dataclass(eq=False)
class Branch:
    """Without children it is one station."""

    stations: Stations
    factors: list[Linear | Group] = field(default_factory=list)
    children: list["Branch"] = field(default_factory=list)

    def walk(self) -> Iterator["Branch"]:
        yield self
        for child in self.children:
            yield from child.walk()


def branch_tree_of(network: Network) -> list[Branch]:
    """The outermost ones."""
    for index, station in enumerate(network.stations):
        if station.speed_depends_on_classes:
            _require_one_class_a_chain(network, Stations([index]), f"stations.{station.name}")
    sets: list[tuple[Stations, Linear | Group]] = [(each.stations, each) for each in network.groups]
    sets += _linear_sets(network)
    while crossing := next(_crossings(network, sets), None):
        position, wider = crossing
        sets[position] = wider, sets[position][1]

    branches = {
        Stations([index]): Branch(Stations([index])) for index in range(len(network.stations))
    }
    for stations, factor in sets:
        branches.setdefault(stations, Branch(stations)).factors.append(factor)
    ordered = sorted(branches.values(), key=lambda each: len(each.stations))
    outermost: list[Branch] = []
    wider_ones = [each for each in ordered if len(each.stations) > 1]
    for branch in ordered:
        parent = next((each for each in wider_ones if branch.stations < each.stations), None)
        (parent.children if parent else outermost).append(branch)
    return outermost


def _crossings(
    network: Network, sets: list[tuple[Stations, Linear | Group]]
) -> Iterator[tuple[int, Stations]]:
    """Of two sets that overlap in part, one may take in stations that its class never visits."""
    for pair in itertools.combinations(enumerate(sets), 2):
        (_, (first, factor)), (_, (second, other)) = pair
        if not first & second or first <= second or second <= first:
            continue
        for position, (own, counted) in pair:
            if isinstance(counted, Linear):
                chain = next(each for each in network.chains if counted.job_class in each.classes)
                if not chain.stations & ((first | second) - own):
                    yield position, first | second
        raise NoProductFormError(
            _key(factor),
            f"its stations and those of {_key(other)} overlap without one lying inside the other",
        )


def _key(factor: Linear | Group) -> str:
    if isinstance(factor, Linear):
        return f"dispatchers.{factor.dispatcher.name}"
    return f"groups.{factor.name}"


def _linear_sets(network: Network) -> Iterator[tuple[Stations, Linear]]:
    moves = routed_moves(network)
    for index, job_class in enumerate(network.classes):
        origins = (
            move.origin.place for move in moves if move.target == (job_class.reference, index)
        )
        if job_class.reference is not None and min(
            job_class.reference, max(origins, default=0)
        ) >= len(network.stations):
            raise NoProductFormError(
                f"classes.{job_class.name}.reference", "it lies behind another dispatcher"
            )
    for node in dict.fromkeys(move.origin for move in moves):
        dispatcher = network.place(node.place)
        if not isinstance(dispatcher, Dispatcher) or dispatcher.policy != "linear":
            continue
        key, visited = f"dispatchers.{dispatcher.name}", network.classes[node.job_class].stations
        listed = dispatcher.branches or map(network.stations_behind, dispatcher.targets)
        branches = [each & visited for each in listed]
        whole = Stations().union(*branches)
        if len(branches) < 2 or len(whole) < sum(map(len, branches)):
            raise NoProductFormError(key, "it does not have two or more branches that lie apart")
        _require_one_class_a_chain(network, whole, key)
        exits = {
            each
            for target, branch in zip(dispatcher.targets, branches, strict=True)
            for each in _exits(network, moves, node, target, branch, key)
        }
        if len(exits) > 1:
            raise NoProductFormError(key, "jobs do not leave all its branches for the same places")
        yield whole, Linear(node.place, dispatcher, node.job_class, None)
        for target, branch in enumerate(branches):
            yield branch, Linear(node.place, dispatcher, node.job_class, target)


def _exits(
    network: Network, moves: list[Move], entry: Node, target: int, branch: Stations, key: str
) -> Iterator[frozenset[tuple[Node, object]]]:
    """For each row that leaves the branch, where to. The dispatcher has to be the only way in."""
    if not network.stations_behind(target) <= branch:
        name = network.place(target).name
        raise NoProductFormError(key, f"the branch of {name!r} lacks a station that it leads to")

    def is_inside(node: Node) -> bool:
        own = node.job_class == entry.job_class and node != entry
        return own and network.stations_behind(node.place) <= branch

    steps = [(move.origin, move.target) for move in moves if is_inside(move.target)]
    inside = reached([Node(target, entry.job_class)], steps)
    members = inside | {Node(station, entry.job_class) for station in branch}
    leaving: dict[Node, list[Move]] = {}
    for move in moves:
        if move.origin in inside and move.target not in inside:
            leaving.setdefault(move.origin, []).append(move)
        is_entry = move.origin == entry and move.target.place == target
        if move.origin not in inside and move.target in members and not is_entry:
            origin, landing = (
                network.place(each.place).name for each in (move.origin, move.target)
            )
            raise NoProductFormError(
                key, f"jobs also enter a branch from {origin!r}, at {landing!r}"
            )
    for row in leaving.values():
        constants = [move.probability.constant or 0 for move in row]
        shares: list[object] = [move.probability.expression for move in row]
        if len(row) == 1 or all(constants):
            shares = [round(each / sum(constants), 13) if row[1:] else 1 for each in constants]
        yield frozenset(zip((move.target for move in row), shares, strict=True))


def _require_one_class_a_chain(network: Network, stations: Stations, key: str) -> None:
    for chain in network.chains:
        if sum(bool(stations & network.classes[each].stations) for each in chain.classes) > 1:
            raise NoProductFormError(key, "it counts by class where jobs switch between classes")
