"""A small study of each family of methods, with a sweep over `x`."""

import numpy as np

from studies import dispatched, queue

TRIP = {
    "passages": {"trip": {"start": ["*", "cpu"], "end": ["*", "cpu"]}},
    "report": {"times": [0.5, 4], "quantiles": [0.99], "laplace": [1]},
}


def central(cpu=None, a=None, policy=None, **tables):
    routing = {"cpu": {"lb": "x", "cpu": "1 - x"}, "a": {"cpu": 1}, "b": {"cpu": 1}}
    return {
        "stations": {
            "cpu": {"service_time": "y"} | (cpu or {}),
            "a": {"service_rate": "1 + x * y"} | (a or {}),
            "b": {"service_time": 1},
        },
        "dispatchers": {"lb": {"targets": ["a", "b"]} | (policy or {"policy": "proportional"})},
        "classes": {"jobs": {"population": 3, "routing": routing}},
    } | tables


def stream(station=None, job_class=None, **tables):
    return queue(
        {"service_time": "y"} | (station or {}), {"arrival_rate": "x"} | (job_class or {}), **tables
    )


def balanced(policy, **tables):
    study = dispatched(policy, ["2 / y", "1 + x"], **tables)
    study["classes"]["jobs"]["arrival_rate"] = "x"
    return study


def two_classes(**station):
    demands = {"one": {"a": "x", "b": 1}, "two": {"a": 0.3, "b": "y"}}
    return {
        "stations": {"a": {"discipline": "ps"} | station, "b": {"discipline": "ps"}},
        "classes": {name: {"population": 2, "demands": each} for name, each in demands.items()},
    }


LINEAR = {"policy": "linear", "slope": "y", "offsets": [1, "2 * x"]}
FAMILIES = {
    "single-class MVA": central({"copies": 2}),
    "multiclass MVA": two_classes(copies=2),
    "convolution": two_classes(speed="n ** x", servers=2, copies=2),
    "passage": central(**TRIP),
    "pools": central({"servers": 2}),
    "throttled": stream({"speed": "1 + x * n / (n + 1)"}, {"arrival_rate": "x / (1 + n)"}),
    "linear routing": central({"capacity": 2}, {"accept": "x ** n"}, LINEAR),
    "chain": central(
        {"distribution": {"scv": "2 + x"}}, {"speed": "n ** x"}, {"policy": "max-ratio"}
    ),
    "open chain": stream({"failure_rate": "x / 10", "repair_rate": 3, "capacity": 12}),
    "iterated chain": central(
        policy={"policy": "shortest-queue"}, solver={"method": "markov-iterative"}
    ),
    "policy line": balanced("max-throughput"),
    "linearizer": two_classes() | {"solver": {"method": "linearizer", "tolerance": 1e-12}},
}


# Those with a Pallas kernel.
TWINS = list(FAMILIES)[:4]


def swept(name, values=None):
    values = np.linspace(0.1, 0.9, 40) if values is None else values
    return FAMILIES[name] | {"parameters": {"x": 0.5, "y": 0.7}, "sweep": {"grid": {"x": values}}}
