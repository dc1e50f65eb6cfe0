"""The numbers of a network as JMVA holds them."""

from typing import NamedTuple

import numpy as np

from qsweep.model.errors import StudyError


class Numbers(NamedTuple):
    """Each ends in [point]: the study's own parameters, and then the values of its axis."""

    sizes: np.ndarray  # [class]: jobs, or arrivals per unit time
    times: np.ndarray  # [station, class]
    visits: np.ndarray  # [station, class]
    servers: np.ndarray  # [station]
    speeds: np.ndarray  # [station, jobs - 1]


def lacks(what: str, key: str, advice: str = "remove it") -> StudyError:
    return StudyError(f"JMVA cannot hold {what}; {advice}", key)


def joined(values: np.ndarray) -> str:
    return ";".join(map(repr, values.tolist()))
