"""Where the jobs of closed classes start, and those that a timeline begins with."""

from collections import Counter

import numpy as np

from qsweep.model.network import Admission, Network
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.draft import Draft


def add_placements(draft: Draft) -> None:
    """These have to be the last timers. Jobs that fit nowhere go to a full station: a fault."""
    timeline = draft.network.timeline
    placements = (
        [(n.job_class, n.place, draft.whole(jobs)) for n, jobs in timeline.initial]
        if timeline
        else _anywhere(draft)
    )
    for at, (index, place, jobs) in reversed(list(enumerate(placements))):
        if jobs:
            owner = f"classes.{index}.{place}" + f".{at}" * bool(timeline)
            draft.add_timers(layout.PLACEMENT, owner, job_class=index, place=place, tasks=jobs)


def _anywhere(draft: Draft) -> list[tuple[int, int, int]]:
    """Each is a class, a place and how many."""
    network, held = draft.network, Counter[int]()
    closed = [at for at, each in enumerate(network.classes) if each.population]
    homes = {index: _homes(network, index) for index in closed}
    placements = []
    for index in sorted(closed, key=lambda each: len(homes[each])):
        left = draft.whole(network.classes[index].population)
        for place in homes[index]:
            jobs = left
            for admission in (
                network.stations[place].admissions if place != homes[index][-1] else ()
            ):
                if admission.job_class in (None, index):
                    taken = held[place] * (admission.job_class is None)
                    jobs = min(
                        jobs,
                        max(draft.copies[place] * _room(draft, admission, left + taken) - taken, 0),
                    )
            held[place], left = held[place] + jobs, left - jobs
            placements += [(index, place, jobs)] * (jobs > 0)
    return placements


def _homes(network: Network, index: int) -> list[int]:
    """One station, unless that could be full."""
    job_class, stations = network.classes[index], network.stations
    dispatched = {target for each in network.dispatchers for target in each.targets}
    rows = {move.origin.place for move in job_class.moves} & job_class.stations
    free = sorted(
        (each for each in rows if not stations[each].admissions),
        key=lambda each: (
            bool(network.pools_needed(each)),
            each in dispatched,
            not stations[each].is_delay,
            each,
        ),
    )
    return free[:1] or sorted(rows) or [job_class.moves[0].origin.place]


def _room(draft: Draft, admission: Admission, jobs: int) -> int:
    room = min(draft.whole(admission.capacity), jobs)
    if admission.accept:
        chances = draft.values.against_jobs(admission.accept, np.arange(room, dtype=float))[:, 0]
        return int(np.append(chances > 0, False).argmin())
    return room
