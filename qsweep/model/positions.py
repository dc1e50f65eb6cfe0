"""Positions along an axis."""

import numpy as np


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` positions, evenly spaced from the first to the last."""
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)


def nearest(labels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value, the position of the label that is nearest. The labels may be in any order."""
    order = np.argsort(labels, kind="stable")
    middles = (labels[order][1:] + labels[order][:-1]) / 2
    return order[np.searchsorted(middles, values)]
