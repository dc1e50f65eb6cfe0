"""One lane of a small chain whose rates lie too far apart for stepping."""

import functools

import numpy as np
import scipy
from jax import Array

from qsweep.kernels import squaring
from qsweep.model.arrays import xp
from qsweep.runtime import compiled
from qsweep.runtime.padding import bucket
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.request import Answers, Places, Request, answers_from
from qsweep.solvers.passages.uniformization import Lanes

MOST_STATES = 511
_LEVELS = 64
# The chance, from any state, of outlasting the longest time that the powers reach.
_LEFT = 1e-40


def by_squaring(chain: Absorbing, lane: Lanes, request: Request) -> tuple[Answers, float]:
    """The answers and their error, which is 0 or infinite."""
    size, states = max(bucket(chain.states + 1), 64), np.arange(chain.states)
    rates = lane.rates[:, chain.kinds] * lane.alive / lane.pace
    targets = np.vstack([chain.targets, np.full(chain.states, size - 1), states])
    cells = (states * size + targets).ravel()
    placing = scipy.sparse.csr_array(
        (np.ones(len(cells)), (cells, np.arange(len(cells)))), (size**2, len(cells))
    )
    entries = xp.concatenate([rates, (lane.alive - rates.sum(axis=0))[None]]).reshape(-1, 1)
    # The other states lead straight to the end.
    others = 1 - xp.pad(lane.alive, ((0, size - chain.states), (0, 0)))
    chances = xp.product(placing, entries).reshape(size, size) + others * (
        np.arange(size) == size - 1
    )
    start = xp.pad(lane.start[:, 0], (0, size - chain.starts))
    highest = max(request.moments, 2)
    found, left = compiled.run(_answers, highest, chances, start, lane.pace[0], request.padded)
    return request.trimmed(found, 1), xp.where(left <= _LEFT, 0.0, np.inf)


def _answers(
    highest: int, chances: Array, start: Array, pace: Array, places: Places
) -> tuple[Answers, Array]:
    powers = squaring.squared(chances, start, pace, _LEVELS)
    curve = functools.partial(squaring.squared_curve, powers)
    transform = functools.partial(squaring.squared_transform, powers)
    moments = squaring.squared_moments(powers, highest)
    return answers_from(places, curve, moments, transform), powers.left
