"""Plan a sparse elimination once for a chain, so that every point only does its arithmetic."""

import functools
import heapq
from collections import Counter

import numpy as np

from qsweep.kernels.sparse_elimination import FIRST_RATE, ONE, ZERO, Schedule
from qsweep.runtime.padding import bucket
from qsweep.solvers.markov.stationary import Pattern, closed_classes

# The terms of a sum, and the sums of a step.
_TERMS, _WIDTH = 3, 16
# What a term costs to plan, and at one point, in terms of a banded elimination.
_PLANNING, _TERM = 30_000, 8
_MOST_TERMS = 400_000

Term = tuple[int, int]


def worthwhile_schedule(pattern: Pattern, points: float) -> Schedule | None:
    """None unless it takes at most half the time of a banded elimination, planning included."""
    most = min(pattern.operations / (_TERM + _PLANNING / max(points, 1)) / 2, _MOST_TERMS)
    if most < 2 * len(pattern.origins):
        return None
    edges = np.array(pattern[1:], np.int32).tobytes()
    return _remembered(pattern.states, edges, bucket(int(most), 2))


@functools.lru_cache(maxsize=8)
def _remembered(states: int, edges: bytes, most_terms: int) -> Schedule | None:
    pattern = Pattern(states, *np.frombuffer(edges, np.int32).reshape(2, -1))
    first, *others = closed_classes(pattern, np.ones(len(pattern.origins), bool))
    return None if others or first.sum() == 1 else schedule_of(pattern, first, most_terms)


def markowitz_order(
    states: int, origins: list[int], targets: list[int], most_terms: float
) -> list[int] | None:
    """Always the state with the fewest pairs of a way in and a way out; None if it is too long."""
    outs, ins = ([set[int]() for _ in range(states)] for _ in range(2))
    for origin, target in zip(origins, targets, strict=True):
        outs[origin].add(target)
        ins[target].add(origin)
    waiting = sorted((len(outs[state]) * len(ins[state]), state) for state in range(states))
    order: dict[int, None] = {}
    while waiting:
        terms, state = heapq.heappop(waiting)
        if state in order or terms != len(outs[state]) * len(ins[state]):
            continue
        if (most_terms := most_terms - terms - len(outs[state]) - 2 * len(ins[state])) < 0:
            return None
        order[state] = None
        for one_way, other_way in ((ins, outs), (outs, ins)):
            for each in one_way[state]:
                other_way[each] |= other_way[state]
                other_way[each] -= {each, state}
        for each in ins[state] | outs[state]:
            heapq.heappush(waiting, (len(outs[each]) * len(ins[each]), each))
    return list(order)


def schedule_of(pattern: Pattern, members: np.ndarray, most_terms: float) -> Schedule | None:
    """For a chain whose one closed class is `members` [state]."""
    states, origins, targets = pattern
    inside = np.flatnonzero(members[origins])
    starts, ends = origins[inside].tolist(), targets[inside].tolist()
    if (order := markowitz_order(states, starts, ends, most_terms)) is None:
        return None
    *order, last = (state for state in order if members[state])
    steps = _Steps(FIRST_RATE + len(origins))
    # The terms of each rate that is left, by its origin and by its target.
    outs, ins = ([dict[int, list[Term]]() for _ in range(states)] for _ in range(2))
    for at, origin, target in zip(inside.tolist(), starts, ends, strict=True):
        outs[origin][target] = ins[target][origin] = [(FIRST_RATE + at, ONE)]

    stays, shares = [], []
    for state in order:
        leaving = {target: steps.sum(terms) for target, terms in outs[state].items()}
        stays.append(steps.sum([(rate, ONE) for rate in leaving.values()], is_inverted=True))
        shares.append(
            {at: steps.sum([(steps.sum(terms), stays[-1])]) for at, terms in ins[state].items()}
        )
        for target in leaving:
            del ins[target][state]
        for origin, share in shares[-1].items():
            del outs[origin][state]
            for target, rate in leaving.items():
                if target != origin:
                    terms = ins[target][origin] = outs[origin].setdefault(target, [])
                    terms.append((share, rate))

    weights = [ZERO] * states
    weights[last] = ONE
    for state, entering in zip(reversed(order), reversed(shares), strict=True):
        weights[state] = steps.sum([(weights[origin], each) for origin, each in entering.items()])
    return Schedule(*steps.arrays(), np.array(weights, np.int32), np.array(stays, np.int32))


class _Steps:
    """Puts each sum into the first step that has room and comes after all that it reads."""

    def __init__(self, first: int) -> None:
        self._first = first
        self._sums: dict[int, list[Term]] = {}
        self._inverted: list[int] = []
        self._filled = Counter[int]()
        self._after_full: dict[int, int] = {}

    def sum(self, terms: list[Term], is_inverted: bool = False) -> int:
        """The row that will hold it."""
        if len(terms) == 1 and terms[0][1] == ONE and not is_inverted:
            return terms[0][0]
        # Rows are in the order of their steps, so this adds up first what is known first.
        terms = sorted(terms, key=max)
        while len(terms) > _TERMS:
            terms = sorted([*terms[_TERMS:], (self._placed(terms[:_TERMS]), ONE)], key=max)
        found = self._placed(terms)
        self._inverted += [found - self._first] * is_inverted
        return found

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        count = (max(self._filled) + 1) * _WIDTH
        factors, inverted = np.full((count, _TERMS, 2), ZERO, np.int32), np.zeros(count, bool)
        factors[list(self._sums)] = list(self._sums.values())
        inverted[self._inverted] = True
        return np.moveaxis(factors.reshape(-1, _WIDTH, _TERMS, 2), 1, -1), inverted.reshape(
            -1, _WIDTH
        )

    def _placed(self, terms: list[Term]) -> int:
        step, passed = max((max(terms[-1]) - self._first) // _WIDTH + 1, 0), []
        while step in self._after_full:
            passed.append(step)
            step = self._after_full[step]
        self._after_full |= dict.fromkeys(passed, step)
        place = step * _WIDTH + self._filled[step]
        self._filled[step] += 1
        if self._filled[step] == _WIDTH:
            self._after_full[step] = step + 1
        self._sums[place] = terms + [(ZERO, ZERO)] * (_TERMS - len(terms))
        return self._first + place
