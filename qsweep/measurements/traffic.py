"""The keys of a class that fit some arrival times: a Poisson stream, regular gaps, or bursts."""

import math
from typing import Any

import numpy as np
import scipy

_MOST_GAPS = 200_000
# Gaps that are more regular than this count as constant. Others get at most 20 phases.
_CONSTANT, LEAST_SCV = 0.005, 0.05
# The gain in the logarithm of the likelihood that bursts need, for each logarithm of the gaps.
_EVIDENCE = 2.0


def rounded(value: float) -> float:
    return float(f"{value:.4g}")


def shape_of(times: np.ndarray) -> dict[str, Any] | None:
    """None if chance could make exponential times vary so."""
    scv = times.var() / times.mean() ** 2
    if abs(scv - 1) < min(3 * 2 / math.sqrt(len(times)), 0.5):
        return None
    return {"type": "deterministic"} if scv < _CONSTANT else {"scv": rounded(max(scv, LEAST_SCV))}


def unrounded(times: np.ndarray) -> np.ndarray:
    """A coarse clock puts arrivals together that were not. They are spread over its tick again."""
    gaps = np.diff(np.unique(times))
    if (tick := gaps.min()) < 0.2 * gaps.mean() or len(gaps) > 0.95 * len(times):
        return times
    is_regular = (
        gaps.std() < 1e-6 * tick and np.unique(times, return_counts=True)[1][1:-1].std() == 0
    )
    return (
        times if is_regular else np.sort(times + tick * np.random.default_rng(0).random(len(times)))
    )


def traffic_keys(times: np.ndarray) -> dict[str, Any]:
    """`times` are sorted."""
    instants = np.unique(times)
    together = round(len(times) / len(instants))
    gaps, found = np.diff(instants if together > 1 else times), dict[str, Any]()
    if together > 1:
        found["arrival_batch"] = together
    if (shape := shape_of(gaps)) and shape.get("scv", 0) < 1:
        return found | {"arrival_distribution": shape}
    bursts = _bursts(gaps[:_MOST_GAPS])
    return found | ({"bursts": bursts} if bursts else {})


def dispersion(keys: dict[str, Any], rate: float, windows: np.ndarray) -> np.ndarray:
    """The variance of the arrivals in a window over their mean. For regular gaps, its limit."""
    batch, found = keys.get("arrival_batch", 1), np.ones(len(windows))
    if shape := keys.get("arrival_distribution"):
        found *= shape.get("scv", 0)
    if bursts := keys.get("bursts"):
        peak, share, duration = bursts["peak"], bursts["share"], bursts["duration"]
        spans = windows / (duration * (1 - share))
        found += (
            2 * rate / batch * (peak - 1) ** 2 * share * duration * (1 + np.expm1(-spans) / spans)
        )
    return batch * found


def _bursts(gaps: np.ndarray) -> dict[str, float] | None:
    """By maximum likelihood, from several guesses at how long a burst lasts."""
    unit = gaps.mean()
    gaps = gaps / unit

    def meant(free: np.ndarray) -> tuple[float, float, float]:
        share, between = scipy.special.expit(np.clip(free[:2], -12, 12))
        return 1 + (1 - between) * (1 - share) / share, share, math.exp(np.clip(free[2], -7, 16))

    def misfit(free: np.ndarray) -> float:
        return -_log_likelihood(gaps, *meant(free)) / len(gaps)

    guesses = [np.array([share, 0.5, length]) for share in (-3, -1) for length in (0, 2.5, 5, 7.5)]
    best = scipy.optimize.minimize(misfit, min(guesses, key=misfit), method="L-BFGS-B", tol=1e-10)
    if (1 - best.fun) * len(gaps) < _EVIDENCE * math.log(len(gaps)):
        return None
    peak, share, duration = meant(best.x)
    share = min(rounded(share), 0.9999)
    return {
        "peak": rounded(min(peak, 0.999 / share)),
        "share": share,
        "duration": rounded(duration * unit),
    }


def _log_likelihood(gaps: np.ndarray, peak: float, share: float, duration: float) -> float:
    """Of a Poisson stream with two rates and a mean gap of 1. Matrices are multiplied in pairs."""
    rates = np.array([max((1 - peak * share) / (1 - share), 0), peak])
    switches = np.array([share / (1 - share), 1]) / duration
    (slow, fast), vectors = _spectrum(np.diag(switches)[:, ::-1] - np.diag(switches + rates))
    first, second = (
        np.outer(vectors[:, at], np.linalg.inv(vectors)[at]) * rates for at in range(2)
    )
    matrices = np.maximum(
        first[..., None] + second[..., None] * np.exp((fast - slow) * gaps), 1e-300
    )
    total = slow * gaps.sum()
    while matrices.shape[2] > 1:
        if matrices.shape[2] % 2:
            matrices = np.dstack([matrices, np.eye(2)])
        early, late = matrices[..., ::2], matrices[..., 1::2]
        matrices = early[:, :1] * late[:1] + early[:, 1:] * late[1:]
        sizes = matrices.sum(axis=(0, 1))
        matrices, total = matrices / sizes, total + np.log(sizes).sum()
    return total + math.log((rates * [1 - share, share]) @ matrices[..., 0].sum(axis=1))


def _spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the slowest decay first."""
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(-values.real)
    return values.real[order], vectors.real[:, order]
