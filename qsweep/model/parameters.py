"""The parameters of a study: given, derived from others, or text."""

import graphlib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.errors import StudyError, unknown
from qsweep.model.expressions import NAME, Expression, Values
from qsweep.model.quantities import Domain, quantity
from qsweep.model.schema import Distribution, Study, Submodel

HIDDEN = "#"


class Parameters:
    """A parameter is text if some text field reads it as "$name"; the rest are numbers."""

    def __init__(self, study: Study) -> None:
        for name in study.parameters:
            if not name.strip():
                raise StudyError("one of them has an empty name; give it one", "parameters")
            if not re.fullmatch(NAME, name):
                raise StudyError(
                    "an expression could not read this name; use letters, digits and _, "
                    "and start with a letter",
                    f"parameters.{name}",
                )
        self.texts = _texts(study)
        self.numbers = frozenset(study.parameters.keys() - self.texts.keys())
        expressions = {
            name: quantity(source, f"parameters.{name}", Domain.FINITE, self.numbers).expression
            for name, source in study.parameters.items()
            if name in self.numbers
        }
        self._expressions = {name: expressions[name] for name in _in_order(expressions)}

    def evaluate(self, given: Values) -> dict[str, np.ndarray]:
        """Every number, with those in `given` in place of their definitions."""
        # A solver may give further numbers, under names that no study can use.
        values = {name: given[name] for name in given if name.startswith(HIDDEN)}
        for name, expression in self._expressions.items():
            values[name] = xp.floats(given[name]) if name in given else expression(values)
        return values

    def sources(self, names: Iterable[str], swept: Collection[str]) -> frozenset[str]:
        """Those of the `swept` parameters on which `names` depend."""
        needed = set(names)
        for name, expression in reversed(self._expressions.items()):
            if name in needed and name not in swept:
                needed |= expression.names
        return frozenset(needed.intersection(swept))

    def constants(self) -> dict[str, np.ndarray]:
        """The numbers that are not defined through others."""
        return {name: each({}) for name, each in self._expressions.items() if not each.names}

    def definitions(self, given: Collection[str]) -> dict[str, Expression]:
        """Of the numbers that are not `given`, each after those that it reads."""
        return {name: each for name, each in self._expressions.items() if name not in given}

    def label(self, source: str, key: str, swept: Collection[str]) -> float | Expression:
        """A number if it is the same at every point, and otherwise its expression."""
        expression = quantity(source, key, Domain.FINITE, self.numbers).expression
        varies = self.sources(expression.names, swept)
        return expression if varies else self.fixed(source, key, Domain.FINITE, swept)

    def fixed(self, source: float | str, key: str, domain: Domain, swept: Collection[str]) -> float:
        """The value of a number that has to be the same at every point."""
        expression = quantity(source, key, domain, self.numbers).expression
        if varying := self.sources(expression.names, swept):
            raise StudyError(f"it reads {min(varying)!r}, which is swept; use a fixed value", key)
        value, allowed = domain.admit(expression(self.evaluate({})))
        if not allowed:
            raise StudyError(f"{source!r} is not allowed here; give {domain.value}", key)
        return float(value)


def text(field: str, texts: Mapping[str, str]) -> str:
    """The value of a text field."""
    return texts[field[1:]] if field.startswith("$") else field


def text_fields(study: Study) -> Iterator[tuple[str, str]]:
    yield "solver.method", study.solver.method
    yield "solver.start", study.solver.start
    parts: dict[str, Study | Submodel] = {"": study}
    parts |= {f"submodels.{name}.": each for name, each in study.submodels.items()}
    for within, part in parts.items():
        for name, station in part.stations.items():
            yield f"{within}stations.{name}.discipline", station.discipline
            yield f"{within}stations.{name}.when_full", station.when_full
            for field in ("distribution", "patience_distribution"):
                yield from _shape_types(getattr(station, field), f"{within}stations.{name}.{field}")
        for name, dispatcher in part.dispatchers.items():
            yield f"{within}dispatchers.{name}.policy", dispatcher.policy
    for name, pool in study.pools.items():
        yield f"pools.{name}.when_full", pool.when_full
    for name, job_class in study.classes.items():
        yield from _shape_types(
            job_class.arrival_distribution, f"classes.{name}.arrival_distribution"
        )
        reference = job_class.reference or ()
        for end in (reference,) if isinstance(reference, str) else reference:
            yield f"classes.{name}.reference", end
    for name, passage in study.passages.items():
        yield from ((f"passages.{name}.start", end) for end in passage.start)
        yield from ((f"passages.{name}.end", end) for end in passage.end)
        yield f"passages.{name}.job_class", passage.job_class or ""


def _shape_types(
    given: Distribution | dict[str, Distribution] | None, key: str
) -> Iterator[tuple[str, str]]:
    if isinstance(given, dict):
        yield from ((f"{key}.{name}.type", each.type) for name, each in given.items())
    elif given:
        yield f"{key}.type", given.type


def _texts(study: Study) -> dict[str, str]:
    texts = {}
    for key, field in text_fields(study):
        if field.startswith("$"):
            name = field[1:]
            if name not in study.parameters:
                raise unknown("parameter", name, study.parameters, key)
            value = study.parameters[name]
            if not isinstance(value, str):
                raise StudyError(f"{key} reads it as text; give it a text", f"parameters.{name}")
            texts[name] = value
    return texts


def _in_order(expressions: Mapping[str, Expression]) -> list[str]:
    reads = {name: sorted(expression.names) for name, expression in expressions.items()}
    try:
        return list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise StudyError(
            f"it is defined through itself ({' -> '.join(cycle)}); give one of these a number",
            f"parameters.{cycle[0]}",
        ) from None
