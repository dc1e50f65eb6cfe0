"""A passage as one compiled program, from the parameters to its metrics and their slopes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qsweep.kernels.jump_chain import BLOCK, Progress, Watch, jump_survival
from qsweep.kernels.jump_chain_pallas import jump_survival_pallas
from qsweep.kernels.launches import PORTABLE
from qsweep.model.arrays import xp
from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import Batch, Points
from qsweep.runtime.derivatives import envelope
from qsweep.runtime.programs import Arrays, Tiling
from qsweep.runtime.stages import Stage
from qsweep.runtime.twins import LAUNCH
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Problem
from qsweep.solvers.passages import stopping
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.repeated_squaring import by_squaring
from qsweep.solvers.passages.request import Request, metrics_from
from qsweep.solvers.passages.uniformization import Lanes, answers_after, jumps_of, lanes_of

# The steps that a first program has room for, and how many times more the next one has.
FIRST_STEPS, _GROWTH = 1024, 8


class Source(NamedTuple):
    """Where a program gets a chain's numbers from."""

    chain: Absorbing
    # To the terms [term, lane], the flows [start, lane], and whether to trust those [lane].
    numbers: Callable[[Values], tuple[np.ndarray, np.ndarray, np.ndarray]]
    shape: object
    from_host: Arrays


class PassageProgram:
    def __init__(self, problem: Problem, source: Source, points: Points, alive: np.ndarray) -> None:
        self._problem, self._source, self._points = problem, source, points
        self._given = source.from_host | {"alive": 1.0 * alive}

    def by_steps(
        self, lanes: np.ndarray, request: Request, most: int, step: float | None, tiling: Tiling
    ) -> Batch:
        """In at most that many steps. It also says which rates are `used` [rate, 1, lane]."""
        batch, left = Batch((1, len(lanes))), np.arange(len(lanes))
        capacity, least = FIRST_STEPS, 0
        while left.size:
            function = functools.partial(self._stepped, request, capacity, step)
            limits = {"blocks": np.array([[least], [min(capacity, most)]], np.int32) // BLOCK}
            shape = request.described, capacity, step
            found = self._run(lanes[left], function, shape, tiling, limits)
            steps, to_go = (found.metrics[name][0] for name in ("steps", "steps to go"))
            if found.slopes:
                found.metrics[ERROR_ESTIMATE] = _errors_of_slopes(found, request)
            batch.replace(1, left, found.keep((*self._problem.metrics, ERROR_ESTIMATE, "used")))
            is_rough = ~(found.metrics[ERROR_ESTIMATE][0] <= request.tolerance) & ~found.failed[0]
            is_hopeful = is_rough & (steps + BLOCK <= most) & (to_go <= 3 * most)
            left, least = left[is_hopeful], 2 * int(steps[is_hopeful].max(initial=0))
            capacity *= _GROWTH if least > capacity else 1
            # A plain run stops by itself, and needs only the room.
            least *= bool(found.slopes)
        return batch

    def by_squaring(self, lanes: np.ndarray, request: Request) -> Batch:
        def squared(values: Values) -> Arrays:
            answers, error = by_squaring(self._source.chain, self._lanes(values)[0], request)
            return metrics_from(answers, self._problem) | {
                ERROR_ESTIMATE: xp.reshape(error, (1, 1))
            }

        return self._run(lanes, squared, request.described, Tiling(1, 1), {})

    def _run(
        self, lanes: np.ndarray, function: Any, shape: object, tiling: Tiling, more: Arrays
    ) -> Batch:
        given = {
            name: each if each.shape[-1] == 1 else each[..., lanes]
            for name, each in self._given.items()
        }
        stage = Stage(function, (self._source.shape, shape), tiling, True, given | more)
        return self._problem.run(stage, self._problem.values_at(self._points.take(1, lanes)))

    def _lanes(self, values: Values) -> tuple[Lanes, np.ndarray, np.ndarray]:
        chain, (terms, flows, is_trusted) = self._source.chain, self._source.numbers(values)
        rates, count = xp.product(chain.rates, terms), values.batch.shape[1]
        lanes = lanes_of(chain, rates, flows, values.from_host["alive"])
        # The loop reads these at every step, and must not work them out again.
        spread = (
            xp.materialized(xp.broadcast_to(each, (*each.shape[:-1], count))) for each in lanes
        )
        return Lanes(*spread), rates > 0, is_trusted & (flows.sum(axis=0) > 0)

    def _stepped(
        self, request: Request, capacity: int, step: float | None, values: Values
    ) -> Arrays:
        chain, (lanes, used, is_trusted) = self._source.chain, self._lanes(values)
        pace = lanes.pace if step is None else 0 * lanes.pace + np.full(1, 1 / step)
        least, (most,) = values.from_host["blocks"]
        goal, launch = stopping.goal_of(request, pace), LAUNCH.get()

        def is_enough(progress: Progress, *given: Any) -> Any:
            *own, fewest = given
            is_rough = stopping.errors(progress, stopping.Goal(*own), request) > own[-1] / 2
            return ~is_rough & (progress.steps >= fewest)

        moves = xp.materialized((chain.kinds.astype(np.int32), chain.targets))
        jumps = jumps_of(step is not None, lanes.rates[:-1], lanes.rates[-1], pace, *moves)
        # A lane that is not to be trusted must not keep the others going.
        wanted = goal._replace(tolerance=xp.where(is_trusted, goal.tolerance, np.inf))
        given: list[Any] = [*wanted, xp.floats(least * BLOCK)]
        watch = Watch(given, is_enough)
        run = (
            jump_survival if launch == PORTABLE else functools.partial(jump_survival_pallas, launch)
        )
        survival, _, progress = run(jumps, lanes.start, lanes.alive, capacity // BLOCK, most, watch)
        ending: tuple[Any, Any, Any, Any] = (
            progress.steps,
            progress.last,
            stopping.decays(progress)[0],
            pace,
        )
        horizon: Any = stopping.horizon(progress := xp.fixed(progress), goal, request)
        static, places = (
            (step is not None, max(request.moments, 2)),
            xp.materialized(request.padded),
        )
        answers = answers_after(
            static, survival, *ending, places, horizon if launch == PORTABLE else None
        )
        errors = stopping.errors(progress, goal, request)
        found = {
            ERROR_ESTIMATE: xp.where(is_trusted, errors, np.inf),
            "steps": progress.steps + 0 * pace,
            "steps to go": xp.where(
                is_trusted, stopping.steps_to_go(progress, goal, request, errors), np.inf
            ),
            "used": used,
        }
        if values.points.tangents:
            found["survival"] = xp.concatenate([survival.reshape(capacity, -1), ending[1][None]])
            found["progress"] = xp.stack([*progress[1:], pace])
        metrics = metrics_from(request.trimmed(answers, len(pace)), self._problem)
        return metrics | {name: each[..., None, :] for name, each in found.items()}


def _errors_of_slopes(found: Batch, request: Request) -> np.ndarray:
    """A slope may have a longer tail than the survival itself."""
    both = envelope(found.metrics["survival"][:, 0], found.slopes["survival"][:, :, 0])
    *own, pace = found.metrics["progress"][:, 0]
    goal, progress = stopping.goal_of(request, pace), Progress(found.metrics["steps"][0], *own)
    progress = stopping.summed(progress._replace(last=both[-1]), both[:-1], goal)
    return np.maximum(stopping.errors(progress, goal, request), found.metrics[ERROR_ESTIMATE])
