"""Fill the table of the classes: their arrivals and their clients."""

from typing import Any

import numpy as np

from qsweep.model.network import ATTEMPT, JOBS, JobClass
from qsweep.solvers.simulation import layout
from qsweep.solvers.simulation.draft import Draft
from qsweep.solvers.simulation.layout import NONE
from qsweep.solvers.simulation.regimes import surges
from qsweep.solvers.simulation.shapes import add_shape

_NEGATIVE = "is negative or undefined"


def add_classes(draft: Draft) -> None:
    network = draft.network
    chains = {index: at for at, chain in enumerate(network.chains) for index in chain.classes}
    throttled, surging = np.zeros(len(network.chains), bool), surges(network, draft.values)
    for index, own in enumerate(network.classes):
        rate, home, key = own.arrival_rate, network.homes[index], f"classes.{own.name}"
        varies = rate is not None and JOBS in rate.expression.names and not draft.values.knows(rate)
        throttled[chains[index]] |= varies
        draft.add(
            "classes",
            chain=chains[index],
            limit=draft.whole(own.limit),
            arrival_formula=draft.add_rule(rate if varies else None, _NEGATIVE),
            arrival_rate=0.0 if varies else draft.number(rate),
            timer=draft.add_timers(layout.ARRIVAL, key, job_class=index),
            gap_shape=add_shape(draft, own.arrival_distribution),
            batch=draft.whole(own.arrival_batch, 1),
            is_closed=not network.chains[chains[index]].is_open,
            home=home.place if home else NONE,
            home_class=home.job_class if home else NONE,
            surge_end=surging[index].duration if index in surging else 0,
            **_bursts(draft, own) | _client(draft, own),
        )
        if own.bursts:
            draft.add_timers(layout.BURST, f"{key}.bursts", job_class=index)
        if index in surging:
            draft.add_timers(
                layout.SURGE, f"{key}.surge", job_class=index, rate=surging[index].rate
            )
    draft.add("chains", len(throttled), is_throttled=throttled)


def _bursts(draft: Draft, own: JobClass) -> dict[str, Any]:
    if not own.bursts:
        return {"between_bursts": 1}
    names = "between_bursts", "during_bursts", "burst_starts", "burst_ends"
    numbers = map(draft.number, (*own.bursts.factors, *own.bursts.ending_rates))
    return dict(zip(names, numbers, strict=True))


def _client(draft: Draft, own: JobClass) -> dict[str, Any]:
    if not (client := own.client):
        return {}
    return {
        "has_client": True,
        "timeout": draft.number(client.timeout, np.inf),
        "retries": draft.whole(client.retries),
        "backoff": draft.add_rule(client.backoff, _NEGATIVE, ATTEMPT),
        "cancels": client.cancels,
    }
