"""One lane of a small chain whose rates lie too far apart for stepping."""

import functools

import numpy as np
from jax import Array

from qsweep.kernels import squaring
from qsweep.runtime import compiled
from qsweep.runtime.dual import blank
from qsweep.runtime.padding import bucket
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.request import Answers, Places, Request, answers_from
from qsweep.solvers.passages.uniformization import Lanes

MOST_STATES = 511
_LEVELS = 64
# The chance, from any state, of outlasting the longest time that the powers reach.
_LEFT = 1e-40


def by_squaring(chain: Absorbing, lane: Lanes, request: Request) -> tuple[Answers, float] | None:
    size, states = max(bucket(chain.states + 1), 64), np.flatnonzero(lane.alive)
    rates = lane.rates[:, chain.kinds[states], 0] / lane.pace
    chances = blank((size, size), rates)
    for targets, moving in zip(chain.targets[:, states], rates, strict=False):
        chances[states, targets] = moving
    chances[states, -1] = rates[-1]
    chances[states, states] = 1 - rates.sum(axis=0)
    chances[chances.sum(axis=1) == 0, -1] = 1
    start = np.pad(lane.start[:, 0], (0, size - chain.starts))
    highest = max(request.moments, 2)
    found, left = compiled.run(_answers, highest, chances, start, lane.pace[0], request.padded)
    return (request.trimmed(found, 1), 0.0) if left <= _LEFT else None


def _answers(
    highest: int, chances: Array, start: Array, pace: Array, places: Places
) -> tuple[Answers, Array]:
    powers = squaring.squared(chances, start, pace, _LEVELS)
    curve = functools.partial(squaring.squared_curve, powers)
    transform = functools.partial(squaring.squared_transform, powers)
    moments = squaring.squared_moments(powers, highest)
    return answers_from(places, curve, moments, transform), powers.left
