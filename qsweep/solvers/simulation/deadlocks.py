"""Find the jobs of a run that wait for each other for ever, through blocking or pools."""

from collections.abc import Mapping

import numpy as np

from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.layout import NONE


def deadlocked(tables: Mapping[str, np.ndarray]) -> list[int]:
    """The stations at which they are. A job is *live* if what it waits for may come."""
    used, queues = int(tables["state"]["used_timers"][0]), tables["queues"]
    (rows,) = np.nonzero(tables["progress"]["stage"][:used])
    jobs, timers = tables["progress"][rows], tables["timers"][rows]
    stage, aim = jobs["stage"], jobs["aim"]
    is_blocked, is_outside = (
        np.isin(stage, (layout.DONE, layout.SHUT_OUT)),
        stage == layout.AT_ENTRANCE,
    )
    if not (is_blocked | is_outside).any():
        return []
    is_queued, is_waiting = stage <= layout.DONE, stage <= layout.PAUSED
    place = np.where(is_queued, timers["place"], 0)
    whole = np.searchsorted(rows, np.where(timers["parent"] == NONE, rows, timers["parent"]))
    stations = tables["stations"][queues["station"]]
    has_way = (queues["kept"] < stations["servers"]) | (stations["has_transfers"] > 0)
    client = jobs["client"]
    cancels = tables["classes"]["cancels"][tables["timers"]["job_class"][np.maximum(client, 0)]]
    leaves = (jobs["alarm"] != NONE) | ((client >= 0) & (cancels > 0))

    def any_at(keys: np.ndarray, holds: np.ndarray, count: int) -> np.ndarray:
        return np.bincount(keys[holds], minlength=count) > 0

    is_live = np.isin(stage, (layout.SERVED, layout.IN_BATCH)) | (is_waiting & has_way[place])
    is_live |= any_at(whole, leaves, len(rows))[whole]
    while True:
        moves = any_at(place, is_live & is_queued, len(queues))
        frees = any_at(place, is_live & (stage == layout.DONE), len(queues))
        pools = np.bitwise_or.reduce(jobs["pools_held"][is_live])
        found = is_live | (is_waiting & frees[place]) | (is_blocked & moves[aim * is_blocked])
        found |= is_outside & (pools >> aim * is_outside & 1 > 0)
        found |= (stage == layout.FORKED) & any_at(whole, is_live, len(rows))
        if (found == is_live).all():
            break
        is_live = found
    # A job at an entrance is at no station, so the one that it is bound for stands in.
    ends = rows * tables["state"]["route_width"][0] + jobs["route_length"] - 1
    firsts = tables["gates"]["first_queue"][:: tables["state"]["classes"][0]]
    bound = firsts[tables["routes"][ends[is_outside & ~is_live]]]
    stuck = np.concatenate([place[is_queued & ~is_live], aim[is_blocked & ~is_live], bound])
    return np.unique(queues["station"][stuck]).tolist()
