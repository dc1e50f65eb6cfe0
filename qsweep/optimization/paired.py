"""Runs on common seeds, and their intervals."""

import numpy as np


def seed_of(seed: int, number: int) -> int:
    """One of many that differ from the study's `seed`, and from those of any other."""
    return int(np.random.SeedSequence([seed, number + 1]).generate_state(1)[0])


def mean_and_margin(runs: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Student's interval over axis 0. Both are NaN where over a quarter of the runs failed."""
    from scipy.special import stdtrit

    is_given = np.isfinite(runs)
    count = np.where(is_given.mean(axis=0) >= 0.75, is_given.sum(axis=0), np.nan)
    mean = np.where(is_given, runs, 0).sum(axis=0) / count
    variance = (np.where(is_given, runs - mean, 0) ** 2).sum(axis=0) / (count - 1)
    margin = stdtrit(count - 1, (1 + confidence) / 2) * np.sqrt(variance / count)
    return mean, np.where(margin <= 1e-12 * abs(mean), 0, margin)
