"""Tell from the means of a chain that its jobs have stopped moving."""

import numpy as np

from qsweep.dynamics.operational_laws import is_stuck
from qsweep.model.arrays import xp
from qsweep.model.network import Network
from qsweep.runtime.batch import DEADLOCK, Batch, deadlock
from qsweep.runtime.programs import Arrays
from qsweep.solvers.markov.tallies import LET_IN


def flag_deadlocks(network: Network, means: Arrays, batch: Batch) -> None:
    stuck = is_stuck(means)
    for at, pool in enumerate(network.pools):
        is_shut = (means["pool_utilization"][at] > 0) & (means[LET_IN][at].sum(axis=0) == 0)
        stuck = stuck | (is_shut & np.isin(np.arange(len(stuck)), list(pool.stations))[:, None])
    if network.holds_up_moves and xp.is_known(stuck):
        for own in np.unique(stuck[:, stuck.any(axis=0)], axis=1).T:
            names = (network.stations[at].name for at in np.flatnonzero(own))
            batch.flag((stuck == own[:, None]).all(axis=0), deadlock(names))
    # A program cannot say which stations they are at a point, so it names all that they could be.
    names_all = deadlock(
        each.name
        for each in network.stations
        if each.when_full == "block" or each.batch or network.pools
    )
    batch.flag(stuck.any(axis=0), names_all if network.holds_up_moves else DEADLOCK)
