"""Objectives and constraints: expressions over the parameters and the metrics of a point."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.errors import StudyError, unknown
from qsweep.model.expressions import Expression, parse
from qsweep.model.metrics import CLOCK, OFFERED, REPORT_KEYS
from qsweep.model.positions import nearest
from qsweep.model.spans import Span

# A label may have brackets of its own, one deep.
_CALL = re.compile(rf"(?<![\w.])({'|'.join(OFFERED)})\s*\(((?:[^()]|\([^()]*\))*)\)")
_OVER_TIME = re.compile(rf"(?<![\w.])(worst|mean)\s*\(\s*(?:{_CALL.pattern}|(\w+))\s*\)")
# The worst of these is their lowest.
_WANTED = ("service_level", "availability", "throughput", "system_throughput", "goodput")
_BETWEEN_LABELS = re.compile(r"[,:](?![^()]*\))")
# These add up over the classes, so the class may be left out.
_SUMS = (
    *("throughput", "queue_length", "utilization", "system_throughput", "loss_rate"),
    *("abandonment_rate", "drop_rate", "goodput", "pool_queue_length"),
)
_SIDES = {"Lt": (2, 1), "LtE": (2, 1), "Gt": (1, 2), "GtE": (1, 2), "Eq": (2, 1)}


class MetricReference(NamedTuple):
    """One number of a result. A label that is None is summed over, and an expression varies."""

    metric: str
    labels: tuple[str | float | Expression | None, ...]
    # On a timeline: "worst", a weight for each time, or None for all the times.
    when: str | tuple[float, ...] | None = None

    @property
    def varying(self) -> tuple[str, Expression] | None:
        """The dimension and the label that differs between points. It can only be the last."""
        label = self.labels[-1] if self.labels else None
        return (
            (OFFERED[self.metric].dimensions[-1], label) if isinstance(label, Expression) else None
        )

    def of(self, values: Any, labels: Mapping[str, Sequence[Any]], at: Any = None) -> Any:
        """`values` has the metric's own dimensions first. `at` is each point's varying label."""
        if CLOCK in labels:
            values = np.moveaxis(values, 0, len(self.labels))
        for dimension, label in zip(OFFERED[self.metric].dimensions, self.labels, strict=True):
            if label is None:
                values = values.sum(axis=0)
            elif isinstance(label, Expression):
                listed, at = np.array(labels[dimension]), np.broadcast_to(at, values.shape[1:])
                chosen = nearest(listed, at)
                found = np.take_along_axis(values, chosen[None], axis=0)[0]
                values = np.where(np.isclose(listed[chosen], at, 1e-12, 0), found, np.nan)
            else:
                values = values[list(labels[dimension]).index(label)]
        if isinstance(self.when, tuple):
            counted = np.flatnonzero(self.when)
            return np.tensordot(np.take(self.when, counted), values[counted], 1)
        if self.when:
            return values.min(axis=0) if self.metric in _WANTED else values.max(axis=0)
        return values


class Constraint(NamedTuple):
    """It holds if `larger` is at least `smaller`."""

    text: str
    larger: Expression
    smaller: Expression
    is_equality: bool


class Goals:
    def __init__(
        self,
        wanted: Mapping[str, Any],
        names: Mapping[str, Sequence[Any]],
        parameters: Collection[str],
        number: Callable[[str, str], float | Expression],
        within: str = "",
        span: Span | None = None,
    ) -> None:
        """`wanted` has `minimize`, `maximize` and `subject_to`; `names` the text labels."""
        self._names, self._parameters, self._number = names, parameters, number
        self._span = span
        self.readings: dict[str, MetricReference] = {}
        self.parameters: set[str] = set()
        listed = [
            (text, sign, f"{within}{key}")
            for key, sign in (("minimize", 1.0), ("maximize", -1.0))
            for text in _listed(wanted.get(key))
        ]
        if not listed:
            raise StudyError("give minimize or maximize", within.rstrip("."))
        self.texts = [text.replace(":", ", ") for text, _, _ in listed]
        self.signs = [sign for _, sign, _ in listed]
        self.objectives = [self._parse(text, key) for text, _, key in listed]
        texts = dict.fromkeys(_listed(wanted.get("subject_to")))
        self.constraints = [self._constraint(text, f"{within}subject_to") for text in texts]

    def report(self) -> dict[str, tuple[float, ...]]:
        """The times, quantiles and so on that are read. A usual one stands for each that varies."""
        found: dict[str, set[Any]] = {}
        for metric, labels, _ in self.readings.values():
            for dimension, label in zip(OFFERED[metric].dimensions, labels, strict=True):
                if isinstance(label, Expression):
                    label = 0.5 if dimension == "quantile" else 1.0
                if isinstance(label, float):
                    found.setdefault(dimension, set()).add(label)
        return {dimension: tuple(sorted(each)) for dimension, each in found.items()}

    def _constraint(self, text: str, key: str) -> Constraint:
        whole = self._parse(text, key)
        if not isinstance(whole.tree, tuple) or whole.tree[0] not in _SIDES:
            raise StudyError(f"{text!r} compares nothing; write it with <=, >= or ==", key)
        larger, smaller = (
            Expression(whole.tree[side], whole.names) for side in _SIDES[whole.tree[0]]
        )
        # A colon would split the name of its column in a table.
        return Constraint(text.replace(":", ", "), larger, smaller, whole.tree[0] == "Eq")

    def _parse(self, text: str, key: str) -> Expression:
        means: dict[str, Expression] = {}

        def named(metric: str, arguments: str, how: str = "") -> str:
            name = f"_metric_{len(self.readings)}"
            self.readings[name] = self._timed(metric, arguments, how, key)
            return name

        def over_time(call: re.Match[str]) -> str:
            if self._span is None:
                raise StudyError(f"{call[1]}(...) is over a timeline; add one, or remove it", key)
            if call[2]:
                return named(call[2], call[3], call[1])
            if call[1] == "worst":
                raise StudyError("worst(...) takes a metric with its labels; give one", key)
            means[name := f"_mean_{call[4]}"] = self._span.mean_of(call[4], key)
            return name

        try:
            plain = _CALL.sub(lambda call: named(call[1], call[2]), _OVER_TIME.sub(over_time, text))
            expression = _substituted(parse(plain, key), means)
        except StudyError as error:
            problem = re.sub(
                r"^cannot read the expression .*?; ", f"cannot read {text!r}; ", error.problem
            )
            if called := re.match(r"unknown function '(\w+)'", problem):
                raise unknown("metric or function", called[1], OFFERED, key) from None
            raise StudyError(problem, key) from None
        for name in sorted(expression.names - self.readings.keys()):
            if name in OFFERED and name not in self._parameters:
                needs = ", ".join(OFFERED[name].dimensions)
                raise StudyError(f"say which one, as in {name}({needs})", key)
            if name not in self._parameters:
                raise unknown("parameter", name, sorted(self._parameters), key)
            self.parameters.add(name)
        return expression

    def _timed(self, metric: str, arguments: str, how: str, key: str) -> MetricReference:
        """On a timeline it is read `how` its wrapper says, or at the time of its last label."""
        if self._span is None:
            return self._reading(metric, arguments, key)
        clock = self._names[CLOCK]
        if how:
            when = how if how == "worst" else tuple(self._span.weights(clock).tolist())
            return self._reading(metric, arguments, key)._replace(when=when)
        *own, last = _BETWEEN_LABELS.split(arguments)
        try:
            reading, time = self._reading(metric, ",".join(own), key), self._number(last, key)
        except StudyError:
            self._reading(metric, arguments, key)
            time = None
        if not isinstance(time, float) or not np.isclose(clock, time, 1e-9, 0).any():
            raise StudyError(
                f"say when: end the labels of {metric} with a time of timeline.clock, "
                "or put it in worst(...) or mean(...)",
                key,
            )
        return reading._replace(when=tuple(1.0 * np.isclose(clock, time, 1e-9, 0)))

    def _reading(self, metric: str, arguments: str, key: str) -> MetricReference:
        dimensions = OFFERED[metric].dimensions
        given = [each.strip(" '\"") for each in _BETWEEN_LABELS.split(arguments) if each.strip()]
        sums = metric in _SUMS or len(self._names.get("job_class", ())) == 1
        if sums and dimensions[1:-1] == ("job_class",) and len(given) == len(dimensions) - 1:
            given.insert(1, self._names["job_class"][0])
        may_lack = dimensions[-1] == "job_class" and sums
        if not len(dimensions) - may_lack <= len(given) <= len(dimensions):
            raise StudyError(f"write it as {metric}({', '.join(dimensions)})", key)
        labels: list[str | float | Expression | None] = []
        for dimension, text in zip(dimensions, given, strict=False):
            if dimension in (*REPORT_KEYS, "jobs"):
                labels.append(self._number(text, key))
            elif text in self._names.get(dimension, ()):
                labels.append(text)
            else:
                raise unknown(
                    dimension.replace("job_", ""), text, self._names.get(dimension, ()), key
                )
        return MetricReference(metric, (*labels, None)[: len(dimensions)])


def _substituted(expression: Expression, parts: Mapping[str, Expression]) -> Expression:
    def tree_of(node: Any) -> Any:
        if isinstance(node, tuple):
            return (node[0], *map(tree_of, node[1:]))
        return parts[node].tree if node in parts else node

    names = (expression.names - parts.keys()).union(*(each.names for each in parts.values()))
    return Expression(tree_of(expression.tree), frozenset(names)) if parts else expression


def _listed(texts: str | Sequence[str] | None) -> Sequence[str]:
    return [texts] if isinstance(texts, str) else texts or ()
