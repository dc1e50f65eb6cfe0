"""The flows of a routed product-form network, for the solvers that build on them."""

import numpy as np
from jax import Array

from qsweep.dynamics.fixed_routing import routed_moves
from qsweep.dynamics.traffic import STRANDED
from qsweep.kernels.traffic import Traffic, mean_visits
from qsweep.model.arrays import xp
from qsweep.model.network import Network, Node
from qsweep.runtime import compiled
from qsweep.runtime.compiled import Effort
from qsweep.runtime.padding import pad, padded_lanes
from qsweep.runtime.values import Values
from qsweep.solvers.product_form.inputs import rates_and_shares, routing_probabilities
from qsweep.solvers.product_form.layout import Routing, chains_by_kind, routing_of


def flows_at(network: Network, values: Values) -> dict[Node, np.ndarray]:
    """[lane]: per unit time in an open chain of constant rate, else per cycle or per arrival."""
    routing = routing_of(network)
    if routing is None:
        return {}
    rates, shares = rates_and_shares(network, values)
    chances = routing_probabilities(routed_moves(network), routing, shares, values)
    lanes = chances.shape[1]
    padded = pad(chances, 1, padded_lanes(lanes)) if xp.is_known(chances) else chances
    visits, trapped = (
        each[:, :lanes] for each in compiled.run(_visits, routing, padded, effort=Effort.LIGHT)
    )
    mingling = np.array(routing.mingling_nodes, int)
    stranded = ~xp.isfinite(visits).all(axis=0) | trapped[mingling].any(axis=0)
    values.batch.flag(stranded, STRANDED)
    visits = xp.where(stranded, 1.0, visits)
    scales = {
        index: rate
        for chain, rate in zip(chains_by_kind(network).open, rates, strict=True)
        for index in chain.classes
    }
    return {
        Node(*node): found * scales.get(node[1], 1.0)
        for node, found in zip(routing.nodes, visits, strict=True)
    }


def _visits(routing: Routing, chances: Array) -> Traffic:
    return mean_visits(chances, routing.moves, routing.roots, len(routing.nodes))
