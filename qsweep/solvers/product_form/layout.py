"""The structure of a product-form network as plain indices: all that a program depends on."""

from typing import NamedTuple

from qsweep.dynamics.fixed_routing import routed_moves
from qsweep.model.network import SINK, SOURCE, Chain, Network, Node

Indices = tuple[int, ...]


class Routing(NamedTuple):
    """One graph for all routed chains.

    An open chain is closed by an extra root, from which a move leads to each class's source and
    to which every move to the sink returns. Those first moves come last in `moves`.
    """

    nodes: tuple[tuple[int, int], ...]  # (place, class)
    moves: tuple[tuple[int, int], ...]
    roots: Indices
    entering_classes: Indices
    # Of each routed closed class: (class, node of its reference).
    references: tuple[tuple[int, int], ...]
    open_nodes: Indices
    # Nodes of chains whose jobs start in several classes, which must not fall apart.
    mingling_nodes: Indices


class Layout(NamedTuple):
    # Stations: single servers of constant speed, load-dependent ones, and delays.
    singles: Indices
    pools: Indices
    delays: Indices
    with_speed: Indices
    has_copies: bool
    # The classes of each chain. Throttled chains are open, with arrivals that depend on their jobs.
    closed: tuple[Indices, ...]
    throttled: tuple[Indices, ...]
    open: tuple[Indices, ...]
    open_load_at_pools: bool
    routing: Routing | None
    # Each (station, class): a demand that stands for a visit; a delay that is a reference.
    bare_demands: tuple[tuple[int, int], ...]
    thinking: tuple[tuple[int, int], ...]

    @property
    def queues(self) -> Indices:
        return self.singles + self.pools

    @property
    def chains(self) -> tuple[Indices, ...]:
        return self.closed + self.throttled + self.open

    @property
    def counted(self) -> int:
        """How many chains span the lattice of populations."""
        return len(self.closed) + len(self.throttled)


class Chains(NamedTuple):
    closed: list[Chain]
    throttled: list[Chain]
    open: list[Chain]


def chains_by_kind(network: Network) -> Chains:
    kinds = Chains([], [], [])
    for chain in network.chains:
        if not chain.is_open:
            kinds.closed.append(chain)
        elif network.classes[chain.leader].arrivals_depend_on_jobs:
            kinds.throttled.append(chain)
        else:
            kinds.open.append(chain)
    return kinds


def layout_of(network: Network) -> Layout:
    stations = list(enumerate(network.stations))
    classes = list(enumerate(network.classes))
    chains = chains_by_kind(network)
    pools = tuple(index for index, station in stations if station.is_load_dependent)
    delays = tuple(index for index, station in stations if station.is_delay)
    return Layout(
        singles=tuple(index for index, _ in stations if index not in pools + delays),
        pools=pools,
        delays=delays,
        with_speed=tuple(index for index, station in stations if station.speed is not None),
        has_copies=any(station.copies.constant != 1 for station in network.stations),
        closed=tuple(chain.classes for chain in chains.closed),
        throttled=tuple(chain.classes for chain in chains.throttled),
        open=tuple(chain.classes for chain in chains.open),
        open_load_at_pools=any(chain.stations.intersection(pools) for chain in chains.open),
        routing=routing_of(network),
        bare_demands=tuple(
            (station, index)
            for index, job_class in classes
            for station in job_class.usage
            if network.stations[station].service[index] is None
        ),
        thinking=tuple(
            (delay, index)
            for index, job_class in classes
            if (delay := network.thinks_at(job_class)) is not None
        ),
    )


def routing_of(network: Network) -> Routing | None:
    chain_of = {index: chain for chain in network.chains for index in chain.classes}
    numbers: dict[Node, int] = {}

    def number(place: int, job_class: int) -> int:
        if place == SINK:
            job_class = chain_of[job_class].leader
        return numbers.setdefault(Node(place, job_class), len(numbers))

    moves = [(number(*move.origin), number(*move.target)) for move in routed_moves(network)]
    if not moves:
        return None
    entering = tuple(node.job_class for node in numbers if node.place == SOURCE)
    moves += [(number(SINK, index), number(SOURCE, index)) for index in entering]
    references = {
        index: number(
            job_class.moves[0].origin.place if job_class.reference is None else job_class.reference,
            index,
        )
        for index, job_class in enumerate(network.classes)
        if job_class.moves and job_class.population
    }
    roots = tuple(
        number(SINK, chain.leader) if chain.is_open else references[chain.leader]
        for chain in network.chains
        if network.classes[chain.leader].moves
    )

    def mingles(chain: Chain) -> bool:
        return sum(network.classes[index].may_have_jobs for index in chain.classes) > 1

    chains = {index: chain_of[node.job_class] for node, index in numbers.items()}
    return Routing(
        nodes=tuple((place, job_class) for place, job_class in numbers),
        moves=tuple(moves),
        roots=roots,
        entering_classes=entering,
        references=tuple(references.items()),
        open_nodes=tuple(index for index, chain in chains.items() if chain.is_open),
        mingling_nodes=tuple(
            index for index, chain in chains.items() if not chain.is_open and mingles(chain)
        ),
    )
