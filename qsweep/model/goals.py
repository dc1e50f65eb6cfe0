"""Objectives and constraints: expressions over the parameters and the metrics of a point."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsweep.model.errors import StudyError, unknown
from qsweep.model.expressions import Expression, parse
from qsweep.model.metrics import OFFERED, REPORT_KEYS

# A label may have brackets of its own, one deep.
_CALL = re.compile(rf"(?<![\w.])({'|'.join(OFFERED)})\s*\(((?:[^()]|\([^()]*\))*)\)")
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

    @property
    def varying(self) -> tuple[str, Expression] | None:
        """The dimension and the label that differs between points. It can only be the last."""
        label = self.labels[-1] if self.labels else None
        return (
            (OFFERED[self.metric].dimensions[-1], label) if isinstance(label, Expression) else None
        )

    def of(self, values: Any, labels: Mapping[str, Sequence[Any]], at: Any = None) -> Any:
        """`values` has the metric's own dimensions first. `at` is each point's varying label."""
        for dimension, label in zip(OFFERED[self.metric].dimensions, self.labels, strict=True):
            if label is None:
                values = values.sum(axis=0)
            elif isinstance(label, Expression):
                listed, at = np.array(labels[dimension]), np.broadcast_to(at, values.shape[1:])
                order = listed.argsort()
                middles = (listed[order][1:] + listed[order][:-1]) / 2
                nearest = order[np.searchsorted(middles, at)]
                found = np.take_along_axis(values, nearest[None], axis=0)[0]
                values = np.where(np.isclose(listed[nearest], at, 1e-12, 0), found, np.nan)
            else:
                values = values[list(labels[dimension]).index(label)]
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
    ) -> None:
        """`wanted` has `minimize`, `maximize` and `subject_to`; `names` the text labels."""
        self._names, self._parameters, self._number = names, parameters, number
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
        for metric, labels in self.readings.values():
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
        def named(call: re.Match[str]) -> str:
            name = f"_metric_{len(self.readings)}"
            self.readings[name] = self._reading(call[1], call[2], key)
            return name

        try:
            expression = parse(_CALL.sub(named, text), key)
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


def _listed(texts: str | Sequence[str] | None) -> Sequence[str]:
    return [texts] if isinstance(texts, str) else texts or ()
