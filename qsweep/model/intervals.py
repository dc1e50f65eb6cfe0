"""Bounds on an expression whose names are known only to lie in intervals."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from qsweep.model.expressions import Tree, evaluate

Bounds = tuple[Any, Any]
_RISING = ("Add", "UAdd", "min", "max", "exp", "ceil", "floor")


def bounds(tree: Tree, known: Mapping[str, Bounds]) -> Bounds:
    """They always hold, and are infinite where nothing better is known."""
    if not isinstance(tree, tuple):
        return known[tree] if isinstance(tree, str) else (tree, tree)
    name, operands = tree[0], [bounds(each, known) for each in tree[1:]]

    def at(*numbers: Any) -> Any:
        names = [str(index) for index in range(len(numbers))]
        return evaluate((name, *names), dict(zip(names, numbers, strict=True)))

    lows, highs = zip(*operands, strict=True)
    low: Any = np.nan
    high: Any = np.nan
    with np.errstate(all="ignore"):
        if name in _RISING:
            low, high = at(*lows), at(*highs)
        elif name in ("log", "sqrt"):
            low, high = at(np.maximum(lows[0], 0)), at(*highs)
        elif name in ("Sub", "USub"):
            low, high = at(*lows[:-1], highs[-1]), at(*highs[:-1], lows[-1])
        elif name == "abs":
            low, high = (
                np.maximum(np.maximum(lows[0], -highs[0]), 0),
                np.maximum(-lows[0], highs[0]),
            )
        elif name in ("Mult", "Div", "Pow"):
            # Each is monotone in either operand alone, so its extremes lie at the corners.
            corners = [at(first, second) for first in operands[0] for second in operands[1]]
            holds = {"Mult": True, "Div": (lows[1] > 0) | (highs[1] < 0), "Pow": lows[0] >= 0}[name]
            low, high = (
                np.where(holds, functools.reduce(end, corners), np.nan)
                for end in (np.minimum, np.maximum)
            )
        is_point = functools.reduce(np.logical_and, (each[0] == each[1] for each in operands))
        low, high = (np.where(is_point, at(*lows), each) for each in (low, high))
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
