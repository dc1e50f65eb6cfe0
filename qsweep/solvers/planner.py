"""The methods that a problem is given to in turn, and what to suggest where they fail."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from qsweep.model.errors import StudyError
from qsweep.runtime.batch import Points
from qsweep.solvers.interface import Estimate, Problem, Solver, combined
from qsweep.solvers.methods import APPROXIMATE

# What `auto` tries where approximation is allowed. Bounds are no answer, so they only get named.
_FALLBACKS = ("linearizer", "overlap", "simulation")


class Attempt(NamedTuple):
    method: str
    solver: Solver


class Attempts:
    """Each gets the points that were too large for those before, or did not converge."""

    def __init__(
        self, method: str, problem: Problem, build: Callable[[str, Problem], Solver]
    ) -> None:
        self._method, self._problem, self._build = method, problem, build
        allowed = method == "auto" and problem.may_approximate
        self.each = list(self._workable(_FALLBACKS * allowed))
        # Linearizer answers whatever it covers, which spares results a simulation's intervals.
        del self.each[1 if self.each and self.each[0].method == _FALLBACKS[0] else 3 :]
        try:
            first = build(method, problem._replace(may_approximate=bool(self.each)))
            self.each.insert(0, Attempt(method, first))
        except StudyError as error:
            if not self.each:
                advice = self._advice(Points({}, (1, 1))) * (method == "auto")
                raise StudyError(error.problem + advice, error.key, error.file) from None

    def estimate(self, points: Points, requests: int) -> Estimate:
        found = [each.solver.estimate(points, requests) for each in self.each]
        fitting = [each for each in found if not each.all_too_large] or found[:1]
        first, *others = fitting
        if not others:
            is_advised = first.too_large and len(found) == 1 and self._method not in APPROXIMATE
            return first._replace(
                too_large=first.too_large + (self._advice(points) if is_advised else "")
            )
        if first.too_large:
            return combined(fitting[:2])._replace(too_large=others[-1].too_large)
        return first._replace(reason=f"{first.reason}; where that fails, {others[0].method}")

    def _workable(self, methods: tuple[str, ...]) -> Iterator[Attempt]:
        for method in methods:
            with contextlib.suppress(StudyError):
                yield Attempt(method, self._build(method, self._problem))

    def _advice(self, points: Points) -> str:
        names = [
            each.method
            for each in self._workable(tuple(APPROXIMATE))
            if not each.solver.estimate(points, 1).all_too_large
        ]
        if not names:
            return ""
        line = "approximate = true" if self._method == "auto" else f'method = "{names[0]}"'
        return (
            f". For an approximate answer, add {line} under [solver]; "
            f"the methods that would work are {', '.join(names)}"
        )
