"""One point of a study as the tables that the engine reads."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qsweep.model import keys
from qsweep.model.metrics import PASSAGE_METRICS
from qsweep.model.network import SOURCE, Move, Network, Node, Passage
from qsweep.runtime.batch import Cause
from qsweep.runtime.values import Values
from qsweep.solvers.interface import Problem
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.choosers import add_choosers
from qsweep.solvers.simulation.classes import add_classes
from qsweep.solvers.simulation.draft import Draft
from qsweep.solvers.simulation.layout import ANY, NONE
from qsweep.solvers.simulation.placement import add_placements
from qsweep.solvers.simulation.stations import add_stations
from qsweep.solvers.simulation.ziggurats import ziggurats

# What only the full engine does or measures.
FULL_KEYS = (
    keys.REAL_SYSTEMS
    | keys.SIMULATED
    | keys.CLOCKED
    | keys.OTHER_GAPS
    | keys.OTHER_PATIENCE
    | keys.WAITS
)
FULL_KEYS |= keys.GOODPUT | keys.FLEETS | keys.TIMELINE | {"stations.discipline=lcfs"}


class Model(NamedTuple):
    tables: dict[str, np.ndarray]
    causes: list[Cause]  # by the number of a fault
    histograms: list[Node]  # the visits whose waits are counted by length
    names: list[str]  # of the stations

    @property
    def state(self) -> np.void:
        return self.tables["state"][0]


def model_at(problem: Problem, network: Network, values: Values) -> Model:
    """`values` has one lane."""
    draft, report = Draft(network, values), problem.report
    references = {
        index: place
        for index in range(len(network.classes))
        if (place := network.counted_at(index)) is not None
    }
    is_full = not FULL_KEYS.isdisjoint(problem.keys)
    histograms = [
        Node(place, index)
        for index, each in enumerate(network.classes)
        for place in sorted(each.stations)
        if not (
            network.stations[place].is_shared or keys.WAIT_DISTRIBUTIONS.isdisjoint(problem.metrics)
        )
    ]
    lengths, has_pairs = len(report.get("jobs", ())), "joint_busy" in problem.metrics
    add_classes(draft)
    _add_routing(draft, references)
    add_stations(
        draft, add_choosers(draft, references), references, bool(lengths) or has_pairs, histograms
    )
    for passage in network.passages if PASSAGE_METRICS.keys() & problem.metrics else ():
        _add_passage(draft, passage)
    own_state = _add_waiting(draft) if is_full else {}
    add_placements(draft)
    draft.extend("waits", sorted(report.get("wait", ())))
    draft.extend("times", sorted(report.get("time", ())))
    draft.extend("arguments", report.get("laplace", ()))
    draft.extend("route", np.zeros(len(network.dispatchers) + 2))
    draft.extend("stack", np.zeros(draft.count("steps")))
    draft.extend("layers", ziggurats())
    draft.add("calendar", 2, item=NONE, due=layout.NEVER)
    places = draft.count("forks")
    draft.add(
        "state",
        **{
            name: draft.count(name)
            for name in ("classes", "stations", "transfers", "passages", "times", "arguments")
        },
        **own_state,
        pools=draft.count("pools"),
        waits=draft.count("waits"),
        histograms=len(histograms),
        bins=layout.BINS * ("waiting_quantile" in problem.metrics),
        route_width=draft.count("route"),
        used_timers=draft.count("timers"),
        free_timer=NONE,
        leaves=1,
        hole=NONE,
        # In the full engine each job or task may come with two alarms and a client.
        most_added=(4 if is_full else 1)
        * (4 + max((len(each.targets) for each in network.forks), default=0)),
        places=places,
        forks=len(network.forks),
        until=layout.NEVER,
        stages=draft.count("stops") // places,
        # One more stands for all that are longer.
        lengths=lengths + bool(lengths),
        moments=1 + max(2, *report.get("moment", [2])),
        has_pairs=has_pairs,
    )
    tables = draft.tables()
    means = tables["visits"]["service_time"]
    tables["state"]["time_unit"] = means[means > 0].min() if (means > 0).any() else 1.0
    return Model(tables, draft.causes, histograms, [each.name for each in network.stations])


def _add_waiting(draft: Draft) -> dict[str, int]:
    """The tables that only the full engine has, and its fields of the state."""
    network, queues = draft.network, draft.first_queues[-1]

    def lines(count: int) -> np.ndarray:
        return draft.add("lines", count, first=NONE, last=NONE) + np.arange(count)

    draft.add("waiting", queues, blocked=lines(queues), next_released=NONE, next_gathered=NONE)
    for pool in network.pools:
        draft.add("pools", room=draft.whole(pool.size), entrance=lines(1), drops=pool.drops)
    draft.add("entrances", len(network.pools) * len(network.classes))
    for place in range(draft.count("forks")):
        needed, kept = network.pools_needed(place), network.pools_kept(place)
        first_queue = draft.first_queues[min(network.stations_behind(place))]
        for job_class in range(len(network.classes)):
            own = [at for at in needed if network.pools[at].limits(job_class)]
            draft.add(
                "gates",
                first_needed=draft.extend("indices", own),
                needed=len(own),
                first_queue=first_queue,
                kept_pools=sum(1 << at for at in kept if network.pools[at].limits(job_class)),
            )
    returning, leaving = lines(2)
    return {
        "is_full": 1,
        "returning": returning,
        "leaving": leaving,
        "to_release": NONE,
        "to_gather": NONE,
    }


def _add_routing(draft: Draft, references: Mapping[int, int]) -> None:
    network, rows = draft.network, defaultdict[Node, list[Move]](list)
    for move in network.moves:
        rows[move.origin].append(move)
    draft.add("forks", len(network.stations) + len(network.dispatchers))
    for fork in network.forks:
        paths = [draft.extend("indices", [*each, NONE]) for each in fork.paths]
        needed = draft.whole(fork.needed, len(paths))
        draft.add(
            "forks", first_branch=draft.extend("indices", paths), branches=len(paths), needed=needed
        )
    for place in range(SOURCE, draft.count("forks")):
        for index, own in enumerate(network.classes):
            moves = rows[Node(place, index)]
            sums = np.cumsum([draft.number(each.probability) for each in moves])
            counted = place == (references.get(index) if own.population else SOURCE)
            first = draft.add(
                "moves",
                len(moves),
                target=[each.target.place for each in moves],
                job_class=[each.target.job_class for each in moves],
                completes=[
                    counted or (bool(own.population) and each in own.reference_moves)
                    for each in moves
                ],
                threshold=sums / sums[-1:],
            )
            draft.add("rows", first=first, count=len(moves))


def _add_passage(draft: Draft, passage: Passage) -> None:
    key, places = f"passages.{passage.name}", np.arange(draft.count("forks"))
    patterns = {
        f"{side}_{name}": ANY if wanted is None else wanted
        for side, pattern in (("start", passage.start), ("end", passage.end))
        for name, wanted in zip(("origin", "target", "class"), pattern, strict=True)
    }
    stops = np.concatenate([np.isin(places, list(each)) for each in (*passage.via, ())])
    draft.add(
        "passages",
        **patterns,
        first_stage=draft.extend("stops", stops) // len(places),
        stages=len(passage.via) + 1,
        stream=draft.add_stream(key),
        fault=draft.add_fault(f"{key} may never end"),
    )
