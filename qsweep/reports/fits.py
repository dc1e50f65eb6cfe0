"""What was fitted to a request log, as a table."""

from typing import Any, NamedTuple

import numpy as np

from qsweep.reports.text import new_console, number, table_of


class Pair(NamedTuple):
    along: np.ndarray
    measured: np.ndarray
    fitted: np.ndarray


class FittedClass(NamedTuple):
    name: str
    requests: int
    rate: float
    traffic: dict[str, Any]  # the keys of the class
    mean: float
    shape: dict[str, Any] | None
    rates: Pair  # along time
    dispersion: Pair  # along the length of a window
    tail: Pair  # along the duration


def print_fit(classes: list[FittedClass]) -> None:
    console = new_console()
    rows = [
        [
            each.name,
            f"{each.requests:,}",
            number(each.rate),
            number(each.mean),
            number(each.rate * each.mean),
        ]
        for each in classes
    ]
    console.print(
        table_of(
            ["class", "requests", "arrival_rate", "service_time", "busy servers"], rows, labels=1
        )
    )
    for each in classes:
        console.print(
            f"{each.name}: {_arrivals(each.traffic)}; {_shape(each.shape)} service times",
            soft_wrap=True,
        )


def _arrivals(keys: dict[str, Any]) -> str:
    found = (
        f"{_shape(shape)} gaps"
        if (shape := keys.get("arrival_distribution"))
        else "Poisson arrivals"
    )
    if bursts := keys.get("bursts"):
        found = (
            f"bursts of {bursts['peak']:.3g} times the mean rate, for {100 * bursts['share']:.2g}% "
            f"of the time and {bursts['duration']:.3g} at a stretch"
        )
    return found + (f", {keys['arrival_batch']} at a time" if "arrival_batch" in keys else "")


def _shape(shape: dict[str, Any] | None) -> str:
    if shape is None:
        return "exponential"
    return shape.get("type", "phase-type") + (
        f" (scv {shape['scv']:.3g})" if "scv" in shape else ""
    )
