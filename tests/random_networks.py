"""Seeded product-form networks, small enough for their full Markov chains."""

import numpy as np

POOLS = [
    {"servers": 2},
    {"servers": 3},
    {"speed": [1.0, 0.7, 2.5]},
    {"speed": "sqrt(n)", "servers": 2},
    {"servers": 2, "copies": 2},
]
PLAIN = [{}, {"discipline": "delay"}, {"discipline": "lcfs-pr"}, {"copies": 2}]


def random_network(seed, classes, pools=True, switching=False):
    """`classes` maps each name to its population, or to its arrival keys."""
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
