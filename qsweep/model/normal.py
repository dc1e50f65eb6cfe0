"""A normal law whose negative part is cut off, which is what a "normal" time is."""

import math


def cut_normal(middle: float) -> tuple[float, float]:
    """The mean and the scv, if before the cut the mean is `middle` and the variance 1."""
    hazard = math.sqrt(2 / math.pi) * math.exp(-middle * middle / 2) / math.erfc(-middle / 2**0.5)
    mean = middle + hazard
    return mean, (1 - hazard * mean) / mean**2
