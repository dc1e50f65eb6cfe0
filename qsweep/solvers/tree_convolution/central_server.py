"""Rejection has a product form in central server models (Akyildiz and von Brand, 1989)."""

import numpy as np

from qsweep.model.arrays import xp
from qsweep.model.network import JobClass, Network
from qsweep.solvers.tree_convolution.branch_tree import NoProductFormError


def central_servers(network: Network) -> dict[int, int]:
    """For each class that can be rejected, the station at one end of all its moves."""
    centres = {}
    for index, job_class in enumerate(network.classes):
        rejecting = [
            station
            for station in (network.stations[each] for each in sorted(job_class.stations))
            if any(each.job_class in (None, index) for each in station.admissions)
        ]
        if not rejecting:
            continue
        key = f"stations.{rejecting[0].name}"
        if any(index in chain.classes and chain.classes[1:] for chain in network.chains):
            raise NoProductFormError(key, "it rejects jobs that switch class")
        if (centre := _centre(network, job_class)) is None:
            raise NoProductFormError(
                key,
                f"it rejects jobs, and the routing of {job_class.name!r} is not from one central "
                "station to the others and back",
            )
        centres[index] = centre
    return centres


def _centre(network: Network, job_class: JobClass) -> int | None:
    if not job_class.moves:
        in_turn = len(job_class.usage) == 2 and not job_class.usage_is_demand
        in_turn = in_turn and all(each.constant == 1 for each in job_class.usage.values())
        return min(job_class.stations) if in_turn else None
    steps = [
        (move.origin.place, landing)
        for move in job_class.moves
        if (behind := network.stations_behind(move.target.place)) != {move.origin.place}
        for landing in behind
    ]
    centres = job_class.stations.intersection(*steps)
    # A job that goes back to a station with copies could land at another copy.
    looping = {
        move.origin.place
        for move in job_class.moves
        if move.origin.place in network.stations_behind(move.target.place)
    }
    is_plain = len(set(steps)) == len(steps) and all(a != b for a, b in steps)
    is_plain &= all(network.stations[each].copies.constant == 1 for each in looping)
    # A dispatcher, and so any further station, belongs to the centre.
    best = max(centres, key=lambda each: sum(a == each for a, _ in steps), default=None)
    return best if is_plain and {(b, a) for a, b in steps} == set(steps) else None


def surely_mixes(
    centres: list[int],
    jobs: np.ndarray,
    own: np.ndarray,
    sure: np.ndarray,
    total: np.ndarray,
    copies: np.ndarray,
) -> np.ndarray:
    """[lane]: whether every placement of the jobs leads to all others, as the formula assumes.

    Tight capacities can keep classes from passing each other. These conditions are sufficient.
    `jobs` is [class]; `own` and `sure` are [station, class], at most and at least the jobs of the
    class that a station can hold; `total` is [station], of one copy; all end in [lane].
    """
    copies = copies[:, None]
    everyone, total = jobs.sum(axis=0), total[:, None]
    apart = (len(jobs) == 1) | (total[:, 0] >= xp.minimum(own, jobs).sum(axis=1)).all(axis=0)

    # Each class has capacities enough whatever the others do, and can always pass its centre.
    held = xp.minimum(own, jobs)
    capacities = xp.minimum(
        sure, copies * xp.maximum(total - (held.sum(axis=1, keepdims=True) - held), 0)
    )
    at_centre = capacities[np.array(centres), np.arange(len(centres))]
    mixes = apart | ((capacities.sum(axis=0) >= jobs) & ((at_centre > 0) | (jobs == 0))).all(axis=0)
    if len(set(centres)) > 1:
        return mixes

    # The centre can be emptied; or places open to all leave a gap, and two jobs fit the centre.
    centre = centres[0]
    emptied = (capacities.sum(axis=0) - at_centre >= jobs) & (sure[centre] > 0)
    common = xp.minimum(xp.where(sure >= jobs, np.inf, sure), copies * total).min(axis=1)
    return mixes | emptied.all(axis=0) | ((common[centre] >= 2) & (common.sum(axis=0) > everyone))
