"""The sum of independent times, in the most direct form that its parts allow."""

import functools
import math
from collections.abc import Sequence

from qsweep.model.arrays import xp
from qsweep.solvers.durations.duration import Duration, Shifted, Zero, moments_of_sum
from qsweep.solvers.durations.inversion import Inverted
from qsweep.solvers.durations.phase_type import PhaseType


def sum_of_durations(parts: Sequence[Duration]) -> Duration:
    if shifts := [each.shift for each in parts if isinstance(each, Shifted)]:
        rests = [each.rest if isinstance(each, Shifted) else each for each in parts]
        return Shifted(sum(shifts), sum_of_durations(rests))
    random = [each for each in parts if not isinstance(each, Zero)] or parts[:1]
    if len(random) == 1:
        return random[0]
    if len(phased := [each for each in random if isinstance(each, PhaseType)]) == len(random):
        return functools.reduce(PhaseType.then, phased)
    return Inverted(
        lambda s: math.prod(each.transform(s) for each in random),
        sum(each.mean for each in random),
        functools.reduce(xp.minimum, (each.decay for each in random)),
        math.prod(each.atom for each in random),
        sum(each.noise for each in random),
        sum(each.neglected for each in random),
        lambda highest: moments_of_sum([each.moments(highest) for each in random]),
    )
