"""A chain's stationary distribution inside a compiled program, with its derivatives."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qsweep.kernels.banded import banded_stationary
from qsweep.kernels.krylov import Iterated
from qsweep.kernels.sparse_elimination import Schedule, scheduled_stationary
from qsweep.kernels.stationary_slopes import as_solution
from qsweep.model.arrays import xp
from qsweep.runtime import compiled
from qsweep.solvers.markov.stationary import Distributions, Pattern, closed_classes, iteration


def for_program(found: Distributions) -> dict[str, np.ndarray]:
    """What the host has solved, for a program that only adds the derivatives."""
    given = {"distribution": found.distribution, "guess": found.guess}
    given["members"] = None if found.members is None else found.members[:, None]
    return {name: each for name, each in given.items() if each is not None}


def distribution_in_program(
    pattern: Pattern,
    rates: np.ndarray,
    starts: np.ndarray,
    method: str,
    tolerance: float,
    given: Mapping[str, Any],
    schedule: Schedule | None = None,
) -> Iterated:
    """Its error is infinite where the host has to sort out several closed classes."""
    distribution, error, edges = given.get("distribution"), xp.zeros(1), pattern[1:]
    if pattern.states == 1:
        return Iterated(xp.ones((1, 1)), xp.zeros(1), xp.zeros((1, 1)))
    if schedule:
        distribution, is_sound = compiled.run(_scheduled, (), rates, schedule)
        return Iterated(distribution, xp.where(is_sound, 0.0, np.inf), xp.zeros(1))
    if distribution is None:
        eliminates = pattern.eliminates(method)
    else:
        eliminates = pattern.can_eliminate and "members" not in given
        rates = xp.broadcast_to(rates, (len(rates), max(rates.shape[1], distribution.shape[1])))
    if eliminates:
        if distribution is None:
            distribution, classes = compiled.run(
                _eliminated, (pattern.band, pattern.states), xp.fixed(rates), *edges
            )
            error = xp.where(classes == 1, 0.0, np.inf)
        if not xp.is_known(rates):
            distribution = xp.broadcast_to(distribution, (pattern.states, rates.shape[1]))
            distribution = compiled.run(_as_solution, pattern.band, distribution, rates, *edges)
        return Iterated(distribution, error, xp.zeros(1))

    members = given.get("members")
    if distribution is None:
        first, *others = closed_classes(pattern, np.ones(len(rates), bool), starts)
        members = first[:, None]
        error = xp.where(
            (rates[first[pattern.origins]] > 0).all(axis=0) & (not others), 0.0, np.inf
        )
    elif members is None:
        members = distribution > 0
    inside = rates * members[pattern.origins]
    sizes, wanted = (pattern.states, pattern.in_degree), np.full(1, tolerance / 100)
    found = compiled.run(iteration, sizes, inside, *edges, wanted, given.get("guess"))
    if distribution is None:
        return found._replace(error=xp.where(found.error <= wanted, found.error, np.inf) + error)
    return found._replace(distribution=distribution + (found[0] - xp.fixed(found[0])))


def _scheduled(_: tuple[()], rates: Any, schedule: Schedule) -> Any:
    return scheduled_stationary(rates, schedule)


def _eliminated(sizes: tuple[int, int], rates: Any, origins: Any, targets: Any) -> Any:
    return banded_stationary(rates, origins, targets, *sizes)


def _as_solution(band: int, *arrays: Any) -> Any:
    return as_solution(*arrays, band)
