"""Seeded networks, small enough for their full Markov chains."""

import numpy as np

POOLS = [
    {"servers": 2},
    {"servers": 3},
    {"speed": [1.0, 0.7, 2.5]},
    {"speed": "sqrt(n)", "servers": 2},
    {"servers": 2, "copies": 2},
]
PLAIN = [{}, {"discipline": "delay"}, {"discipline": "lcfs-pr"}, {"copies": 2}]
DISCIPLINES = ["fcfs", "ps", "lcfs-pr", "random", "priority", "priority-preemptive"]
POLICIES = ["shortest-queue", "round-robin", "max-ratio", "power-of-d", "min-system-time", "random"]


def random_network(seed, classes, pools=True, switching=False):
    """With a product form. `classes` maps each name to its population or its arrival keys."""
    rng = np.random.default_rng(seed)
    names = ["a", "b", "c"]
    kinds = [{"discipline": "fcfs"}, PLAIN[seed % len(PLAIN)], {}]
    if pools:
        kinds[2] = POOLS[seed % len(POOLS)]
        kinds[0] = kinds[0] | {"servers": 1 + seed % 2}
    stations = {}
    for name, kind in zip(names, kinds, strict=True):
        times = {each: float(rng.uniform(0.1, 1)) for each in classes}
        alike = kind.get("discipline") == "fcfs"
        stations[name] = {"discipline": "ps", "service_time": 0.4 if alike else times} | kind

    def row(targets):
        return dict(zip(targets, rng.dirichlet(np.full(len(targets), 3)).tolist(), strict=True))

    tables = {}
    for name, size in classes.items():
        is_open = isinstance(size, dict)
        others = [f"b:{other}" for other in classes if switching and other != name]
        routing = {"source": row(names[:2])} if is_open else {}
        routing |= {each: row(names + others + ["sink"] * is_open) for each in names}
        tables[name] = (size if is_open else {"population": size}) | {"routing": routing}
    return {"stations": stations, "classes": tables}


def random_mix(seed):
    """A closed network with any of the features that only a Markov chain solves."""
    rng = np.random.default_rng(seed)
    has_fork, has_transfer = rng.random(2) < 0.3

    def station():
        table = {
            "discipline": str(rng.choice(DISCIPLINES)),
            "service_time": dict(zip("xy", rng.uniform(0.2, 1, 2).tolist(), strict=True)),
            "servers": int(rng.integers(1, 3)),
        }
        if table["discipline"].startswith("priority"):
            table["priorities"] = ["y", "x"]
        if rng.random() < 0.4:
            table["distribution"] = {"scv": float(rng.choice([0.6, 3]))}
        if rng.random() < 0.3:
            table |= {"failure_rate": 0.3, "repair_rate": 1, "fails_idle": bool(rng.integers(2))}
        return table

    stations = {"think": {"discipline": "delay", "service_time": 1}, "a": station(), "b": station()}
    if not has_fork and rng.random() < 0.5:
        stations["think"]["class_capacity"] = {"y": 1}
        stations["b"]["capacity"] = 1
    routing = {"think": {"lb": 1}, "a": {"think": 1}, "b": {"think": 1}}
    study = {
        "stations": stations,
        "dispatchers": {"lb": {"targets": ["a", "b"], "policy": str(rng.choice(POLICIES))}},
        "classes": {
            "x": {"population": 2, "routing": routing},
            "y": {"population": 1, "routing": routing},
        },
        "solver": {"method": "markov"},
    }
    if has_fork:
        study["forks"] = {"both": {"branches": ["a", "lb"]}}
        forking = routing | {"think": {"both": 1}, "both": {"think": 1}}
        study["classes"]["y"]["routing"] = forking
    if has_transfer:
        study["transfers"] = {"link": {"between": ["a", "b"], "rate": 2, "gap": 1}}
    return study
