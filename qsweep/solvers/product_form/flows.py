"""The flows of a routed product-form network, for solvers that need them on the host."""

import numpy as np
from jax import Array

from qsweep.kernels.traffic import mean_visits
from qsweep.model.network import Network, Node
from qsweep.solvers import compiled
from qsweep.solvers.product_form.dispatch import routed_moves
from qsweep.solvers.product_form.inputs import rates_and_shares, routing_probabilities
from qsweep.solvers.product_form.layout import Routing, chains_by_kind, routing_of
from qsweep.solvers.values import Values


def flows_at(network: Network, values: Values) -> dict[Node, np.ndarray]:
    """[lane]: per unit time in an open chain of constant rate, else per cycle or per arrival."""
    routing = routing_of(network)
    assert routing is not None
    rates, shares = rates_and_shares(network, values)
    chances = routing_probabilities(routed_moves(network), routing, shares, values)
    lanes = chances.shape[1]
    visits = compiled.run(_visits, routing, compiled.pad(chances, 1, compiled.padded_lanes(lanes)))
    scales = {
        index: rate
        for chain, rate in zip(chains_by_kind(network).open, rates, strict=True)
        for index in chain.classes
    }
    return {
        Node(*node): found[:lanes] * scales.get(node[1], 1.0)
        for node, found in zip(routing.nodes, visits, strict=True)
    }


def _visits(routing: Routing, chances: Array) -> Array:
    return mean_visits(chances, routing.moves, routing.roots, len(routing.nodes)).visits
