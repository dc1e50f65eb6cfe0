"""Metrics as printed tables: by station, through time, of waits and of passages."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from rich.console import Console

from qsweep.model.metrics import (
    CLOCK,
    DISTRIBUTIONS,
    ENDS,
    MOMENTARY,
    OFFERED,
    VARIABLES,
)
from qsweep.model.positions import spread
from qsweep.reports.plots.view import label_of
from qsweep.reports.text import number, table_of
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.receipts import BY_VISIT

_MOST_QUANTILES, _MOST_WAITS = 6, 4
_MOST_ROWS, _MOST_TIMES = 41, 49


def print_timeline(
    console: Console,
    result: xr.Dataset,
    leading: Mapping[str, Sequence[str]] = {},
    most: int = _MOST_TIMES,
) -> None:
    """A table for each station and class, with a row for each time and these `leading` columns."""
    times = spread(result.sizes[CLOCK], most)
    names = [
        name
        for name in MOMENTARY
        if name in result and result[name].dims[1:3] == ("station", "job_class")
    ]
    for station, job_class in itertools.product(
        result["station"].values, result["job_class"].values
    ):
        own, columns = result.sel(station=station, job_class=job_class), dict(leading)
        if not any((own[name] != VARIABLES[name].neutral).any() for name in names):
            continue
        for name in names:
            texts, last = with_margins(own, name), own[name].dims[-1]
            if last == CLOCK:
                columns[name] = texts.tolist()
                continue
            for index, label in list(enumerate(own[last].values))[-_MOST_WAITS:]:
                columns[label_of(str(last), label)] = texts[:, index].tolist()
        console.print(f"{station}, {job_class}")
        rows = [
            [_label(own[CLOCK].values[at]), *(each[at] for each in columns.values())]
            for at in times
        ]
        console.print(table_of([CLOCK, *columns], rows, labels=1))
    if others := [name for name in MOMENTARY if name in result and name not in names]:
        console.print(f"Store the result with -o for {', '.join(others)}.", soft_wrap=True)


def print_metrics(console: Console, result: xr.Dataset) -> None:
    for dimensions in (
        ("job_class",),
        ("station", "job_class"),
        ("station",),
        ("resource",),
        ("resource", "job_class"),
    ):
        names = [
            str(name)
            for name in result
            if name in OFFERED and result[name].dims == dimensions and name not in BY_VISIT
        ]
        if not names:
            continue
        texts = [with_margins(result, name) for name in names]
        # A class that never visits a station has no row there.
        is_shown = np.nansum([result[name] for name in names], axis=0) != 0
        rows = [
            [
                *(result[each].values[i] for each, i in zip(dimensions, at, strict=True)),
                *(each[at] for each in texts),
            ]
            for at in np.ndindex(is_shown.shape)
            if len(dimensions) == 1 or is_shown[at]
        ]
        console.print(table_of([*dimensions, *names], rows, labels=len(dimensions)))
    for name in (each for each in DISTRIBUTIONS if each in result):
        print_variable(console, result, name)


def print_variable(console: Console, result: xr.Dataset, name: str) -> None:
    """A column for each label of its first dimension, and a row for each of the others."""
    first, *others = map(str, result[name].dims)
    texts = with_margins(result, name)
    places = list(np.ndindex(texts.shape[1:]))
    shown = spread(len(places), _MOST_ROWS)
    rows = [
        [
            *(_label(result[each].values[i]) for each, i in zip(others, places[at], strict=True)),
            *texts[:, *places[at]],
        ]
        for at in shown
    ]
    console.print(f"{name}: {VARIABLES[name].description}", soft_wrap=True)
    headers = [
        *(each.replace("job_", "").replace("_", " ") for each in others),
        *result[first].values,
    ]
    console.print(table_of(headers, rows, labels=len(others), plain=True))
    if len(rows) < len(places):
        console.print(f"These are {len(rows)} of {len(places):,} rows; store them all with -o.")


def _label(value: object) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def print_waits(
    console: Console, plan: Plan, values: dict[str, np.ndarray], texts: dict[str, np.ndarray]
) -> None:
    """A row for each visit at which some wait. `values` is [end, station, class, ...]."""
    labels, columns = plan.solver.labels, {}
    for name, own in texts.items():
        if own.ndim == 2:
            columns[name] = own
            continue
        last = VARIABLES[name].dimensions[-1]
        for index, label in list(enumerate(labels[last]))[-_MOST_WAITS:]:
            columns[label_of(last, label)] = own[..., index]
    shape = len(labels.get("station", ())), len(labels.get("job_class", ()))
    is_shown = np.zeros(shape, bool)
    for name, own in values.items():
        is_shown |= (own != VARIABLES[name].neutral).any(axis=(0, *range(3, own.ndim)))
    rows = [
        [
            labels["station"][at],
            labels["job_class"][index],
            *(each[at, index] for each in columns.values()),
        ]
        for at, index in np.argwhere(is_shown).tolist()
    ]
    if rows:
        console.print(table_of(["station", "job_class", *columns], rows, labels=2))
    elif columns:
        console.print("Every job starts at once.")


def print_passages(console: Console, plan: Plan, texts: dict[str, np.ndarray]) -> None:
    labels = plan.solver.labels
    columns = {"mean": texts["passage_mean"]} if "passage_mean" in texts else {}
    levels = labels["quantile"] if "passage_quantile" in texts else ()
    for index, level in list(enumerate(levels))[-_MOST_QUANTILES:]:
        columns[label_of("quantile", level)] = texts["passage_quantile"][:, index]
    if columns:
        rows = zip(labels["passage"], *columns.values(), strict=True)
        console.print(table_of(["passage", *columns], rows, labels=1))


def with_margins(result: xr.Dataset, name: str) -> np.ndarray:
    values = result[name].values
    low, high = (result.get(f"{name}_{end}", result[name]).values for end in ENDS)
    margins = np.fmax(high - values, values - low)
    texts = [
        number(value) + f" \u00b1{margin:.2g}" * bool(margin > 1e-12 * abs(value))
        for value, margin in zip(values.flat, margins.flat, strict=True)
    ]
    return np.array(texts, object).reshape(values.shape)
