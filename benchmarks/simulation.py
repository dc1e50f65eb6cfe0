"""Servers behind shortest-queue, against Ciw."""

from collections.abc import Iterator
from typing import Any

import ciw
import numpy as np

import qsweep
from benchmarks.timing import Row, seconds, typical_seconds

EVENTS = 32_000
_LOADS = 0.5, 0.9
_PEER_JOBS = 5000


def rows() -> Iterator[Row]:
    yield from _compare(10, 1000, EVENTS, target=50)
    yield from _compare(100, 16, 10 * EVENTS, target=0)


def _compare(servers: int, points: int, events: int, target: int) -> Iterator[Row]:
    study = _study(servers, points, events)
    few = study | {"sweep": {"grid": {"load": list(np.linspace(*_LOADS, 16))}}}
    cold, loads = seconds(lambda: qsweep.simulate(few)), np.linspace(*_LOADS, 3)
    ours, theirs = typical_seconds(
        lambda: qsweep.simulate(study), lambda: [_ciw(servers, each) for each in loads], rounds=3
    )
    # A job is two events, less the few that are present at the end. Warm-up counts on both sides.
    rate, peer = points * (events / 2 - 16 * 2 * servers) / ours, len(loads) * _PEER_JOBS / theirs
    measured = f"{rate / peer:.0f} x Ciw ({rate:,.0f} against {peer:,.0f} jobs/s)"
    yield Row(
        f"{servers} servers, {points:,} points",
        measured,
        f"{target} x" * bool(target),
        rate / peer >= target,
    )
    yield Row("  first run of 16 points, compiling", f"{cold:.1f} s")


def _study(servers: int, points: int, events: int) -> dict[str, Any]:
    routing = {"source": {"balancer": 1}, "server": {"sink": 1}}
    return {
        "parameters": {"load": 0.5},
        "stations": {"server": {"service_time": 1, "copies": servers}},
        "dispatchers": {"balancer": {"policy": "shortest-queue", "targets": ["server"]}},
        "classes": {"jobs": {"arrival_rate": f"load * {servers}", "routing": routing}},
        "sweep": {"grid": {"load": {"start": _LOADS[0], "stop": _LOADS[1], "num": points}}},
        "solver": {"precision": 0, "events": events},
    }


def _ciw(servers: int, load: float) -> Any:
    """Its routers belong to nodes, so jobs arrive at one that takes no time."""
    balancer = ciw.routing.LoadBalancing(destinations=list(range(2, servers + 2)))
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(load * servers)] + [None] * servers,
        service_distributions=[ciw.dists.Deterministic(0)] + [ciw.dists.Exponential(1)] * servers,
        number_of_servers=[float("inf")] + [1] * servers,
        routing=ciw.routing.NetworkRouting(
            [balancer, *(ciw.routing.Leave() for _ in range(servers))]
        ),
    )
    return ciw.Simulation(network).simulate_until_max_customers(_PEER_JOBS)
