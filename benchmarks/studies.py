"""The sweeps that several benchmarks time."""

from typing import Any

import numpy as np

Study = dict[str, Any]
Axis = np.ndarray | dict[str, float]


def drawn_demands(
    queues: int, classes: int, jobs: int, points: int, servers: int = 1, think: float = 0
) -> Study:
    """Every demand is a parameter, drawn afresh at every point."""
    names = [f"d{queue}_{each}" for queue in range(queues) for each in range(classes)]
    stations: dict[str, Any] = {
        f"q{queue}": {"discipline": "ps", "servers": servers} for queue in range(queues)
    }
    delay = {"think": think} if think else {}
    return {
        "parameters": dict.fromkeys(names, 1.0),
        "stations": stations | {name: {"discipline": "delay"} for name in delay},
        "classes": {
            f"c{each}": {
                "population": jobs,
                "demands": {f"q{queue}": f"d{queue}_{each}" for queue in range(queues)} | delay,
            }
            for each in range(classes)
        },
        "sweep": {
            "sample": {
                "method": "uniform",
                "points": points,
                "over": {name: {"min": 0.5, "max": 1.0} for name in names},
            }
        },
    }


def two_servers(rates: tuple[float, ...], loads: Axis) -> Study:
    stream = {"arrival_rate": f"{sum(rates)} * x"}
    return _dispatched(rates, "max-ratio", stream, "source", "sink", loads)


def closed_servers(rates: tuple[float, ...], jobs: int, thinks: Axis) -> Study:
    study = _dispatched(rates, "shortest-queue", {"population": jobs}, "think", "think", thinks)
    study["stations"]["think"] = {"discipline": "delay", "service_time": "x"}
    return study


def _dispatched(
    rates: tuple[float, ...], policy: str, jobs: dict, first: str, then: str, axis: Axis
) -> Study:
    names = [f"s{index}" for index in range(len(rates))]
    routing = {first: {"lb": 1}} | {name: {then: 1} for name in names}
    return {
        "parameters": {"x": 1},
        "stations": {name: {"service_rate": rate} for name, rate in zip(names, rates, strict=True)},
        "dispatchers": {"lb": {"targets": names, "policy": policy}},
        "classes": {"jobs": jobs | {"routing": routing}},
        "sweep": {"grid": {"x": axis}},
    }


def cpu_and_disks(
    rates: Axis, disk_rates: tuple[float, ...], jobs: int, repeats: float, times: np.ndarray
) -> Study:
    """The passage is one cycle, or with `repeats` from one repeat at the CPU to the next."""
    disks = {f"disk{index}": {"service_rate": rate} for index, rate in enumerate(disk_rates)}
    routing = {"cpu": {"cpu": repeats} | dict.fromkeys(disks, (1 - repeats) / len(disks))}
    routing |= {name: {"cpu": 1} for name in disks}
    move = ["cpu" if repeats else "*", "cpu"]
    return {
        "parameters": {"rate": 1},
        "stations": {"cpu": {"service_rate": "rate"}} | disks,
        "classes": {"jobs": {"population": jobs, "routing": routing}},
        "passages": {"trip": {"start": move, "end": move}},
        "report": {"metrics": ["passage_cdf"], "times": times},
        "sweep": {"grid": {"rate": rates}},
    }


def linear_disks(points: int) -> Study:
    """Two classes of 10 jobs at a CPU and four disks, whose speeds all vary."""
    disks = {f"disk{at}": {"service_time": f"{at + 2} * x", "discipline": "ps"} for at in range(4)}
    routing = {"cpu": {"lb": 1}} | {name: {"cpu": 1} for name in disks}
    linear = {"targets": list(disks), "policy": "linear", "slope": -1, "offsets": [10] * 4}
    return {
        "parameters": {"x": 1},
        "stations": {"cpu": {"service_time": 1, "discipline": "ps"}} | disks,
        "dispatchers": {"lb": linear},
        "classes": {name: {"population": 10, "routing": routing} for name in "ab"},
        "sweep": {"grid": {"x": np.linspace(0.5, 2, points)}},
    }


def _spaced(start: float, stop: float, count: int) -> dict[str, float]:
    return {"start": start, "stop": stop, "num": count}


def families() -> dict[str, Study]:
    """A large sweep of each family of methods: a few seconds on one core."""
    iterated = closed_servers((3.0, 2.0, 1.0), 20, _spaced(1, 10, 2000))
    return {
        "Single-class MVA": drawn_demands(8, 1, 100, 1_000_000, think=10.0),
        "Three classes": drawn_demands(6, 3, 10, 200_000),
        "Multi-server stations": drawn_demands(8, 1, 100, 100_000, servers=4),
        "Convolution": drawn_demands(4, 2, 6, 20_000, servers=2),
        "Linear routing": linear_disks(50_000),
        "Policy line": two_servers((4.0, 1.0), _spaced(0.1, 0.9, 100_000)),
        "Markov chain, direct": closed_servers((3.0, 2.0, 1.0), 20, _spaced(1, 10, 50_000)),
        "Markov chain, iterative": iterated | {"solver": {"method": "markov-iterative"}},
        "Passages": cpu_and_disks(
            _spaced(0.8, 1.6, 20_000), (0.8, 0.6), 10, 0, np.linspace(0, 50, 100)
        ),
    }
