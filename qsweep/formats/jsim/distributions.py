"""JMT's distributions, as a mean and a shape."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from qsweep.formats.jsim.nodes import UnsupportedError, kind_of, parts_of, text_of, value_of
from qsweep.model.errors import StudyError


class Time(NamedTuple):
    mean: float
    shape: dict[str, Any]  # empty if it is exponential


def _by_spread(kind: str, mean: float, scv: float) -> Time:
    return Time(mean, {"type": kind, "scv": scv} if scv else {"type": "deterministic"})


def _hyperexponential(p: float, first: float, second: float) -> Time:
    shape = {"type": "hyperexponential", "probabilities": [p, 1 - p], "rates": [first, second]}
    return Time(p / first + (1 - p) / second, shape)


def _coxian(first: float, second: float, ends: float) -> Time:
    shape = {"type": "coxian", "rates": [first, second], "probabilities": [1 - ends]}
    return Time(1 / first + (1 - ends) / second, shape)


def _pareto(alpha: float, least: float) -> Time:
    if alpha <= 2:
        raise UnsupportedError("a Pareto distribution without a variance")
    return _by_spread("pareto", alpha * least / (alpha - 1), 1 / (alpha * (alpha - 2)))


def _weibull(scale: float, shape: float) -> Time:
    first, second = (math.gamma(1 + order / shape) for order in (1, 2))
    return _by_spread("weibull", scale * first, second / first**2 - 1)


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
}


def time_of(strategy: Element) -> Time | None:
    """None if the class has none there."""
    kind, parts = kind_of(strategy), parts_of(strategy)
    if kind == "ZeroServiceTimeStrategy":
        return Time(0, {})
    if kind == "DisabledServiceTimeStrategy" or text_of(strategy) == "null":
        return None
    if kind not in ("ServiceTimeStrategy", "Reneging") or len(parts) != 2:
        raise UnsupportedError(kind)
    name = parts[0].get("name", kind_of(parts[0]))
    if kind_of(parts[0]) not in _TIMES:
        raise UnsupportedError(f"the distribution {name}")
    try:
        return _TIMES[kind_of(parts[0])](*map(value_of, parts_of(parts[1])))
    except StudyError:
        raise
    except (ArithmeticError, TypeError, ValueError):
        raise StudyError(f"a distribution {name} has parameters out of range; check them") from None
