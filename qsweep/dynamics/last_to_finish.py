"""Which of several exponential queues empties last, which `min-system-time` goes by."""

import numpy as np
import scipy

from qsweep.runtime.lanes import distinct_columns


def ends_last(jobs: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The chance that an option with one more job finishes last.

    The integrand is smooth and dies off quickly against log(time), so the trapezoidal rule there
    is exact to rounding. Its grid is the same for all states, and rounds alike for equal options.
    """
    counts = jobs[..., 0].astype(int)
    most = counts.max()
    step = 0.35 / np.sqrt(counts.sum(axis=1).max() + 2)
    distinct, lane_of = distinct_columns(rates[0])
    found = np.empty((*counts.shape, distinct.shape[1]))
    held = np.arange(most + 1)[:, None, None]
    for lane, rate in enumerate(distinct.T):
        longest = (most + 10 * np.sqrt(most) + 40) / rate.min()
        work = rate[:, None] * np.exp(np.arange(np.log(1e-16 / rate.max()), np.log(longest), step))
        done = np.where(held > 0, scipy.special.gammainc(np.maximum(held, 1), work), 1.0)
        ending = np.exp(
            scipy.special.xlogy(held + 1, work) - work - scipy.special.gammaln(held + 1)
        )
        for option in range(len(rate)):
            integrand = ending[counts[:, option], option]
            for other in set(range(len(rate))) - {option}:
                integrand *= done[counts[:, other], other]
            found[:, option, lane] = step * integrand.sum(axis=1)
    return found[..., lane_of.ravel()]
