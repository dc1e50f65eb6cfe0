"""JMT's rules that depend on a number of jobs, as expressions: service times, and balking."""

import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from qsweep.formats.jsim.distributions import Time, time_by
from qsweep.formats.jsim.nodes import kind_of, parts_of, text_of, tidy, value_of
from qsweep.formats.jsim.problems import UnsupportedError
from qsweep.model.errors import StudyError
from qsweep.model.expressions import parse
from qsweep.model.network import JOBS

LOAD_DEPENDENT = "LoadDependentStrategy"


class _Range(NamedTuple):
    least_jobs: float
    time: Time
    formula: str  # in `n`


def service_by_load(strategy: Element) -> tuple[Time, str]:
    """The time of a job that is alone, and by how much more jobs speed it up, if they do."""
    ranges = _ranges(strategy)
    if any(each.time.shape != ranges[0].time.shape for each in ranges):
        raise UnsupportedError("service times whose shape depends on the load")
    mean = _by_range(ranges)
    expression = parse(mean, "")
    if not (alone := tidy(float(expression({JOBS: np.array(1.0)})))) > 0:
        raise UnsupportedError("a service time that is 0 at some load")
    return Time(alone, ranges[0].time.shape), f"{alone} / ({mean})" * bool(expression.names)


def acceptance(balking: Element, servers: float) -> str:
    """JMT reads its chance of balking from the jobs that wait. If there are none, it is 0."""
    strategies = [each for each in parts_of(balking) if kind_of(each) == LOAD_DEPENDENT]
    if not strategies or "true" in map(text_of, parts_of(balking)):
        raise UnsupportedError("balking by priority")
    chance = re.sub(rf"\b{JOBS}\b", f"({JOBS} - {servers})", _by_range(_ranges(strategies[0])))
    return f"where({JOBS} > {servers}, 1 - min(max({chance}, 0), 1), 1)"


def _ranges(strategy: Element) -> list[_Range]:
    found = []
    for parts in (parts_of(each) for listed in parts_of(strategy) for each in parts_of(listed)):
        if len(parts) < 3:
            raise UnsupportedError("a range of loads without a distribution")
        time, given = time_by(parts[1], parts[2]), "".join(map(text_of, parts[3:]))
        found.append(_Range(value_of(parts[0]), time, _formula(given) or str(time.mean)))
    if not found:
        raise UnsupportedError("a dependence on the load without ranges")
    return sorted(found, key=lambda each: each.least_jobs)


def _formula(text: str) -> str:
    """JMT's `log` has the base 10, so it is left for the check below to refuse."""
    ours = re.sub(r"\bln\b", "log", re.sub(r"\blog\b", "log10", text)).replace("^", "**")
    try:
        if not text or parse(ours, "").names <= {JOBS}:
            return ours
    except StudyError:
        pass
    raise UnsupportedError(f"the formula {text!r}")


def _by_range(ranges: Sequence[_Range]) -> str:
    """Halved each time, so that a long table is not nested deeply."""
    if len(ranges) == 1:
        return ranges[0].formula
    lower, upper = ranges[: len(ranges) // 2], ranges[len(ranges) // 2 :]
    return f"where({JOBS} < {upper[0].least_jobs}, {_by_range(lower)}, {_by_range(upper)})"
