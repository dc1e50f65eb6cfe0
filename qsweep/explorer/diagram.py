"""The places of a network and the ways between them, for the page to lay out."""

import itertools
from typing import Any

from qsweep.model.network import SINK, SOURCE, Fork, Network


def diagram_of(network: Network) -> dict[str, Any]:
    """An edge is two positions in `nodes`. It is dashed for visits without a routing."""
    nodes = [
        {"name": each.name, "kind": "delay" if each.is_delay else "queue"}
        for each in network.stations
    ]
    nodes += [{"name": each.name, "kind": "dispatcher"} for each in network.dispatchers]
    nodes += [{"name": each.name, "kind": "fork"} for each in network.forks]
    edges: dict[tuple[int, int], bool] = {}
    starts = []
    for at, each in enumerate(network.dispatchers, len(network.stations)):
        edges |= dict.fromkeys(itertools.product([at], each.targets), False)
    for own in network.classes:
        is_open = own.population is None
        home = SOURCE if is_open else min(own.stations) if own.reference is None else own.reference
        starts.append(home)
        for move in own.moves:
            origin = move.origin.place
            # A job goes on from the ends of its fork's branches.
            fork = network.place(origin) if origin >= 0 else None
            for end in [path[-1] for path in fork.paths] if isinstance(fork, Fork) else [origin]:
                edges[end, move.target.place] = False
        for place in (each for each in own.usage if each != home):
            edges = {(home, place): True, (place, SINK if is_open else home): True} | edges
    for at, fork in enumerate(network.forks, len(nodes) - len(network.forks)):
        for path in fork.paths:
            edges |= dict.fromkeys(itertools.pairwise((at, *path)), False)
    if SOURCE in starts:
        # Their numbers are negative, and so count from the end.
        nodes += [{"name": name, "kind": "outside"} for name in ("sink", "source")]
    return {
        "nodes": nodes,
        "edges": [
            [a % len(nodes), b % len(nodes), is_dashed] for (a, b), is_dashed in edges.items()
        ],
        "starts": list(dict.fromkeys(each % len(nodes) for each in starts)),
    }
