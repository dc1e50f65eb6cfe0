"""Fill the tables of the dispatchers, each in the cheapest form that its policy allows."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qsweep.dynamics.policies import (
    LAST,
    POLICIES,
    POSITION,
    SERVERS,
    WRITTEN,
    Option,
    View,
    favours_faster,
    stations_read,
)
from qsweep.model.expressions import Tree
from qsweep.model.network import JOBS, SERVICE_RATE, Dispatcher, Network
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.draft import Draft, Step, is_constant, steps_of
from qsweep.solvers.simulation.layout import NONE

# Up to this many options, looking at each is quicker than keeping them in order.
_FEW = 8
# No option is drawn less often than exp(-this) of the likeliest, so that a sample fills up.
_MOST_BIAS = 12


class Watchers(NamedTuple):
    """What a station has to keep in order for the dispatchers."""

    buckets: set[int]
    # By station, pairs of a chooser and the position of the station's first copy in it.
    rankings: dict[int, list[int]]


def add_choosers(draft: Draft, references: Mapping[int, int]) -> Watchers:
    network, watchers = draft.network, Watchers(set(), defaultdict(list))
    for place, dispatcher in enumerate(network.dispatchers, len(network.stations)):
        key, holder = f"dispatchers.{dispatcher.name}", draft.count("choosers")
        stream, fault = (
            draft.add_stream(key),
            draft.add_fault(f"{key} has no valid choice in some state"),
        )
        first_seen = NONE
        if period := draft.number(dispatcher.refresh):
            draft.add_timers(layout.REFRESH, f"{key}.refresh", place=holder, rate=1 / period)
            first_seen = draft.extend("numbers", np.zeros(len(network.stations)))
        for index in range(len(network.classes)):
            fields = (
                _chooser(draft, dispatcher, index, watchers, first_seen)
                if _may_pass(network, place, index)
                else {}
            )
            draft.add(
                "choosers",
                **fields,
                stream=stream,
                fault=fault,
                turn_holder=holder,
                is_stale=bool(period),
                first_seen=first_seen,
                completes=references.get(index) == place,
            )
    return watchers


def _may_pass(network: Network, place: int, job_class: int) -> bool:
    return all(network.stations[each].service[job_class] for each in network.stations_behind(place))


def _chooser(
    draft: Draft, dispatcher: Dispatcher, job_class: int, watchers: Watchers, first_seen: int
) -> dict[str, Any]:
    """With a `refresh`, it notes the jobs at each station in `numbers` from `first_seen` on."""
    network, policy, targets = draft.network, POLICIES[dispatcher.policy], dispatcher.targets
    splits = [policy.splits_copies and each < len(network.stations) for each in targets]
    counts = [
        draft.copies[place] if split else 1 for place, split in zip(targets, splits, strict=True)
    ]
    firsts, total = np.cumsum([0, *counts]).tolist(), sum(counts)
    # The copies of a target are alike, so one stands for all.
    options = [Option(at, place, 0 if splits[at] else None) for at, place in enumerate(targets)]
    view = View(network, dispatcher, options, job_class, draft.values, np.zeros(1))
    tree = policy.weight if policy.score is None else policy.score
    formulas = [_steps(draft, tree or 0.0, view, at, total) for at in range(len(targets))]
    is_stale, rates = first_seen != NONE, view.rates[0, :, 0]
    if is_stale:
        formulas = [
            [
                (layout.LISTED, first_seen + e[1] + 1, 0.0) if e[0] == layout.JOBS_AT else e
                for e in own
            ]
            for own in formulas
        ]
    weights = np.repeat([each[0][2] for each in formulas], counts)
    if bias := draft.number(dispatcher.settings.get("speed_bias", [None])[0]):
        logs = bias * np.log(rates)
        weights = np.repeat(np.exp(np.maximum(logs - logs.max(), -_MOST_BIAS)), counts)
    thresholds = np.where(weights >= 0, weights, np.nan).cumsum()
    fields = {
        "first_option": draft.count("options"),
        "options": total,
        "sample": min(draft.whole(dispatcher.settings["d"][0]), total) if policy.samples else total,
        "sees_work": policy.sees == "work",
        "counts_class": job_class if policy.sees == "own" else NONE,
        "sees_all": draft.first_queues[-1] * len(network.classes) * (policy.sees == "all"),
    }
    for at, place in enumerate(targets):
        seen = dispatcher.branches[at] if dispatcher.branches else network.stations_behind(place)
        own = np.arange(firsts[at], firsts[at + 1])
        draft.add(
            "options",
            len(own),
            place=place,
            queue=draft.first_queues[place] + own - own[0] if splits[at] else NONE,
            formula=draft.add_formula(formulas[at]),
            first_station=draft.extend("indices", sorted(seen)),
            stations=len(seen),
            shuffled=own,
            rate=rates[at] if favours_faster(dispatcher) else 1.0,
            threshold=thresholds[own],
        )

    if policy.sees == "turn":
        return fields | {"mode": layout.IN_TURN}
    if policy.weight is not None:
        return fields | {
            "mode": layout.FIXED if all(map(is_constant, formulas)) else layout.WEIGHTED
        }
    if fields["sample"] < total:
        return fields | {"mode": layout.BIASED if bias else layout.SAMPLED}
    if policy.sees == "work":
        return fields | {"mode": layout.SCANNED}
    # Among identical servers, all such policies choose the shortest queue.
    is_by_length = policy.symmetric and policy.favours_faster and not (policy.may_herd or is_stale)
    if splits == [True] and is_by_length:
        watchers.buckets.add(targets[0])
        return fields | {"mode": layout.SHORTEST}
    if policy.score is None:
        return fields | {"mode": layout.ASKED}
    if total <= _FEW or not all(splits) or stations_read(network, dispatcher):
        return fields | {"mode": layout.SCANNED}
    for place, first in () if is_stale else zip(targets, firsts, strict=False):
        watchers.rankings[place] += draft.count("choosers"), first
    leaves = 1 << (total - 1).bit_length()
    return fields | {
        "mode": layout.RANKED,
        "leaves": leaves,
        "first_node": draft.add("nodes", 2 * leaves, score=np.inf),
    }


def _steps(draft: Draft, tree: Tree, view: View, target: int, options: int) -> list[Step]:
    rate = float(view.rates[0, target, 0])

    def meaning(name: str) -> float | list[Step]:
        if name in WRITTEN:
            return draft.steps(
                view.dispatcher.settings[name][target],
                {SERVICE_RATE: rate} if name == "score" else {},
            )
        if name in (JOBS, POSITION):
            return [(layout.JOBS if name == JOBS else layout.POSITION, 0, 0.0)]
        if name in (SERVICE_RATE, LAST):
            return rate if name == SERVICE_RATE else options - 1.0
        if name == SERVERS:
            return float(view.formula(SERVERS)[0, target, 0])
        if name == "arrival_rate":
            whole = [each._replace(copy=None) for each in view.options]
            return dataclasses.replace(view, options=whole).arrival_rate.item()
        entries = view.setting(name).ravel()
        return float(entries[min(target, len(entries) - 1)])

    return steps_of(tree, meaning)
