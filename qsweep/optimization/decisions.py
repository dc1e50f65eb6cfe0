"""What may be chosen: continuous decisions as a point of the unit cube, and discrete ones."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from qsweep.model.errors import StudyError, unknown
from qsweep.model.metrics import RESERVED, VARIABLES, reported_metrics
from qsweep.model.parameters import Parameters
from qsweep.model.quantities import Domain
from qsweep.model.schema import Interval, Shares, Study

MOST_CONTINUOUS = 100
MOST_VALUES = 10**6
# The combinations that are simply all tried, without continuous decisions and with them.
EXHAUSTIVE = (20_000, 256)
RESULT_NAMES = (
    "objective",
    "converged",
    "slack",
    "binding",
    "constraint",
    "goal",
    "front",
    "status",
)

Fixed = Callable[[float | str, str, Domain], float]


class Decisions:
    def __init__(self, study: Study, swept: Collection[str]) -> None:
        assert study.optimize is not None
        self._parameters = parameters = Parameters(study)
        self.names: list[str] = []
        keys = {}
        for name, spec in study.optimize.over.items():
            for each in spec.shares if isinstance(spec, Shares) else [name]:
                keys[each] = f"optimize.over.{name}"
                _check(each, keys[each], study, (*swept, *self.names))
                self.names.append(each)
        self._varying = (*swept, *self.names)

        # Each continuous one has ends, and may be on a log scale or in a group that sums to 1.
        self.continuous: dict[str, tuple[float, float, bool]] = {}
        self.groups: list[list[int]] = []
        self.discrete: dict[str, np.ndarray] = {}
        for name, spec in study.optimize.over.items():
            key = f"optimize.over.{name}"
            if isinstance(spec, Shares):
                self.groups.append(
                    list(range(len(self.continuous), len(self.continuous) + len(spec.shares)))
                )
                self.continuous |= dict.fromkeys(spec.shares, (0.0, 1.0, False))
            elif isinstance(spec, Interval):
                self._interval(name, spec, key)
            else:
                self.discrete[name] = self._choices(name, spec, key)
        for name in parameters.texts.keys() & self.continuous.keys():
            raise StudyError("this parameter is text; list its values in quotes", keys[name])
        if len(self.continuous) > MOST_CONTINUOUS:
            raise StudyError(
                f"the limit is {MOST_CONTINUOUS} continuous decisions", "optimize.over"
            )
        # Of those that can pass through 0, where their own value gives no scale.
        self.spans = {
            name: high - low for name, (low, high, _) in self.continuous.items() if low < 0 < high
        }
        self.sizes = [len(each) for each in self.discrete.values()]
        self.combinations = math.prod(self.sizes)
        # Few combinations are all tried, and a tie goes to the first. A search needs them in order.
        self.is_exhaustive = self.combinations <= EXHAUSTIVE[bool(self.continuous)]
        if not self.is_exhaustive:
            self.discrete = {name: np.sort(each) for name, each in self.discrete.items()}
        self.texts = {
            name: each.tolist() for name, each in self.discrete.items() if name in parameters.texts
        }
        ends = np.array([each[:2] for each in self.continuous.values()]).reshape(-1, 2)
        self._is_log = np.array([each[2] for each in self.continuous.values()], bool)
        self._ends = ends
        self._low, self._high = np.log(ends, out=ends.copy(), where=self._is_log[:, None]).T

    def values(self, units: np.ndarray, picks: np.ndarray) -> dict[str, np.ndarray]:
        """[lane] of each, from `units` [lane, continuous] and `picks` [lane, discrete]."""
        found = dict(zip(self.continuous, self._scaled(units).T, strict=True))
        return found | {
            name: each[picks[:, at]] for at, (name, each) in enumerate(self.discrete.items())
        }

    def chain_rule(self, units: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """From `slopes` [lane, function, continuous] in the parameters to those in the units."""
        scaled = self._scaled(units)
        slopes = slopes * ((self._high - self._low) * np.where(self._is_log, scaled, 1))[:, None]
        for group in self.groups:
            mean = (slopes[..., group] * scaled[:, None, group]).sum(axis=2, keepdims=True)
            total = np.maximum(units[:, group].sum(axis=1), 1e-300)
            slopes[..., group] = (slopes[..., group] - mean) / total[:, None, None]
        return slopes

    def spread(self, count: int) -> np.ndarray:
        """[count, continuous]: the middle, then points that fill the cube or the simplex evenly."""
        generator, size = np.random.default_rng(0), len(self.continuous)
        strata = generator.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
        units = (strata + generator.random((count, size))) / count
        units[0] = 0.5
        for group in self.groups:
            units[:, group] = np.log1p(-units[:, group])
            units[:, group] /= units[:, group].sum(axis=1, keepdims=True)
        return units

    def stated(self) -> np.ndarray:
        """[continuous]: the study's own values, moved inside the bounds."""
        given = self._parameters.evaluate({})
        values = np.nan_to_num([float(given[name]) for name in self.continuous])
        values = np.clip(values, *self._ends.T)
        units = (np.log(values, out=values.copy(), where=self._is_log) - self._low) / (
            self._high - self._low
        )
        for group in self.groups:
            units[group] = (units[group] + 1e-12) / (units[group] + 1e-12).sum()
        return units

    def _scaled(self, units: np.ndarray) -> np.ndarray:
        scaled = self._low + units * (self._high - self._low)
        scaled = np.clip(np.exp(scaled, out=scaled, where=self._is_log), *self._ends.T)
        for group in self.groups:
            scaled[:, group] /= np.maximum(scaled[:, group].sum(axis=1, keepdims=True), 1e-300)
        return scaled

    def _fixed(self, source: Any, key: str, domain: Domain = Domain.FINITE) -> float:
        return self._parameters.fixed(source, key, domain, self._varying)

    def _interval(self, name: str, spec: Interval, key: str) -> None:
        domain = Domain.POSITIVE if spec.log else Domain.FINITE
        low, high = (
            self._fixed(spec.min, f"{key}.min", domain),
            self._fixed(spec.max, f"{key}.max", domain),
        )
        if spec.integer:
            low, high = math.ceil(low), math.floor(high)
        if low > high:
            raise StudyError("there is no value from min to max; change one", key)
        if spec.integer and high - low >= MOST_VALUES:
            raise StudyError(f"the limit is {MOST_VALUES:,} whole numbers; narrow the range", key)
        if name in self._parameters.texts or not (spec.integer or low == high):
            self.continuous[name] = low, high, spec.log
        else:
            self.discrete[name] = np.arange(low, high + 0.5)

    def _choices(self, name: str, listed: list[Any], key: str) -> np.ndarray:
        if name not in self._parameters.texts:
            return np.array([self._fixed(each, key) for each in dict.fromkeys(listed)])
        if not all(isinstance(each, str) for each in listed):
            raise StudyError("this parameter is text; list its values in quotes", key)
        return np.array(list(dict.fromkeys(listed)), object)


def _check(name: str, key: str, study: Study, taken: Collection[str]) -> None:
    if name not in study.parameters:
        raise unknown("parameter", name, study.parameters, key)
    if name in taken:
        raise StudyError(f"{name!r} is swept or chosen already; keep one of the two", key)
    reported = reported_metrics(study)
    dimensions = (each for metric in reported for each in VARIABLES[metric].dimensions)
    new = {*reported, *{"wait", "resource"}.intersection(dimensions)}
    if name in (*RESULT_NAMES, *RESERVED, *new, "point", "station", "job_class"):
        raise StudyError(f"results use the name {name!r} themselves; rename the parameter", key)
