"""JMT's distributions, as a mean and a shape."""

import math
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from qsweep.formats.jsim.nodes import kind_of, number, parts_of, text_of, tidy, value_of
from qsweep.formats.jsim.problems import UnsupportedError
from qsweep.formats.text import decoded, read_bytes
from qsweep.model.errors import StudyError
from qsweep.model.normal import cut_normal
from qsweep.model.resolve.distributions import MOST_GENERAL_PHASES, MOST_SCV

Matrix = list[list[float]]
_MOST_TRACE_BYTES = 16_000_000


class Time(NamedTuple):
    mean: float
    shape: dict[str, Any]  # empty if it is exponential


def _by_spread(kind: str, mean: float, scv: float) -> Time:
    return Time(mean, {"type": kind, "scv": tidy(scv)} if scv else {"type": "deterministic"})


def _hyperexponential(p: float, first: float, second: float) -> Time:
    shape = {
        "type": "hyperexponential",
        "probabilities": [p, tidy(1 - p)],
        "rates": [first, second],
    }
    return Time(p / first + (1 - p) / second, shape)


def _coxian(first: float, second: float, ends: float) -> Time:
    shape = {"type": "coxian", "rates": [first, second], "probabilities": [tidy(1 - ends)]}
    return Time(1 / first + (1 - ends) / second, shape)


def _pareto(alpha: float, least: float) -> Time:
    if alpha <= 2:
        raise UnsupportedError("a Pareto distribution without a variance")
    return _by_spread("pareto", alpha * least / (alpha - 1), 1 / (alpha * (alpha - 2)))


def _weibull(scale: float, shape: float) -> Time:
    first, second = (math.gamma(1 + order / shape) for order in (1, 2))
    return _by_spread("weibull", scale * first, second / first**2 - 1)


def _normal(mean: float, deviation: float) -> Time:
    """JMT draws again until the time is positive."""
    if not deviation:
        return _by_spread("", mean, 0)
    scaled, scv = cut_normal(mean / deviation)
    if scv > MOST_SCV["normal"][0]:
        raise UnsupportedError("a normal distribution that is nearly all negative")
    return _by_spread("normal", scaled * deviation, scv)


def _phase_type(start: Matrix, generator: Matrix) -> Time:
    mean = np.linalg.solve(-np.array(generator), np.ones(len(generator))) @ start[0]
    return Time(
        float(mean), {"type": "phase-type", "probabilities": start[0], "generator": generator}
    )


def _markovian(generator: Matrix, restarts: Matrix) -> Time:
    whole = np.add(generator, restarts)
    shares = np.linalg.solve(whole.T + 1, np.ones(len(whole)))
    shape = {"type": "map", "generator": generator, "restarts": restarts}
    return Time(1 / float((shares @ restarts).sum()), shape)


def _modulated(first: float, second: float, first_ends: float, second_ends: float) -> Time:
    """Two Poisson rates that take turns."""
    generator = [
        [tidy(-first - first_ends), first_ends],
        [second_ends, tidy(-second - second_ends)],
    ]
    return _markovian(generator, [[first, 0], [0, second]])


# By Java class. JMT passes the parameters in the order of the file.
_TIMES: dict[str, Callable[..., Time]] = {
    "Exponential": lambda rate: Time(1 / rate, {}),
    "DeterministicDistr": lambda time: _by_spread("", time, 0),
    "Erlang": lambda rate, phases: Time(phases / rate, {"type": "erlang", "phases": phases}),
    "HyperExp": _hyperexponential,
    "CoxianDistr": _coxian,
    "GammaDistr": lambda shape, scale: _by_spread("gamma", shape * scale, 1 / shape),
    "Lognormal": lambda mu, sigma: _by_spread(
        "lognormal", math.exp(mu + sigma**2 / 2), math.expm1(sigma**2)
    ),
    "Pareto": _pareto,
    "Uniform": lambda low, high: _by_spread(
        "uniform", (low + high) / 2, ((high - low) / (high + low)) ** 2 / 3
    ),
    "Weibull": _weibull,
    "Normal": _normal,
    "PhaseTypeDistr": _phase_type,
    "MAPDistr": _markovian,
    "MMPP2Distr": _modulated,
}


def is_disabled(strategy: Element) -> bool:
    return kind_of(strategy) == "DisabledServiceTimeStrategy" or text_of(strategy) == "null"


def time_of(strategy: Element, folder: Path | None = None, is_gap: bool = False) -> Time:
    """`folder` is where the model's traces may be."""
    kind, parts = kind_of(strategy), parts_of(strategy)
    if kind == "ZeroServiceTimeStrategy":
        return Time(0, {})
    if kind not in ("ServiceTimeStrategy", "Reneging") or len(parts) != 2:
        raise UnsupportedError(kind)
    if kind_of(parts[0]) == "Replayer":
        return _replayed(parts[1], folder)
    if kind_of(parts[0]) == "Burst" and is_gap:
        return _bursts(*parts)
    return time_by(*parts)


def time_by(distribution: Element, parameters: Element) -> Time:
    name = distribution.get("name", kind_of(distribution))
    if kind_of(distribution) not in _TIMES:
        raise UnsupportedError(f"the distribution {name}")
    try:
        given = [_matrix(each) or value_of(each) for each in parts_of(parameters)]
        found = _TIMES[kind_of(distribution)](*given)
        return found._replace(mean=tidy(found.mean))
    except StudyError:
        raise
    except (ArithmeticError, IndexError, TypeError, ValueError):
        raise StudyError(f"a distribution {name} has parameters out of range; check them") from None


def _matrix(parameter: Element) -> Matrix:
    if len(rows := parts_of(parameter)) > MOST_GENERAL_PHASES:
        raise UnsupportedError(f"a distribution of over {MOST_GENERAL_PHASES} phases")
    return [list(map(value_of, parts_of(row))) for row in rows]


def _bursts(spells: Element, gaps: Element) -> Time:
    """Spells of two kinds, each with its own gaps. The next kind is drawn, or they take turns."""
    given = parts_of(spells)
    inner = [parts_of(each) for each in (*given[1:3], *parts_of(gaps))]
    times = [time_by(*each) for each in inner if len(each) == 2]
    if len(times) != 4 or any(each.shape for each in times):
        raise UnsupportedError("bursts whose lengths or gaps are not exponential")
    chance = value_of(given[0])
    changes = (1, 1) if "true" in map(text_of, given[3:]) else (1 - chance, chance)
    ends = (tidy(each / time.mean) for each, time in zip(changes, times, strict=False))
    first, second = (tidy(1 / each.mean) for each in times[2:])
    return _modulated(first, second, *ends)


def _replayed(parameters: Element, folder: Path | None) -> Time:
    """The path in the file is one of its author's machine, so only its last part counts."""
    name = PureWindowsPath("".join(map(text_of, parts_of(parameters)))).name
    if folder is None or not (folder / name).is_file():
        raise UnsupportedError(f"the trace {name!r}, which is not in the model's folder,")
    words = decoded(read_bytes(folder / name, _MOST_TRACE_BYTES, "shorten the trace")).split()
    times = [number(each, f"a time in {name}") for each in words]
    return Time(tidy(sum(times) / max(len(times), 1)), {"type": "empirical", "times": times})
