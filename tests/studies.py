"""Small studies that several test files use."""

import json
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent


def repairman(**tables):
    """Users at a delay and one server."""
    return {
        "parameters": {"users": 3, "work": 0.5},
        "stations": {
            "think": {"discipline": "delay", "service_time": 2},
            "cpu": {"service_time": "work"},
        },
        "classes": {
            "jobs": {
                "population": "users",
                "reference": "think",
                "visits": {"think": 1, "cpu": 1},
            }
        },
    } | tables


def queue(station=None, job_class=None, **tables):
    """Arrivals at one station whose mean service time is 1."""
    return {
        "parameters": {"rate": 0.5},
        "stations": {"app": {"service_time": 1} | (station or {})},
        "classes": {"jobs": {"arrival_rate": "rate", "visits": {"app": 1}} | (job_class or {})},
    } | tables


def grid(**axes):
    return {"grid": axes}


def until(condition, seconds=120):
    """Its first true value."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def causes(result):
    return {each["cause"]: each["points"] for each in json.loads(result.attrs["failures"])}


def dispatched(policy, rates, jobs=None, **tables):
    """Servers behind a dispatcher: open, or with `jobs` that think for `1 / rate`."""
    names = [f"s{index}" for index in range(len(rates))]
    stations = {name: {"service_rate": rate} for name, rate in zip(names, rates, strict=True)}
    before, after = ("think", "think") if jobs else ("source", "sink")
    if jobs:
        stations["think"] = {"discipline": "delay", "service_rate": "rate"}
    routing = {before: {"lb": 1}} | {name: {after: 1} for name in names}
    size = {"population": jobs} if jobs else {"arrival_rate": "rate"}
    return {
        "parameters": {"rate": 1},
        "stations": stations,
        "dispatchers": {
            "lb": {"targets": names} | ({"policy": policy} if isinstance(policy, str) else policy)
        },
        "classes": {"jobs": size | {"routing": routing}},
    } | tables
