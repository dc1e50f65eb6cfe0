"""Completed jobs a second, against LINE's native simulator and Ciw. Warm-up counts on all sides."""

import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import ciw
import numpy as np

import qsweep
from benchmarks.timing import Row, seconds, typical_seconds

Study = dict[str, Any]
_LOAD, _EVENTS, _LDES_JOBS, _CIW_JOBS, _ROUNDS = 0.8, 19_200_000, 1_000_000, 5000, 5


def rows() -> Iterator[Row]:
    small = _fleet("shortest-queue", 2) | {"solver": {"precision": 0.1}}
    script = (
        "from time import perf_counter; from qsweep import simulate; started = perf_counter(); "
        f"simulate({small}); print(perf_counter() - started)"
    )
    first, later = (
        float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(2)
    )
    yield Row("The first simulation, compiling", f"{first:.0f} s", "45 s", first < 45)
    yield Row("  that of each later process", f"{later:.2f} s", "1 s", later < 1)
    qsweep.simulate(small)
    for servers in (10, 100):
        yield from _against_peers(servers)
    few, many = (
        2 * each / _EVENTS
        for each in typical_seconds(
            lambda: qsweep.simulate(_fleet("power-of-d", 10)),
            lambda: qsweep.simulate(_fleet("power-of-d", 10_000)),
            rounds=_ROUNDS,
        )
    )
    yield Row(
        "Two choices among 10,000 servers",
        f"{few / many:.2f} x the rate at 10 ({1 / many:,.0f} against {1 / few:,.0f} jobs/s)",
        "0.25 x",
        few / many >= 0.25,
    )
    yield _three_tiers()


def _against_peers(servers: int) -> Iterator[Row]:
    study, rates = _fleet("shortest-queue", servers), []
    for _ in range(_ROUNDS):
        # A job is two events.
        ours = _EVENTS / 2 / seconds(lambda: qsweep.simulate(study))
        # LINE may try to download its Java archive, so it runs without a network.
        command = [
            "unshare",
            "--map-root-user",
            "--net",
            sys.executable,
            "-m",
            __name__,
            str(servers),
        ]
        theirs, answer = json.loads(subprocess.check_output(command).splitlines()[-1])
        rates.append((ours, _LDES_JOBS / theirs, _CIW_JOBS / seconds(lambda: _ciw(servers))))
    ours, ldes, peer = np.median(rates, axis=0)
    gap = abs(qsweep.simulate(study)["response_time"].item() / answer - 1)
    measured = (
        f"{ours / ldes:.1f} x LINE LDES ({ours:,.0f} against {ldes:,.0f} jobs/s; "
        f"differ by {gap:.1%})"
    )
    yield Row(f"Shortest-queue, {servers} servers", measured, "8 x", ours / ldes >= 8)
    yield Row("  the same", f"{ours / peer:,.0f} x Ciw ({peer:,.0f} jobs/s)")


def _three_tiers() -> Row:
    routing = {
        "source": {"web": 1},
        "web": {"app": 1},
        "app": {"db": 0.6, "sink": 0.4},
        "db": {"app": 1},
    }
    tiers = {"web": (0.004, 4), "app": (0.012, 16), "db": (0.004, 4)}
    study = {
        "stations": {
            name: {"service_time": time, "servers": servers}
            for name, (time, servers) in tiers.items()
        },
        "classes": {"jobs": {"arrival_rate": 450, "routing": routing}},
        "passages": {"request": {"start": ["source", "*"], "end": ["*", "sink"]}},
        "report": {"metrics": ["response_time", "passage_quantile"], "quantiles": [0.5, 0.9, 0.99]},
        "solver": {"precision": 0, "events": _EVENTS},
    }
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(450), None, None],
        service_distributions=[ciw.dists.Exponential(1 / time) for time, _ in tiers.values()],
        number_of_servers=[servers for _, servers in tiers.values()],
        routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 0.6], [0.0, 1.0, 0.0]],
    )
    ours, theirs = typical_seconds(
        lambda: qsweep.simulate(study),
        lambda: ciw.Simulation(network).simulate_until_max_customers(_CIW_JOBS),
        rounds=_ROUNDS,
    )
    # A job is an arrival and five visits.
    rate, peer = _EVENTS / 6 / ours, _CIW_JOBS / theirs
    return Row(
        "Three tiers, with percentiles",
        f"{rate / peer:,.0f} x Ciw ({rate:,.0f} against {peer:,.0f} jobs/s)",
    )


def _fleet(policy: str, servers: int) -> Study:
    routing = {"source": {"balancer": 1}, "server": {"sink": 1}}
    return {
        "stations": {"server": {"service_time": 1, "copies": servers}},
        "dispatchers": {"balancer": {"policy": policy, "targets": ["server"]}},
        "classes": {"jobs": {"arrival_rate": _LOAD * servers, "routing": routing}},
        "solver": {"precision": 0, "events": _EVENTS},
    }


def _ciw(servers: int) -> Any:
    """Its routers belong to nodes, so jobs arrive at one that takes no time."""
    balancer = ciw.routing.LoadBalancing(destinations=list(range(2, servers + 2)))
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(_LOAD * servers)] + [None] * servers,
        service_distributions=[ciw.dists.Deterministic(0)] + [ciw.dists.Exponential(1)] * servers,
        number_of_servers=[float("inf")] + [1] * servers,
        routing=ciw.routing.NetworkRouting(
            [balancer, *(ciw.routing.Leave() for _ in range(servers))]
        ),
    )
    return ciw.Simulation(network).simulate_until_max_customers(_CIW_JOBS)


def _ldes(servers: int) -> tuple[float, float]:
    """Its seconds, and its mean response time."""
    import line_solver as line

    model = line.Network("fleet")
    source, router = line.Source(model, "source"), line.Router(model, "balancer")
    queues = [line.Queue(model, f"s{at}", line.SchedStrategy.FCFS) for at in range(servers)]
    sink, jobs = line.Sink(model, "sink"), line.OpenClass(model, "jobs")
    source.setArrival(jobs, line.Exp(_LOAD * servers))
    model.addLink(source, router)
    for queue in queues:
        queue.setService(jobs, line.Exp(1))
        model.addLink(router, queue)
        model.addLink(queue, sink)
    router.setRouting(jobs, line.RoutingStrategy.JSQ)
    solver = line.SolverLDES(model, samples=_LDES_JOBS, seed=1, verbose=False)
    return seconds(solver.getAvgQLen), float(solver.getAvgQLen().sum()) / (_LOAD * servers)


if __name__ == "__main__":
    print(json.dumps(_ldes(int(sys.argv[1]))))
