"""When a constraint counts as met."""

from collections.abc import Mapping

import numpy as np

from qsweep.model.goals import Constraint

# A constraint that is missed by less than this share of its size counts as met.
SLACK = 1e-9
_STEP = 1e-6


def size_of(
    constraint: Constraint, known: Mapping[str, np.ndarray], least: Mapping[str, float] = {}
) -> np.ndarray:
    """The larger side, or the most that it moves when one of its numbers changes by its own size.

    So `a - b == 0` is treated like `a == b`. `least` has sizes for numbers that can cross 0.
    """
    values = {name: known[name] for name in constraint.larger.names}
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.abs(constraint.larger(values)), np.abs(constraint.smaller(values)))
        if (
            all(_is_plain(each.tree) for each in constraint[1:3])
            and not least.keys() & values.keys()
        ):
            return size
        for name, value in values.items():
            moved = values | {name: value + _STEP * np.maximum(np.abs(value), least.get(name, 0))}
            lower = values | {name: 2 * value - moved[name]}
            below, here, above = (
                constraint.larger(at) - constraint.smaller(at) for at in (lower, values, moved)
            )
            # The smaller side, since the other may cross a jump.
            change = np.fmin(np.abs(above - here), np.abs(here - below)) / _STEP
            size = np.maximum(size, np.nan_to_num(change, posinf=0))
    return size


def _is_plain(tree: object) -> bool:
    return not isinstance(tree, tuple)
