"""The errors of the approximations on seeded random models, and the coverage of simulations."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

import qsweep
from benchmarks.timing import Row

Study = dict[str, Any]
MODELS = 512
_METRICS = ("system_throughput", "response_time", "queue_length")


def rows() -> Iterator[Row]:
    for classes, servers in ((1, 1), (3, 1), (1, 8), (3, 8)):
        study = closed_network(classes, servers)
        exact, kind = qsweep.sweep(study), f"{classes} class(es), 1 to {servers} server(s)"
        for method in ("linearizer", "schweitzer", "balanced-job-bounds", "asymptotic-bounds"):
            yield _errors(f"{method}, {kind}", _by(method, study), exact)
    for branches in (["cpu", "io"], ["io", "io"]):
        study = overlap(branches, 3)
        yield _errors(
            f"overlap of {' and '.join(branches)}", _by("overlap", study), qsweep.sweep(study)
        )
        study = overlap(branches, 12, points=16, jobs=[4, 12])
        simulated = qsweep.simulate(study | {"solver": {"precision": 0.007}})
        yield _errors("  with 12 disks, against simulation", _by("overlap", study), simulated)
    yield from _coverage()


def closed_network(classes: int, servers: int, points: int = MODELS) -> Study:
    """Four stations and a delay. Demands span a factor of 10, and the loads light to saturated."""
    queues, names = range(4), [f"c{each}" for each in range(classes)]
    over: dict[str, Any] = {
        f"d{at}{c}": {"min": 0.1, "max": 1, "log": True} for at in queues for c in names
    }
    over |= {f"z{each}": {"min": 0, "max": 5} for each in names}
    over |= {
        f"n{each}": {"min": 1, "max": 8 if classes > 1 else 40, "integer": True} for each in names
    }
    if servers > 1:
        over |= {f"m{at}": {"min": 1, "max": servers, "integer": True} for at in queues}
    counts = [f"m{at}" if servers > 1 else 1 for at in queues]
    stations = {f"q{at}": {"discipline": "ps", "servers": counts[at]} for at in queues}
    return {
        "parameters": dict.fromkeys(over, 1),
        "stations": stations | {"think": {"discipline": "delay"}},
        "classes": {
            each: {
                "population": f"n{each}",
                "reference": "think",
                "demands": {f"q{at}": f"d{at}{each} * {counts[at]}" for at in queues}
                | {"think": f"z{each}"},
            }
            for each in names
        },
        "sweep": {"sample": {"points": points, "over": over}},
    }


def overlap(branches: list[str], disks: int, points: int = 128, jobs: Any = (1, 2, 3)) -> Study:
    """A CPU and FCFS disks, whose times span a factor of 5. Any share of the cycles overlaps."""
    names = [f"d{each}" for each in range(disks)]
    over = {name: {"min": 0.4 * disks, "max": 2 * disks, "log": True} for name in names}
    over |= {"cpu": {"min": 0.3, "max": 3, "log": True}, "share": {"min": 0, "max": 1}}
    routing = {"cpu": {"both": "share", "io": "1 - share"}} | {
        each: {"cpu": 1} for each in (*names, "both")
    }
    return {
        "parameters": dict.fromkeys([*over, "jobs"], 1),
        "stations": {name: {"service_time": name} for name in ("cpu", *names)},
        "dispatchers": {"io": {"policy": "random", "targets": names}},
        "forks": {"both": {"branches": branches}},
        "classes": {"jobs": {"population": "jobs", "routing": routing}},
        "sweep": {"sample": {"points": points, "over": over}, "grid": {"jobs": list(jobs)}},
    }


def _by(method: str, study: Study) -> xr.Dataset:
    return qsweep.sweep(study | {"solver": {"method": method}})


def _errors(what: str, found: xr.Dataset, exact: xr.Dataset) -> Row:
    """A model's error is that of its worst class. Queues are relative to the class's jobs."""
    assert not (found["status"].any() or exact["status"].any())
    texts = []
    for name in _METRICS:
        scale = exact[name].sum("station") if name == "queue_length" else exact[name]
        errors = abs(found[name] - exact[name]) / scale
        worst = errors.max(set(errors.dims) - set(exact["status"].dims))
        texts.append(f"{name} {100 * worst.median().item():.2g}% / {100 * worst.max().item():.2g}%")
    return Row(what, f"  median / worst: {', '.join(texts)}")


def _coverage(seeds: int = 400) -> Iterator[Row]:
    """Of 95% intervals, at two unequal servers behind shortest-queue."""
    routing = {"source": {"lb": 1}, "a": {"sink": 1}, "b": {"sink": 1}}
    study = {
        "parameters": {"rate": 1},
        "stations": {"a": {"service_rate": 2}, "b": {"service_rate": 1}},
        "dispatchers": {"lb": {"policy": "shortest-queue", "targets": ["a", "b"]}},
        "classes": {"jobs": {"arrival_rate": "rate", "routing": routing}},
        "passages": {"trip": {"start": ["source", "*"], "end": ["*", "sink"]}},
        "report": {"metrics": ["response_time", "passage_quantile"], "quantiles": [0.99]},
        "sweep": {"grid": {"rate": [1.5, 2.4, 2.85]}},
    }
    exact = qsweep.sweep(study | {"solver": {"tolerance": 1e-5}})
    runs = [
        qsweep.simulate(study | {"solver": {"precision": 0.1, "seed": each}})
        for each in range(seeds)
    ]
    for name in ("response_time", "passage_quantile"):
        covered = [
            (run[f"{name}_lower"] <= exact[name]) & (exact[name] <= run[f"{name}_upper"])
            for run in runs
        ]
        shares = np.mean(covered, axis=0).ravel()
        measured = "{:.1%} at load 0.5, {:.1%} at 0.8, {:.1%} at 0.95".format(*shares)
        yield Row(f"Coverage of {name}, {seeds} seeds", measured, "93%", shares.min() >= 0.93)
