"""The time until a chain ends, for a batch of lanes, by whichever method suits each."""

import numpy as np

from qsweep.model.metrics import ERROR_ESTIMATE
from qsweep.runtime.batch import Batch, Cause, Status
from qsweep.runtime.devices import tile_for
from qsweep.runtime.dual import plain
from qsweep.solvers.interface import Problem
from qsweep.solvers.passages import repeated_squaring
from qsweep.solvers.passages.absorbing import Absorbing
from qsweep.solvers.passages.repeated_squaring import by_squaring
from qsweep.solvers.passages.request import Answers, Places, Request, metrics_from, request_of
from qsweep.solvers.passages.shift_invert import by_inversion, can_invert
from qsweep.solvers.passages.uniformization import PACE_MARGIN, Lanes, Stepper

STEPPED = "stepped"
MOST_STEPS = 2**22
# Moves times steps: a minute or two for one point.
MOST_ENTRIES = 5e10
_STEPS_IN_A_TILE = 2**16
_CACHED_STATES, _TILED_STATES = 2000, 200_000
_FEWEST_STEPS = 2**13


def absorption_times(
    problem: Problem, key: str, chain: Absorbing, terms: np.ndarray, flows: np.ndarray
) -> Batch:
    """`terms` is [term, lane], and `flows` [start, lane] weighs the states in which it begins."""
    batch = Batch((1, terms.shape[1]))
    rates, total = chain.rates @ terms, flows.sum(axis=0)
    batch.flag(~(total > 0), Cause(Status.INVALID, f"{key} never starts"))
    if batch.failed.all():
        return batch
    alive = _alive(chain, rates > 0)
    endless = ((flows > 0) & ~alive[: chain.starts]).any(axis=0)
    batch.flag(endless, Cause(Status.INVALID, f"{key} may never end"))
    if not (good := np.flatnonzero(~batch.failed[0])).size:
        return batch

    by_kind = rates[:, good][chain.kind_rates]
    pace = PACE_MARGIN * plain(by_kind).sum(axis=0).max(axis=0)
    lanes = Lanes(by_kind, flows[:, good] / total[good], 1.0 * alive[:, good], pace)
    part, request = Batch((1, len(good))), request_of(problem)
    if problem.step is None:
        answers, errors = _exact(chain, lanes, request, part.methods)
        advice = "bring the rates closer together, or make the chain smaller"
    else:
        answers, errors = _discretised(chain, lanes, request, problem.step, part.methods)
        advice = "raise solver.step, or remove it"
    found = np.logical_and.reduce([np.isfinite(each).all(axis=0) for each in answers])
    part.flag(
        ~(found & (errors <= request.tolerance)),
        Cause(Status.NOT_CONVERGED, f"{key} needs too many steps; {advice}"),
    )
    metrics = metrics_from(answers, problem) | {ERROR_ESTIMATE: errors}
    part.metrics = {name: values[..., None, :] for name, values in metrics.items()}
    batch.replace(1, good, part)
    return batch


def _alive(chain: Absorbing, used: np.ndarray) -> np.ndarray:
    """[state, lane]: where the passage is sure to end."""
    if (used == used[:, :1]).all():
        return np.broadcast_to(~chain.doomed(used[:, 0])[:, None], (chain.states, used.shape[1]))
    patterns, which = np.unique(used, axis=1, return_inverse=True)
    return ~np.array([chain.doomed(each) for each in patterns.T]).T[:, which.ravel()]


def _exact(
    chain: Absorbing, lanes: Lanes, request: Request, methods: set[str]
) -> tuple[Answers, np.ndarray]:
    """By uniformization, for as long as the method for stiff chains would take, then by that."""
    is_small = chain.states <= repeated_squaring.MOST_STATES
    name, stiff = ("squaring", by_squaring) if is_small else ("shift-invert", by_inversion)
    has_other = is_small or can_invert(chain)
    most = _most_steps(chain)
    if has_other:
        operations = 5 * chain.states**3 if is_small else 1e9 + chain.states * chain.band**2
        most = int(min(max(operations / chain.targets.size, _FEWEST_STEPS), most))
    answers, errors = _by_steps(chain, lanes, request, most, False, retries=not has_other)
    rough = ~(errors <= request.tolerance)
    if not rough.all():
        methods.add("uniformization")
    for lane in np.flatnonzero(rough & has_other)[:, None]:
        if found := stiff(chain, lanes.take(lane), request):
            _fill(answers, lane, found[0])
            errors[lane] = found[1]
            methods.add(name)
    return answers, errors


def _discretised(
    chain: Absorbing, lanes: Lanes, request: Request, step: float, methods: set[str]
) -> tuple[Answers, np.ndarray]:
    """The recurrence gives the distribution. Moments and the transform stay exact."""
    times, levels, arguments = request.places
    curves = Request(Places(times, levels, arguments[:0]), 0, request.tolerance)
    sums = request._replace(places=Places(times[:0], levels[:0], arguments))
    answers, errors = request.blank(len(lanes.pace), *lanes), np.zeros(len(lanes.pace))
    if sums.moments or len(arguments):
        answers, errors = _exact(chain, lanes, sums, methods)
    if len(times) or len(levels):
        timed = lanes._replace(pace=np.full(len(errors), 1 / step))
        found, own = _by_steps(chain, timed, curves, _most_steps(chain), True, retries=True)
        answers, errors = Answers(*found[:3], *answers[3:]), np.maximum(errors, own)
        methods.add(STEPPED)
    return answers, errors


def _by_steps(
    chain: Absorbing, lanes: Lanes, request: Request, most: int, is_stepped: bool, retries: bool
) -> tuple[Answers, np.ndarray]:
    """Whole tiles first. With `retries`, a lane that is too slow for a tile goes on alone."""
    count = len(lanes.pace)
    answers, errors = request.blank(count, *lanes), np.full(count, np.inf)

    def run(tile: int, chosen: np.ndarray, steps: int) -> None:
        stepper = Stepper(chain, request, tile, len(chosen), is_stepped)
        for first in range(0, len(chosen), tile):
            own = chosen[first : first + tile]
            found, errors[own] = stepper.answers(lanes.take(own), steps)
            _fill(answers, own, found)

    if tiled := count >= 12 and chain.states <= _TILED_STATES:
        tile = tile_for(
            32 if chain.states <= _CACHED_STATES else 16,
            count,
            50 * chain.states + 8 * _STEPS_IN_A_TILE,
        )
        run(tile, np.argsort(lanes.pace, kind="stable"), min(most, _STEPS_IN_A_TILE))
    if not tiled or (retries and most > _STEPS_IN_A_TILE):
        run(1, np.flatnonzero(~(errors <= request.tolerance)), most)
    return answers, errors


def _most_steps(chain: Absorbing) -> int:
    return int(min(MOST_ENTRIES / chain.targets.size, MOST_STEPS))


def _fill(whole: Answers, lanes: np.ndarray, part: Answers) -> None:
    for values, found in zip(whole, part, strict=True):
        values[:, lanes] = found
