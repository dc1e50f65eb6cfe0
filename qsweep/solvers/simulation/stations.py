"""Fill the tables of the stations, their queues, and what couples them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qsweep.model.network import BATCH_SIZE, Node, Station
from qsweep.model.quantities import derived
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.choosers import Watchers
from qsweep.solvers.simulation.draft import ENDLESS, Draft
from qsweep.solvers.simulation.layout import NONE
from qsweep.solvers.simulation.shapes import add_shape

_ORDERS = {
    "ps": layout.SHARING,
    "lcfs-pr": layout.LAST_FIRST,
    "priority-preemptive": layout.PREEMPTIVE,
    "random": layout.AT_RANDOM,
    "dps": layout.SHARING,
    "lcfs": layout.NEWEST_FIRST,
    "sjf": layout.SHORTEST_FIRST,
    "srpt": layout.LEAST_LEFT,
}
_WHEN_FULL = {"repeat": layout.REPEAT, "drop": layout.DROP, "block": layout.BLOCK}
_NO_SPEED, _NO_CHANCE = "is not above 0", "is not a probability"
Fields = dict[str, Any]


def add_stations(
    draft: Draft,
    watchers: Watchers,
    references: Mapping[int, int],
    is_measured: bool,
    histograms: list[Node],
) -> None:
    """`is_measured` if more is reported of the stations' jobs than their mean."""
    network = draft.network
    for group in network.groups:
        first = draft.extend("indices", sorted(group.stations))
        draft.add(
            "groups",
            first_station=first,
            stations=len(group.stations),
            speed=draft.add_rule(group.speed, _NO_SPEED),
        )
    for transfer in network.transfers:
        ends = [draft.first_queues[each] for each in transfer.between]
        own = draft.count("transfers") + np.arange(2)
        timers = draft.add_timers(
            layout.TRANSFER, f"transfers.{transfer.name}", 2, place=own
        ) + np.arange(2)
        draft.add(
            "transfers",
            2,
            origin=ends,
            target=ends[::-1],
            gap=draft.whole(transfer.gap),
            timer=timers,
            rate=draft.number(transfer.rate),
        )
    for place, station in enumerate(network.stations):
        groups = [at for at, each in enumerate(network.groups) if place in each.stations]
        rankings, queues = (
            watchers.rankings[place],
            np.arange(*draft.first_queues[place : place + 2]),
        )
        has_transfers = any(place in each.between for each in network.transfers)
        fields = _queues(draft, station, queues, place) | _clocks(
            draft, station, queues, bool(groups)
        )
        fields |= _waiting(draft, station) | _failures(draft, station, queues)
        fields |= _server_kinds(draft, station, len(queues))
        draft.add(
            "stations",
            **fields | _admission(draft, station, None),
            rejects=bool(station.admissions),
            buckets=draft.add_heaps(1) if place in watchers.buckets else NONE,
            first_ranking=draft.extend("indices", rankings),
            rankings=len(rankings) // 2,
            first_group=draft.extend("indices", groups),
            groups=len(groups),
            has_transfers=has_transfers,
            is_watched=bool(rankings or groups or is_measured),
            is_coupled=bool(fields["clocks"] or has_transfers),
        )
        for index in range(len(network.classes)):
            node = Node(place, index)
            histogram = histograms.index(node) if node in histograms else NONE
            _add_visit(draft, station, index, references.get(index) == place, histogram)


def _queues(draft: Draft, station: Station, queues: np.ndarray, place: int) -> Fields:
    copies, classes = len(queues), len(draft.network.classes)
    order = _ORDERS.get(station.discipline, layout.IN_ORDER)
    levels = (
        1 + max(station.priority_levels, default=0)
        if station.discipline.startswith("priority")
        else 1
    )
    draft.add("held", copies * classes)
    is_random = order == layout.AT_RANDOM
    return {
        "order": order,
        "servers": ENDLESS if station.is_delay else draft.whole(station.servers),
        "copies": copies,
        "first_queue": draft.add("queues", copies, station=place, rank=queues, ranked=queues),
        "levels": levels,
        "first_line": draft.add("lines", 2 * levels * copies, first=NONE, last=NONE),
        "first_bag": draft.add_heaps(copies) if is_random or order > layout.NEWEST_FIRST else NONE,
        "stream": draft.add_stream(f"stations.{station.name}") if is_random else NONE,
    }


def _clocks(draft: Draft, station: Station, queues: np.ndarray, is_grouped: bool) -> Fields:
    """A station needs them if its speed can change during a service."""
    shares = station.is_shared and not station.is_delay
    varies = shares or station.speed is not None or station.failures or is_grouped
    is_by_class = station.speed_depends_on_classes or station.weights or draft.network.timeline
    clocks = len(draft.network.classes) if is_by_class else int(bool(varies))
    fields = {"clocks": clocks, "speed": NONE, "class_rates": NONE}
    if clocks:
        rows = len(queues) * clocks
        first = draft.add_timers(
            layout.CLOCK, "", rows, place=queues.repeat(clocks), job_class=np.arange(rows) % clocks
        )
        fields["first_clock"] = draft.add_heaps(rows, first + np.arange(rows))
    if isinstance(station.speed, tuple):
        listed = draft.extend("numbers", [draft.number(each) for each in station.speed])
        fault = draft.add_fault(f"stations.{station.name}.speed {_NO_SPEED} for some n")
        fields["speed"] = draft.add_formula([(layout.LISTED, listed, len(station.speed))], fault)
    else:
        fields["speed"] = draft.add_rule(station.speed, _NO_SPEED)
    if station.rates:
        fields["class_rates"] = draft.extend(
            "numbers", [draft.number(each) for row in station.rates.entries for each in row]
        )
    return fields


def _waiting(draft: Draft, station: Station) -> Fields:
    batch = station.batch
    return {
        "when_full": _WHEN_FULL[station.when_full],
        "is_weighted": bool(station.weights),
        "patience_shape": add_shape(draft, station.patience_distribution),
        "least_batch": draft.whole(batch.fewest) if batch else 0,
        "most_batch": draft.whole(batch.most) if batch else 0,
        "linger": draft.number(batch.linger if batch else None, -1),
    }


def _server_kinds(draft: Draft, station: Station, copies: int) -> Fields:
    kinds = sorted(((draft.number(speed), n) for speed, n in station.server_kinds), reverse=True)
    paces, counts = np.tile(np.reshape(kinds, (-1, 2)).T, copies)
    first = draft.add("servers", len(paces), idle=counts, pace=paces)
    return {"first_kind": first, "kinds": len(kinds)}


def _batch_time(draft: Draft, station: Station, job_class: int) -> int:
    time = station.batch.service[job_class] if station.batch else None
    if time is None or BATCH_SIZE not in time.expression.names:
        return NONE
    if station.service_is_rate:
        time = derived(("Div", 1.0, time.expression.tree), [time], time.key, time.domain)
    return draft.add_rule(time, _NO_SPEED, BATCH_SIZE)


def _failures(draft: Draft, station: Station, queues: np.ndarray) -> Fields:
    if not (failures := station.failures):
        return {"first_outage": NONE}
    kinds = np.tile([layout.FAILURE, layout.REPAIR], len(queues))
    return {
        "first_outage": draft.add_timers(
            kinds, f"stations.{station.name}.failures", len(kinds), place=queues.repeat(2)
        ),
        "fails_idle": failures.when_idle,
        "repairers": draft.whole(failures.repairers),
        "failure_rate": draft.number(failures.rate),
        "repair_rate": draft.number(failures.repair_rate),
    }


def _admission(draft: Draft, station: Station, job_class: int | None) -> Fields:
    own = [each for each in station.admissions if each.job_class == job_class]
    return {
        "capacity": min((draft.whole(each.capacity) for each in own), default=ENDLESS),
        "accept": draft.add_rule(
            next((each.accept for each in own if each.accept), None), _NO_CHANCE
        ),
    }


def _add_visit(
    draft: Draft, station: Station, job_class: int, completes: bool, histogram: int
) -> None:
    fields = _admission(draft, station, job_class)
    if station.discipline.startswith("priority") and job_class in station.priorities:
        fields["level"] = station.priority_levels[station.priorities.index(job_class)]
    if (rates := station.rates) and job_class in rates.classes:
        at = rates.classes.index(job_class)
        fields |= {
            "level": at * math.prod(rates.extents),
            "stride": math.prod(rates.extents[at + 1 :]),
            "last": rates.extents[at] - 1,
        }
    time = draft.values.service_time(station, job_class)
    draft.add(
        "visits",
        **fields,
        speed=draft.add_rule(dict(station.class_speeds).get(job_class), _NO_SPEED),
        service_time=0.0 if time is None else time[0],
        completes=completes,
        pace=1,
        shape=add_shape(draft, station.shape_for(job_class)),
        batch_time=_batch_time(draft, station, job_class),
        histogram=histogram,
        patience=draft.number(station.patience[job_class]) if station.patience else 0,
        weight=draft.number(station.weights[job_class]) if station.weights else 0,
    )
