"""An expression together with the key it came from and the values it may take."""

import functools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.errors import StudyError, unknown
from qsweep.model.expressions import Expression, Tree, parse

# Capacities for rounding, as in "1 - a - b" or "0.1 * 30".
_PROBABILITY_SLACK = 1e-12
_WHOLE_SLACK = 1e-9
SUM_SLACK = 1e-9


class Domain(Enum):
    FINITE = "a finite number"
    NON_NEGATIVE = "a finite number, 0 or more"
    POSITIVE = "a finite number above 0"
    PROBABILITY = "a probability, from 0 to 1"
    WHOLE = "a whole number, 0 or more"
    COUNT = "a whole number, 1 or more"

    def admit(self, values: np.ndarray, rounding: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The values with rounding errors removed, and where they are allowed."""
        if self is Domain.FINITE:
            return values, xp.isfinite(values)
        if self is Domain.NON_NEGATIVE:
            return values, (values >= 0) & (values < np.inf)
        if self is Domain.POSITIVE:
            return values, (values > 0) & (values < np.inf)
        with np.errstate(invalid="ignore"):
            if self is Domain.PROBABILITY:
                slack = max(_PROBABILITY_SLACK, rounding)
                # At a bound the slope is that of the inside, and rounding past it changes nothing.
                clean = values + xp.fixed(xp.clip(values, 0, 1) - values)
                return clean, (values >= -slack) & (values <= 1 + slack)
            clean = xp.rint(values)
            whole = xp.abs(values - clean) <= xp.maximum(
                _WHOLE_SLACK, xp.minimum(rounding * clean, 0.01)
            )
            return clean, whole & (clean >= (self is Domain.COUNT))


@dataclass(frozen=True)
class Quantity:
    expression: Expression
    key: str
    domain: Domain

    @functools.cached_property
    def constant(self) -> float | None:
        """The value, if it reads no name."""
        if self.expression.names:
            return None
        return float(self.domain.admit(self.expression({}))[0])


def as_whole_if_so(values: np.ndarray) -> np.ndarray:
    whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values


def require_sum_of_one(probabilities: Sequence[Quantity], key: str) -> None:
    """Where they are all constants; otherwise it is checked at each point."""
    constants = [each.constant for each in probabilities]
    if None not in constants and abs((total := sum(filter(None, constants))) - 1) > SUM_SLACK:
        raise StudyError(f"the probabilities sum to {total:.10g}; make them sum to 1", key)


def derived(tree: Tree, parts: Iterable[Quantity], key: str, domain: Domain) -> Quantity:
    """A quantity that the study implies. `tree` is built from the trees of `parts`."""
    names = frozenset().union(*(part.expression.names for part in parts))
    return Quantity(Expression(tree, names), key, domain)


def substituted(whole: Quantity, name: str, part: Quantity) -> Quantity:
    """With `part` wherever it reads `name`."""

    def replaced(tree: Tree) -> Tree:
        if isinstance(tree, tuple):
            return (tree[0], *map(replaced, tree[1:]))
        return part.expression.tree if tree == name else tree

    if name not in whole.expression.names:
        return whole
    names = whole.expression.names - {name} | part.expression.names
    found = Quantity(Expression(replaced(whole.expression.tree), names), whole.key, whole.domain)
    return checked(found, f"it is not {whole.domain.value} where {name} is {part.constant}")


def checked(found: Quantity, problem: str, key: str = "") -> Quantity:
    """It refuses a constant that is outside its domain."""
    if not found.expression.names and not found.domain.admit(found.expression({}))[1]:
        raise StudyError(problem, key or found.key)
    return found


def hidden(name: str, key: str, domain: Domain) -> Quantity:
    """One that a solver gives itself, as a parameter that no study can name."""
    return Quantity(Expression(name, frozenset([name])), key, domain)


def sum_tree(parts: Iterable[Quantity]) -> Tree:
    return functools.reduce(lambda a, b: ("Add", a, b), (part.expression.tree for part in parts))


def shares(weights: Sequence[Quantity], key: str) -> list[Quantity]:
    """Each weight over the sum of all; undefined if any is negative."""
    trees = [weight.expression.tree for weight in weights]
    total = ("where", ("GtE", ("min", 0.0, *trees), 0.0), sum_tree(weights), math.nan)
    return [
        derived(("Div", tree, total), weights, f"{key} (share {number})", Domain.PROBABILITY)
        for number, tree in enumerate(trees, 1)
    ]


def quantity(source: float | str, key: str, domain: Domain, names: Collection[str]) -> Quantity:
    """Parse `source`, which may read `names`. A constant outside the domain is an error at once."""
    expression = parse(source, key)
    for name in sorted(expression.names):
        if name not in names:
            raise unknown("parameter", name, sorted(names), key)
    if not expression.names and not domain.admit(expression({}))[1]:
        raise StudyError(f"{source!r} is not allowed; give {domain.value}", key)
    return Quantity(expression, key, domain)
