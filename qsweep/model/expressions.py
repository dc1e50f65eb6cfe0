"""Arithmetic over parameters, parsed against a whitelist and evaluated on arrays."""

import ast
import functools
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.errors import StudyError, unknown

MOST_CHARACTERS = 4000
MOST_DEPTH = 200

Values = Mapping[str, np.ndarray]
# A number, a name, or an operation followed by its operands.
Tree = float | str | tuple[Any, ...]

# Each with its name in NumPy.
_ARITHMETIC = {
    "Add": "add",
    "Sub": "subtract",
    "Mult": "multiply",
    "Div": "divide",
    "FloorDiv": "floor_divide",
    "Mod": "mod",
    "Pow": "power",
    "USub": "negative",
    "UAdd": "positive",
}
_COMPARISONS = {
    "Lt": "less",
    "LtE": "less_equal",
    "Gt": "greater",
    "GtE": "greater_equal",
    "Eq": "equal",
    "NotEq": "not_equal",
}
# Each with its number of arguments; None is two or more.
_FUNCTIONS: dict[str, int | None] = {
    "min": None,
    "max": None,
    **dict.fromkeys(("abs", "exp", "log", "sqrt", "ceil", "floor"), 1),
    "where": 3,
}
_OPERATIONS = {*_ARITHMETIC, *_COMPARISONS, *_FUNCTIONS}
# Many scripts write their vowels as marks, which `\w` leaves out.
_MARKS = "".join(c for c in map(chr, range(0x300, 0x3100)) if unicodedata.category(c)[0] == "M")
NAME = rf"[^\W\d][\w{_MARKS}\u200c\u200d]*"
# `jobs(station)` reads as one name, so that the station's may hold any character but brackets.
_WORD = re.compile(rf"(?<![\w.])(?:jobs ?\(([^()]*)\)|{NAME})")
_ALLOWED = "use numbers, parameters, + - * / // % **, comparisons and " + " ".join(_FUNCTIONS)


@dataclass(frozen=True)
class Expression:
    tree: Tree
    names: frozenset[str] = field(repr=False)

    def __call__(self, values: Values) -> np.ndarray:
        """The value at every point. What is undefined comes out as NaN or infinity, silently."""
        if not isinstance(self.tree, tuple):
            return xp.floats(evaluate(self.tree, values))
        with np.errstate(all="ignore"):
            return xp.floats(evaluate(self.tree, values))


def jobs_at(station: str) -> str:
    """The name by which a dispatcher's expression reads the jobs at a station."""
    return f"jobs({station})"


def parse(source: float | str, key: str) -> Expression:
    if not isinstance(source, str):
        return Expression(float(source), frozenset())
    if len(source) > MOST_CHARACTERS:
        raise StudyError(
            f"the expression has {len(source):,} characters and the limit is {MOST_CHARACTERS:,}; "
            "move parts of it into parameters",
            key,
        )
    return _Parser(source, key).expression()


def names_in(tree: Tree) -> frozenset[str]:
    if isinstance(tree, tuple):
        return frozenset().union(*map(names_in, tree[1:]))
    return frozenset([tree] if isinstance(tree, str) else ())


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else tree
    name, (first, *rest) = tree[0], xp.as_data([evaluate(operand, values) for operand in tree[1:]])
    if name in _COMPARISONS:
        # Comparing with an undefined number is undefined, not false.
        holds = getattr(xp, _COMPARISONS[name])(first, *rest)
        return xp.where(xp.isnan(first) | xp.isnan(*rest), np.nan, holds)
    if name == "where":
        return xp.where(xp.isnan(first), np.nan, xp.where(first != 0, *rest))
    if name in ("min", "max"):
        return functools.reduce(getattr(xp, f"{name}imum"), rest, first)
    return getattr(xp, _ARITHMETIC.get(name) or name)(first, *rest)


class _Parser:
    def __init__(self, source: str, key: str) -> None:
        self.source = source
        self.key = key
        self.words: list[str] = []
        self.names: set[str] = set()

    def expression(self) -> Expression:
        if "^" in self.source:
            raise self.refusal("write powers with **")
        if "#" in self.source:
            raise self.refusal(_ALLOWED)
        try:
            syntax = ast.parse(_WORD.sub(self.disguise, " ".join(self.source.split())), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.refusal(_ALLOWED) from None
        return Expression(self.tree(syntax.body, 0), frozenset(self.names))

    def disguise(self, word: re.Match[str]) -> str:
        # Python's own words, `lambda` above all, are fair names for parameters.
        self.words.append(word[0] if word[1] is None else jobs_at(word[1].strip(" '\"")))
        return f"_{len(self.words) - 1}"

    def word(self, node: ast.Name) -> str:
        if not re.fullmatch(r"_\d+", node.id):
            raise self.refusal(_ALLOWED)
        return self.words[int(node.id[1:])]

    def tree(self, node: ast.expr, depth: int) -> Tree:
        if depth > MOST_DEPTH:
            raise self.refusal(f"it nests over {MOST_DEPTH} deep; move parts into parameters")

        def apply(operation: str, *operands: ast.expr) -> Tree:
            if operation not in _OPERATIONS:
                raise self.refusal(_ALLOWED)
            return (operation, *(self.tree(operand, depth + 1) for operand in operands))

        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value) if value < 1e308 else np.inf
            case ast.Name():
                self.names.add(self.word(node))
                return self.word(node)
            case ast.UnaryOp(op=operator, operand=operand):
                return apply(type(operator).__name__, operand)
            case ast.BinOp(left=left, op=operator, right=right):
                return apply(type(operator).__name__, left, right)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]):
                return apply(type(comparison).__name__, left, right)
            case ast.Compare():
                raise self.refusal("compare two values at a time, as in (0 < x) * (x < 1)")
            case ast.Call(func=ast.Name() as function, args=arguments, keywords=[]):
                name = self.word(function)
                if name not in _FUNCTIONS:
                    raise unknown("function", name, _FUNCTIONS, self.key)
                wanted = _FUNCTIONS[name]
                if len(arguments) != (wanted or max(len(arguments), 2)):
                    raise self.refusal(f"give {name} {wanted or 'two or more'} argument(s)")
                return apply(name, *arguments)
        raise self.refusal(_ALLOWED)

    def refusal(self, advice: str) -> StudyError:
        shown = self.source if len(self.source) <= 60 else self.source[:57] + "..."
        return StudyError(f"cannot read the expression {shown!r}; {advice}", self.key)
