"""How long a caller is willing to wait, as functions of the wait that is offered."""

from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.distributions import phases_of
from qsweep.model.arrays import xp
from qsweep.model.network import Distribution
from qsweep.runtime.values import Values

SHAPES = ("deterministic", "gamma", "fitted", "erlang", "erlang-mixture", "hyperexponential")
_OCTAVES, _SCORES = 2.0 ** np.arange(-14.0, 7)[:, None], np.arange(-6.0, 7, 1.5)[:, None]


class Patience(NamedTuple):
    """A mixture of gamma distributions, each (chance, order, rate); or with none, a constant."""

    mean: Any
    parts: list[tuple[Any, Any, Any]]

    def at(self, wait: Any) -> tuple[Any, Any, Any]:
        """The chances of staying so long and of leaving, and the mean time until either."""
        if not self.parts:
            stays = xp.where(wait < self.mean, 1.0, 0.0)
            return stays, 1 - stays, xp.where(wait < self.mean, wait, self.mean)
        found = (0.0, 0.0, 0.0)
        for chance, order, rate in self.parts:
            if order is None:
                stays, leaves = xp.exp(-rate * wait), -xp.expm1(-rate * wait)
                own = stays, leaves, leaves / rate
            else:
                scaled = xp.maximum(rate * wait, 1e-300)
                stays, leaves = xp.gammaincc(order, scaled), xp.gammainc(order, scaled)
                own = stays, leaves, wait * stays + order / rate * xp.gammainc(order + 1, scaled)
            found = tuple(total + chance * each for total, each in zip(found, own, strict=True))
        return found

    def edges(self) -> list[Any]:
        """Each is [edge, lane]. Between those the functions are smooth enough to integrate."""
        found = [self.mean[None]] * (not self.parts)
        for _, order, rate in self.parts:
            found.append(xp.fixed(_OCTAVES[0 if order is not None else 13 :] / rate))
            if order is not None:
                found.append(xp.fixed(xp.maximum(order + _SCORES * xp.sqrt(order), 0.0) / rate))
                found.append(xp.fixed(_OCTAVES[:7] ** 3 / rate))
        return found


def patience_of(shape: Distribution | None, phases: int, mean: Any, values: Values) -> Patience:
    if shape is None:
        return Patience(mean, [(1.0, None, 1 / mean)])
    if shape.type == "deterministic":
        return Patience(mean, [])
    if shape.type == "gamma" and shape.scv:
        return Patience(mean, [(1.0, 1 / values(shape.scv), 1 / values(shape.scv) / mean)])
    # Each of these passes through phases of one rate to the end, or through only one.
    start, rate, go_on, *_ = phases_of(shape, phases, values)
    firsts = {"erlang": 1, "fitted": min(phases, 2)}.get(shape.type, phases)
    orders = [1.0 + go_on[at] * (phases - at - 1) for at in range(firsts)]
    return Patience(
        mean, [(start[at], xp.fixed(orders[at]), rate[at] / mean) for at in range(firsts)]
    )
