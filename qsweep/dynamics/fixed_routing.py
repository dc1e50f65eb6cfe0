"""A dispatcher that never looks at the queues is only routing, and keeps the product form."""

from qsweep.dynamics.policies import stations_read, total_rate
from qsweep.model.network import SINK, Dispatcher, Move, Network, Node
from qsweep.model.quantities import Quantity, shares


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
                key = _key(network, dispatcher, node.job_class)
                chances = fixed_shares(network, dispatcher, node.job_class)
                for target, share in zip(dispatcher.targets, chances, strict=True):
                    moves.append(Move(node, Node(target, node.job_class), share, key))
    return moves


def fixed_shares(network: Network, dispatcher: Dispatcher, job_class: int) -> list[Quantity]:
    """Of its targets. A linear dispatcher counts with those that it has when all is empty."""
    weights = (
        dispatcher.settings.get("weights")
        or dispatcher.settings.get("offsets")
        or [total_rate(network.stations[target], job_class) for target in dispatcher.targets]
    )
    return shares(weights, _key(network, dispatcher, job_class))


def _key(network: Network, dispatcher: Dispatcher, job_class: int) -> str:
    return f"dispatchers.{dispatcher.name} for {network.classes[job_class].name}"
