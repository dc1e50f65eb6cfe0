"""Tell an unstable network from how its truncated chains grow."""

import numpy as np

from qsweep.dynamics.stability import leeway
from qsweep.model.network import Network
from qsweep.runtime.values import Values


class History:
    """The last three levels of each lane, and the chances of their tops.

    As the level grows, one over that chance grows ever faster in a stable network, evenly in a
    critical one, and levels off in an unstable one.
    """

    def __init__(self, network: Network, values: Values) -> None:
        lanes = values.batch.shape[1]
        self._levels, self._tops = np.zeros((2, 3, lanes))
        self._patience = np.broadcast_to(leeway(network, values), lanes)

    def diverges(
        self, lanes: np.ndarray, level: int, top: np.ndarray, ratio: np.ndarray
    ) -> np.ndarray:
        """Record a level. `ratio` is that of the chances of neighbouring levels."""
        levels = self._levels[:, lanes] = np.vstack(
            [self._levels[1:, lanes], np.full(len(lanes), level)]
        )
        tops = self._tops[:, lanes] = np.vstack([self._tops[1:, lanes], top])
        with np.errstate(all="ignore"):
            early, late = np.diff(1 / tops, axis=0) / np.diff(levels, axis=0)
            unstable = (late <= 0.5 * early + 1e-9) & (ratio >= 1 - 1e-9)
            critical = np.isfinite(late) & (np.abs(late - early) <= 1e-9 * early)
        return (unstable | critical) & (levels[0] >= self._patience[lanes])
