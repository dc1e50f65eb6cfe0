"""Search the discrete decisions in batches: all combinations if they are few, else locally."""

import itertools

import numpy as np

from qsweep.sweeps.optimization.continuous import Descent, Found, joined
from qsweep.sweeps.optimization.decisions import Decisions
from qsweep.sweeps.optimization.judge import Designs, Judge

# The combinations that are all tried, without continuous decisions and with them.
_EXHAUSTIVE = (20_000, 256)
_SAMPLES = (2048, 64)
_MOST_ROUNDS = 200
_DESIGNS_AT_A_TIME = 2**16


def is_exhaustive(decisions: Decisions) -> bool:
    return decisions.combinations <= _EXHAUSTIVE[bool(decisions.continuous)]


def first_picks(decisions: Decisions) -> np.ndarray:
    """[combination, discrete]"""
    if is_exhaustive(decisions):
        return np.array(list(itertools.product(*map(range, decisions.sizes))), int)
    sizes = np.array(decisions.sizes)
    picks = np.random.default_rng(0).integers(
        sizes, size=(_SAMPLES[bool(decisions.continuous)], len(sizes))
    )
    return np.concatenate([picks, [0 * sizes, sizes // 2, sizes - 1]])


def designs_for(judge: Judge, owners: np.ndarray, picks: np.ndarray) -> Designs:
    """`picks` is [owner, combination, discrete], or the same for all."""
    picks = np.broadcast_to(picks, (len(owners), *picks.shape[-2:]))
    count = len(owners) * picks.shape[1]
    units = np.zeros((count, len(judge.decisions.continuous)))
    return Designs(owners.repeat(picks.shape[1]), units, picks.reshape(count, picks.shape[2]))


def search(judge: Judge, descent: Descent) -> Found:
    """The best design for each owner."""

    def best_of(owners: np.ndarray, picks: np.ndarray) -> Found:
        picks = np.broadcast_to(picks, (len(owners), *picks.shape[-2:]))
        step, parts = max(_DESIGNS_AT_A_TIME // picks.shape[1], 1), []
        for first in range(0, len(owners), step):
            part = slice(first, first + step)
            found = descent.best(judge, designs_for(judge, owners[part], picks[part]))
            parts.append(found.take(found.ranked(found.designs.owners)))
        return joined(parts)

    active = np.arange(judge.count)
    best = best_of(active, first_picks(judge.decisions))
    if is_exhaustive(judge.decisions):
        return best
    last = np.array(judge.decisions.sizes) - 1
    for _ in range(_MOST_ROUNDS):
        near = best_of(active, np.clip(best.designs.picks[active, None] + _moves(last), 0, last))
        gain = best.cost[active] - near.cost > 1e-9 * np.abs(near.cost)
        gains = (near.violation < best.violation[active]) | (
            gain & (near.violation == best.violation[active])
        )
        active, both = active[gains], joined([best, near.take(gains)])
        chosen = np.arange(judge.count)
        chosen[active] = judge.count + np.arange(len(active))
        best = both.take(chosen)
        if not active.size:
            break
    best.converged[active] = False
    return best


def _moves(last: np.ndarray) -> np.ndarray:
    """Along each decision by powers of two, and along any two, to follow a constraint."""
    axes = np.eye(len(last), dtype=int)
    steps = [[s * 2**k for k in range(int(each).bit_length()) for s in (1, -1)] for each in last]
    moves = [step * axes[at] for at, own in enumerate(steps) for step in own]
    small = (1, -1, 2, -2, 3, -3)
    for first, second in itertools.combinations(axes, 2):
        moves += [a * first + b * second for a, b in itertools.product(small, small)]
    return np.array(moves)
