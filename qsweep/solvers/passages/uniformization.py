"""Uniformization, and Yu's recurrence: step a tile of lanes until its answers are close."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qsweep.kernels import step_counts
from qsweep.kernels.arrays import smaller
from qsweep.kernels.jump_chain import (
    BLOCK,
    Jumps,
    Progress,
    Survived,
    jump_survival,
    stepped,
    uniformized,
)
from qsweep.kernels.step_counts import StepCounts
from qsweep.model.arrays import xp
from qsweep.runtime import compiled
from qsweep.runtime.compiled import Effort
from qsweep.runtime.padding import bucket
from qsweep.solvers.passages import stopping
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.request import Answers, Places, Request, answers_from

# A clock a little faster than the fastest state leaves no chain periodic.
_PACE_MARGIN = 1.02
_BLOCKS_A_CALL = 32
# Entries that one call works through: about a second, so that an interrupt is soon heard.
_CALL_ENTRIES = 2e9
_FEWEST_STEPS = 64
# Steps before a lane may be given up as too slow.
_PATIENCE = 1024
# Work that takes less time than compiling does is padded to one of a few common shapes.
_LIGHT_ENTRIES = 2e5


class Lanes(NamedTuple):
    """Each ends in [lane]."""

    rates: Any  # [move, kind], with the rate of the end last
    start: Any  # [start]
    alive: Any  # [state]
    pace: Any  # steps per unit time

    def take(self, chosen: np.ndarray) -> "Lanes":
        return Lanes(*(each[..., chosen] for each in self))


def lanes_of(chain: Absorbing, rates: np.ndarray, flows: np.ndarray, alive: np.ndarray) -> Lanes:
    """`rates` is [rate, lane], and `flows` [start, lane] weighs the states in which it begins."""
    by_kind = rates[chain.kind_rates]
    pace = _PACE_MARGIN * xp.fixed(by_kind).sum(axis=0).max(axis=0)
    return Lanes(by_kind, flows / flows.sum(axis=0), alive, pace)


def jumps_of(
    is_stepped: bool, rates: Array, exits: Array, pace: Array, kinds: Array, targets: Array
) -> Jumps:
    chances = stepped(rates, exits, 1 / pace) if is_stepped else uniformized(rates, exits, pace)
    return Jumps(chances, kinds, targets)


def answers_after(
    static: tuple[bool, int],
    survival: Array,
    steps: Array,
    last: Array,
    decay: Array,
    pace: Array,
    places: Places,
    horizon: Array | None,
) -> Answers:
    """Inside a program. `static` says whether time is stepped, and gives the highest moment.

    Without a `horizon` every loop has a fixed length.
    """
    is_stepped, highest = static
    # Exactly 1 at the start, whatever the rounding of the start distribution.
    scale = 1 / survival[0, 0]
    counts = StepCounts(smaller(survival * scale, 1), steps // BLOCK, last * scale, decay, pace)
    reach = step_counts.blocks_to_sum(counts, horizon)
    curve = functools.partial(step_counts.erlang_mixture, counts, reach=reach)
    if is_stepped:
        curve = functools.partial(step_counts.interpolated, counts)
    transform = functools.partial(step_counts.erlang_transform, counts)
    moments = step_counts.erlang_moments(counts, highest)
    return answers_from(places, curve, moments, transform, horizon is None)


class Stepper:
    """On the host, a call at a time, through programs that many chains share."""

    def __init__(
        self, chain: Absorbing, request: Request, tile: int, lanes: int, is_stepped: bool
    ) -> None:
        self.tile = tile
        self._request = request
        self._places = request.padded
        self._is_stepped = is_stepped
        (moves, states), kinds, starts = (
            chain.targets.shape,
            chain.kind_rates.shape[1],
            chain.starts,
        )
        if lanes * states * moves < _LIGHT_ENTRIES:
            moves, states = max(bucket(moves), 4), _power_of_four(states, 64)
            kinds = starts = states
        else:
            moves, states = bucket(moves, 4), bucket(states, 8)
            kinds, starts = max(bucket(kinds), 32), min(max(bucket(starts), 16), states)
        self._shape = moves, kinds, starts, states
        self._kinds = _within(chain.kinds.astype(np.int32), (states,))
        self._targets = _within(chain.targets, (moves, states))
        self._most_blocks = int(
            np.clip(_CALL_ENTRIES / (BLOCK * tile * states * moves), 1, _BLOCKS_A_CALL)
        )
        # Neighbouring tiles need about as many steps.
        self._guess = _FEWEST_STEPS

    def answers(self, lanes: Lanes, most_steps: int) -> tuple[Answers, np.ndarray]:
        """Of at most a tile of lanes, with their errors."""
        count, request = len(lanes.pace), self._request
        full = lanes.take(np.minimum(np.arange(self.tile), count - 1))
        goal = stopping.goal_of(request, full.pace)
        survival, progress, errors = self._run(full, goal, most_steps)
        survival = _within(survival, (_power_of_four(len(survival), 256), self.tile))
        ending = progress.steps, progress.last, stopping.decays(progress)[0], full.pace
        horizon = stopping.horizon(progress, goal, request)
        arrays = survival.reshape(-1, BLOCK, self.tile), *ending, self._places, horizon
        static = self._is_stepped, max(request.moments, 2)
        found = compiled.run(answers_after, static, *arrays, effort=Effort.light_if(self.tile == 1))
        return request.trimmed(found, count), errors[:count]

    def _run(
        self, lanes: Lanes, goal: stopping.Goal, most_steps: int
    ) -> tuple[np.ndarray, Progress, np.ndarray]:
        moves, kinds, starts, states = self._shape
        request, pace = self._request, lanes.pace
        fixed = (
            _within(lanes.rates[:-1], (moves, kinds, self.tile)),
            _within(lanes.rates[-1], (kinds, self.tile)),
            pace,
            self._kinds,
            self._targets,
            _within(lanes.start, (starts, self.tile)),
        )
        alive, parts = _within(lanes.alive, (states, self.tile)), []
        steps, wanted = 0, min(self._guess, most_steps)
        while True:
            while steps < wanted:
                blocks = min(-(-(wanted - steps) // BLOCK), self._most_blocks)
                survival, alive, progress = compiled.run(
                    _advance, self._is_stepped, *fixed, alive, np.int32(blocks)
                )
                parts.append(survival[:blocks].reshape(-1, self.tile))
                steps += blocks * BLOCK
            survival = np.concatenate(parts)
            progress = stopping.summed(progress._replace(steps=np.int32(steps)), survival, goal)
            errors = stopping.errors(progress, goal, request)
            unfinished = ~(errors <= request.tolerance)
            if steps >= max(_PATIENCE, most_steps / 50):
                unfinished &= (
                    stopping.steps_to_go(progress, goal, request, errors) <= 3 * most_steps
                )
            if steps >= most_steps or not unfinished.any():
                break
            wanted = steps + max(steps // (8 if steps < 1.5 * self._guess else 3), 2 * BLOCK)
        at_once = steps < self._guess + BLOCK
        self._guess = int(
            np.clip(steps - at_once * steps // 32 - at_once, _FEWEST_STEPS, _PATIENCE)
        )
        return survival, progress, errors


def _advance(is_stepped: bool, *arrays: Array) -> Survived:
    *moves, start, alive, blocks = arrays
    return jump_survival(jumps_of(is_stepped, *moves), start, alive, _BLOCKS_A_CALL, blocks)


def _within(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _power_of_four(count: int, least: int) -> int:
    return least if least >= count else _power_of_four(count, 4 * least)
