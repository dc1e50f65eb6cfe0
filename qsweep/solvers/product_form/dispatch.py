"""A dispatcher that never looks at the queues is only routing, and keeps the product form."""

from qsweep.model.network import SINK, Dispatcher, Move, Network, Node
from qsweep.model.quantities import Domain, Quantity, derived, shares
from qsweep.solvers.policies import stations_read


def is_fixed(network: Network, dispatcher: Dispatcher) -> bool:
    if dispatcher.policy == "random":
        return not stations_read(network, dispatcher)
    return dispatcher.policy == "proportional" and max(dispatcher.targets) < len(network.stations)


def routed_moves(network: Network) -> list[Move]:
    """The classes' moves, and then those out of the dispatchers that they reach."""
    moves = network.moves
    seen = set()
    for _, node, _, _ in moves:
        if node.place != SINK and node not in seen:
            seen.add(node)
            if isinstance(dispatcher := network.place(node.place), Dispatcher):
                key = f"dispatchers.{dispatcher.name} for {network.classes[node.job_class].name}"
                # A linear dispatcher counts with the shares that it has when all is empty.
                weights = (
                    dispatcher.settings.get("weights")
                    or dispatcher.settings.get("offsets")
                    or [
                        _total_rate(network, target, node.job_class)
                        for target in dispatcher.targets
                    ]
                )
                for target, share in zip(dispatcher.targets, shares(weights, key), strict=True):
                    moves.append(Move(node, Node(target, node.job_class), share, key))
    return moves


def _total_rate(network: Network, index: int, job_class: int) -> Quantity:
    station = network.stations[index]
    service = station.service[job_class]
    assert service is not None
    servers = ("Mult", station.servers.expression.tree, station.copies.expression.tree)
    tree = ("Mult" if station.service_is_rate else "Div", servers, service.expression.tree)
    return derived(tree, [station.servers, station.copies, service], service.key, Domain.POSITIVE)
