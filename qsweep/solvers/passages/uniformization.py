"""Uniformization, and Yu's recurrence: step a tile of lanes until its answers are close."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from qsweep.kernels import step_counts
from qsweep.kernels.arrays import smaller
from qsweep.kernels.jump_chain import BLOCK, Jumps, Survived, jump_survival, stepped, uniformized
from qsweep.kernels.step_counts import StepCounts
from qsweep.runtime import compiled
from qsweep.runtime.dual import blank
from qsweep.runtime.padding import bucket
from qsweep.solvers.passages import stopping
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.request import Answers, Places, Request, answers_from

# A clock a little faster than the fastest state leaves no chain periodic.
PACE_MARGIN = 1.02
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


class Stepper:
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
        progress, errors = self._run(full, most_steps)
        steps = len(progress.survival)
        survival = _within(progress.survival, (_power_of_four(steps, 256), self.tile))
        counts = (
            survival.reshape(-1, BLOCK, self.tile),
            np.int32(steps // BLOCK),
            progress.last,
            progress.decay,
            full.pace,
        )
        ticks = stopping.horizon(progress.plain(), request, full.pace).max()
        reach = np.int32(step_counts.blocks_to_sum(steps, ticks, BLOCK))
        static = self._is_stepped, max(request.moments, 2)
        found = compiled.run(_answers, static, counts, self._places, reach, is_light=self.tile == 1)
        return request.trimmed(found, count), errors[:count]

    def _run(self, lanes: Lanes, most_steps: int) -> tuple[stopping.Progress, np.ndarray]:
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
                survival, alive, ending = compiled.run(
                    _advance, self._is_stepped, *fixed, alive, np.int32(blocks)
                )
                parts.append(survival[:blocks].reshape(-1, self.tile))
                steps += blocks * BLOCK
            progress = stopping.progress_of(np.concatenate(parts), ending)
            errors = stopping.errors(progress.plain(), request, pace)
            unfinished = ~(errors <= request.tolerance)
            if steps >= max(_PATIENCE, most_steps / 50):
                unfinished &= (
                    stopping.steps_to_go(progress.plain(), request, pace, errors) <= 3 * most_steps
                )
            if steps >= most_steps or not unfinished.any():
                break
            wanted = steps + max(steps // (8 if steps < 1.5 * self._guess else 3), 2 * BLOCK)
        at_once = steps < self._guess + BLOCK
        self._guess = int(
            np.clip(steps - at_once * steps // 32 - at_once, _FEWEST_STEPS, _PATIENCE)
        )
        return progress, errors


def _advance(
    is_stepped: bool,
    rates: Array,
    exits: Array,
    pace: Array,
    kinds: Array,
    targets: Array,
    start: Array,
    alive: Array,
    blocks: Array,
) -> Survived:
    chances = stepped(rates, exits, 1 / pace) if is_stepped else uniformized(rates, exits, pace)
    return jump_survival(Jumps(chances, kinds, targets), start, alive, _BLOCKS_A_CALL, blocks)


def _answers(static: tuple[bool, int], listed: tuple, places: Places, reach: Array) -> Answers:
    is_stepped, highest = static
    counts = StepCounts(*listed)
    # Exactly 1 at the start, whatever the rounding of the start distribution.
    scale = 1 / counts.survival[0, 0]
    counts = counts._replace(survival=smaller(counts.survival * scale, 1), last=counts.last * scale)
    curve = functools.partial(step_counts.erlang_mixture, counts, reach=reach)
    if is_stepped:
        curve = functools.partial(step_counts.interpolated, counts)
    transform = functools.partial(step_counts.erlang_transform, counts)
    return answers_from(places, curve, step_counts.erlang_moments(counts, highest), transform)


def _within(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    padded = blank(shape, array) if array.dtype == float else np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _power_of_four(count: int, least: int) -> int:
    return least if least >= count else _power_of_four(count, 4 * least)
