"""Large fleets: tuning by simulation, the mean field's speed and error, and a day's staff."""

from collections.abc import Iterator
from importlib import resources

import numpy as np

import qsweep
from benchmarks.studies import Study
from benchmarks.timing import Row, seconds, typical_seconds

EXAMPLES = resources.files("qsweep") / "examples"
MEAN_FIELD = {"solver": {"method": "mean-field"}}
FLEETS = {
    "equal servers": ({1: 1.0}, {}),
    "three speeds": ({1: 0.5, 2: 0.3, 4: 0.2}, {"speed_bias": 1, "by_speed": True}),
}


def rows() -> Iterator[Row]:
    qsweep.simulate(_fleet(20, *FLEETS["three speeds"]) | {"solver": {"precision": 0.2}})
    qsweep.simulate(str(EXAMPLES / "mixed-fleet.toml"))
    taken = seconds(lambda: qsweep.optimize(str(EXAMPLES / "mixed-fleet.toml")))
    yield Row("two numbers for the p99 of 100 servers", f"{taken:.0f} s", "120 s", taken <= 120)
    taken = seconds(lambda: qsweep.optimize(str(EXAMPLES / "day-of-calls.toml")))
    yield Row("staff for 48 half hours", f"{taken:.0f} s")
    for name, keys in FLEETS.items():
        yield _speed(name, _fleet(1000, *keys))
        for servers in (20, 100, 1000):
            yield _error(servers, _fleet(servers, *keys))


def _fleet(servers: int, shares: dict[int, float], policy: dict) -> Study:
    stations = {
        f"speed{rate}": {"service_rate": rate, "copies": round(servers * share)}
        for rate, share in shares.items()
    }
    capacity = sum(each["service_rate"] * each["copies"] for each in stations.values())
    routing = {"source": {"lb": 1}} | {name: {"sink": 1} for name in stations}
    return {
        "parameters": {"load": 0.8},
        "stations": stations,
        "dispatchers": {"lb": {"targets": list(stations), "policy": "power-of-d"} | policy},
        "classes": {"jobs": {"arrival_rate": f"load * {capacity}", "routing": routing}},
        "report": {"metrics": ["response_time"]},
    }


def _speed(name: str, study: Study) -> Row:
    count = 20_000
    loads = {"sweep": {"grid": {"load": {"start": 0.5, "stop": 0.9, "num": count}}}}
    ours, theirs = typical_seconds(
        lambda: qsweep.sweep(study | loads | MEAN_FIELD), lambda: qsweep.simulate(study), rounds=3
    )
    measured = f"{count / ours:,.0f} points/s, {count * theirs / ours:,.0f} x our simulator"
    return Row(f"mean field, {name}", measured, "10,000 points/s", count / ours >= 10_000)


def _error(servers: int, study: Study) -> Row:
    study = study | {"sweep": {"grid": {"load": [0.7, 0.9]}}}
    found = qsweep.sweep(study | MEAN_FIELD)["response_time"].values.ravel()
    runs = qsweep.simulate(study | {"solver": {"precision": 0.001, "events": 2e8}})
    true, high = (runs[name].values.ravel() for name in ("response_time", "response_time_upper"))
    errors = zip(100 * (found / true - 1), 100 * np.abs(high / true - 1), strict=True)
    measured = " and ".join(f"{error:+.2f}% (\u00b1{margin:.2f})" for error, margin in errors)
    return Row(f"  error at {servers:,} servers, loads 0.7 and 0.9", measured)
