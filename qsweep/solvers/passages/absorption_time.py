"""The time until a chain ends, for a batch of lanes, by whichever method suits each."""

import numpy as np

from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import Batch, Cause, Points, Status
from qsweep.runtime.compiled import Effort
from qsweep.runtime.devices import tile_for, width_for
from qsweep.runtime.programs import Tiling
from qsweep.solvers.interface import Problem
from qsweep.solvers.passages import repeated_squaring
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.program import PassageProgram, Source
from qsweep.solvers.passages.repeated_squaring import by_squaring
from qsweep.solvers.passages.request import Answers, Places, Request, metrics_from, request_of
from qsweep.solvers.passages.shift_invert import by_inversion, can_invert
from qsweep.solvers.passages.uniformization import Stepper, lanes_of

STEPPED, UNIFORMIZATION = "stepped", "uniformization"
MOST_STEPS = 2**22
# Moves times steps: a minute or two for one point.
MOST_ENTRIES = 5e10
_STEPS_IN_A_TILE = 2**16
_CACHED_STATES, _TILED_STATES = 2000, 200_000
_FEWEST_STEPS = 2**13
_FEWEST_IN_A_TILE, _TILES_A_CALL = 12, 64


def in_one_program(problem: Problem, source: Source, points: Points) -> tuple[np.ndarray, Batch]:
    """For a large sweep: the lanes where uniformization ends soon and well, and their answers."""
    chain, request, lanes = source.chain, request_of(problem), np.arange(points.shape[1])
    tile = _tile(chain, problem.size)
    program = PassageProgram(problem, source, points, np.ones((chain.states, 1)))
    tiling = Tiling(width_for(tile, _TILES_A_CALL), tile, twin="the passage-time recurrence")
    found = program.by_steps(lanes, request, min(_FEWEST_STEPS, _most_steps(chain)), None, tiling)
    is_plain = chain.alive(found.metrics.pop("used")[:, 0] > 0).all(axis=0) & ~found.failed[0]
    found.methods.add(UNIFORMIZATION)
    lanes = lanes[is_plain & _is_close(found, request)]
    return lanes, found if len(lanes) == points.shape[1] else found.take(lanes)


def absorption_times(
    problem: Problem, key: str, source: Source, points: Points, terms: np.ndarray, flows: np.ndarray
) -> Batch:
    """`terms` is [term, lane], and `flows` [start, lane] weighs the states in which it begins."""
    batch, chain = Batch(points.shape), source.chain
    rates = chain.rates @ terms
    batch.flag(~(flows.sum(axis=0) > 0), Cause(Status.INVALID, f"{key} never starts"))
    if batch.failed.all():
        return batch
    alive = chain.alive(rates > 0)
    endless = ((flows > 0) & ~alive[: chain.starts]).any(axis=0)
    batch.flag(endless, Cause(Status.INVALID, f"{key} may never end"))
    if not (good := np.flatnonzero(~batch.failed[0])).size:
        return batch

    program = PassageProgram(problem, source, points, alive) if points.tangents else None
    methods, request = (
        _Methods(problem, chain, good, rates, flows, alive, program),
        request_of(problem),
    )
    if problem.step is None:
        part = methods.exact(request)
        advice = "bring the rates closer together, or make the chain smaller"
    else:
        part = methods.discretised(request, problem.step)
        advice = "raise solver.step, or remove it"
    cause = Cause(Status.NOT_CONVERGED, f"{key} needs too many steps; {advice}")
    part.flag(~_is_close(part, request), cause)
    batch.replace(1, good, part)
    return batch


class _Methods:
    """For the `good` lanes. Each method runs in the `program` if there is one, for its slopes."""

    def __init__(
        self,
        problem: Problem,
        chain: Absorbing,
        good: np.ndarray,
        rates: np.ndarray,
        flows: np.ndarray,
        alive: np.ndarray,
        program: PassageProgram | None,
    ) -> None:
        self._problem, self._chain, self._good, self._program = problem, chain, good, program
        alive = np.broadcast_to(alive, (chain.states, rates.shape[1]))
        self._lanes = lanes_of(chain, rates[:, good], flows[:, good], 1.0 * alive[:, good])

    def exact(self, request: Request) -> Batch:
        """By uniformization, as long as the method for stiff chains would take, then by that."""
        chain, most = self._chain, _most_steps(self._chain)
        is_small = chain.states <= repeated_squaring.MOST_STATES
        if has_other := is_small or can_invert(chain):
            operations = 5 * chain.states**3 if is_small else 1e9 + chain.states * chain.band**2
            most = int(min(max(operations / chain.targets.size, _FEWEST_STEPS), most))
        batch = self._by_steps(request, most, None, retries=not has_other)
        is_rough = _is_rough(batch, request)
        if not is_rough.all():
            batch.methods.add(UNIFORMIZATION)
        for lane in np.flatnonzero(is_rough & has_other)[:, None]:
            found = self._squared(lane, request) if is_small else self._inverted(lane, request)
            if found and found.metrics[ERROR_ESTIMATE] < np.inf:
                found.slopes = found.slopes or {name: np.full(1, np.nan) for name in batch.slopes}
                batch.replace(1, lane, found)
                batch.methods.add("squaring" if is_small else "shift-invert")
        return batch

    def discretised(self, request: Request, step: float) -> Batch:
        """The recurrence gives the distribution. Moments and the transform stay exact."""
        times, levels, arguments = request.places
        curves = Request(Places(times, levels, arguments[:0]), 0, request.tolerance)
        sums = request._replace(places=Places(times[:0], levels[:0], arguments))
        batch = Batch((1, len(self._good)), {ERROR_ESTIMATE: np.zeros((1, len(self._good)))})
        if sums.moments or len(arguments):
            batch = self.exact(sums)
        if len(times) or len(levels):
            found = self._by_steps(curves, _most_steps(self._chain), step, retries=True)
            errors = np.maximum(batch.metrics[ERROR_ESTIMATE], found.metrics[ERROR_ESTIMATE])
            batch.metrics |= found.metrics | {ERROR_ESTIMATE: errors}
            batch.slopes |= found.slopes
            batch.methods.add(STEPPED)
        return batch

    def _by_steps(self, request: Request, most: int, step: float | None, retries: bool) -> Batch:
        """Whole tiles first. With `retries`, a lane that is too slow for a tile goes on alone."""
        batch, lanes = Batch((1, len(self._good))), np.argsort(self._lanes.pace, kind="stable")
        if (tile := _tile(self._chain, len(lanes))) > 1:
            batch.replace(
                1, lanes, self._tiles(lanes, request, min(most, _STEPS_IN_A_TILE), step, tile)
            )
            lanes = np.flatnonzero(
                _is_rough(batch, request) & (retries and most > _STEPS_IN_A_TILE)
            )
        if lanes.size:
            batch.replace(1, lanes, self._tiles(lanes, request, most, step, 1))
        return batch.keep((*self._problem.metrics, ERROR_ESTIMATE))

    def _tiles(
        self, chosen: np.ndarray, request: Request, most: int, step: float | None, tile: int
    ) -> Batch:
        if self._program:
            return self._program.by_steps(
                self._good[chosen],
                request,
                most,
                step,
                Tiling(tile, tile, Effort.light_if(tile == 1)),
            )
        lanes = (
            self._lanes._replace(pace=np.full(len(self._good), 1 / step)) if step else self._lanes
        )
        stepper = Stepper(self._chain, request, tile, len(chosen), step is not None)
        parts = (chosen[first : first + tile] for first in range(0, len(chosen), tile))
        answers, errors = zip(
            *(stepper.answers(lanes.take(each), most) for each in parts), strict=True
        )
        return self._batch(Answers(*map(np.hstack, zip(*answers, strict=True))), np.hstack(errors))

    def _squared(self, lane: np.ndarray, request: Request) -> Batch:
        if self._program:
            return self._program.by_squaring(self._good[lane], request)
        return self._batch(*by_squaring(self._chain, self._lanes.take(lane), request))

    def _inverted(self, lane: np.ndarray, request: Request) -> Batch | None:
        found = by_inversion(self._chain, self._lanes.take(lane), request)
        return found and self._batch(*found)

    def _batch(self, answers: Answers, errors: np.ndarray | float) -> Batch:
        errors = np.reshape(errors, (1, -1))
        return Batch(
            (1, errors.size), metrics_from(answers, self._problem) | {ERROR_ESTIMATE: errors}
        )


def _is_rough(batch: Batch, request: Request) -> np.ndarray:
    return ~(batch.metrics[ERROR_ESTIMATE][0] <= request.tolerance)


def _is_close(batch: Batch, request: Request) -> np.ndarray:
    found = (each.reshape(-1, batch.shape[1]) for each in batch.metrics.values())
    return np.all([np.isfinite(each).all(axis=0) for each in found], axis=0) & ~_is_rough(
        batch, request
    )


def _tile(chain: Absorbing, lanes: int) -> int:
    if lanes < _FEWEST_IN_A_TILE or chain.states > _TILED_STATES:
        return 1
    on_cpu = 32 if chain.states <= _CACHED_STATES else 16
    return tile_for(on_cpu, lanes, 50 * chain.states + 8 * _STEPS_IN_A_TILE)


def _most_steps(chain: Absorbing) -> int:
    return int(min(MOST_ENTRIES / chain.targets.size, MOST_STEPS))
