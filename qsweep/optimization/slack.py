"""When a constraint counts as met."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qsweep.model.goals import Constraint
from qsweep.runtime.dual import Dual, plain

# A constraint that is missed by less than this share of its size counts as met.
SLACK = 1e-9


def size_of(
    constraint: Constraint, known: Mapping[str, np.ndarray], least: Mapping[str, float] = {}
) -> np.ndarray:
    """The larger side, or the most that it moves when one of its numbers changes by its own size.

    So `a - b == 0` is treated like `a == b`. `least` has sizes for numbers that can cross 0.
    """
    values = {name: plain(known[name]) for name in constraint.larger.names}
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.abs(constraint.larger(values)), np.abs(constraint.smaller(values)))
        if (
            all(_is_plain(each.tree) for each in constraint[1:3])
            and not least.keys() & values.keys()
        ):
            return size
        for name, value in values.items():
            moved: dict[str, Any] = values | {
                name: Dual(value, np.maximum(np.abs(value), least.get(name, 0))[None])
            }
            change: Any = constraint.larger(moved) - constraint.smaller(moved)
            size = np.maximum(size, np.nan_to_num(np.abs(change.tangent[0]), posinf=0))
    return size


def _is_plain(tree: object) -> bool:
    return not isinstance(tree, tuple)
