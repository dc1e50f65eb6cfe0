"""What the commands print: a plan, one point, or the outline of a sweep."""

import itertools
import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from rich.console import Console

from qsweep.model.errors import byte_size
from qsweep.model.metrics import (
    CLOCK,
    DERIVATIVES,
    DISTRIBUTIONS,
    ENDS,
    ERROR_ESTIMATE,
    MOMENTARY,
    OFFERED,
    OPTIMALITY_GAP,
    PASSAGE_METRICS,
    REPORT_KEYS,
    VARIABLES,
)
from qsweep.model.parameters import Parameters
from qsweep.reports.text import method_of, new_console, number, table_of, titled_console
from qsweep.runtime.machine import usable_memory
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.problems import sampling_of
from qsweep.sweeps.receipts import (
    BY_CLASS,
    BY_PASSAGE,
    BY_POOL,
    BY_STATION,
    BY_VISIT,
    Receipt,
    busiest,
)

_MOST_QUANTILES, _MOST_WAITS = 6, 4
_MOST_ROWS, _MOST_TIMES = 41, 49


def print_plan(plan: Plan) -> None:
    offer, (solving, compiling) = plan.offer, plan.seconds
    result = byte_size(plan.result_bytes)
    if plan.result_bytes > usable_memory():
        result += ", too much for memory here: write it to a .zarr output"
    quality = f"approximate: {plan.approximation()}" if plan.approximation() else "exact"
    lines = {
        "Method": f"{offer.method}, {quality}",
        "Why": offer.reason.replace("; ", "\n"),
        "Points": _points(plan),
        "Chunks": f"{plan.chunk_count:,}, on {plan.workers} of this machine's cores",
        "Time": f"about {_duration(solving + compiling)}, or {_duration(solving)} once compiled",
        "Memory": f"about {byte_size(plan.peak_bytes)} while solving",
        "Result": result,
        "Others": "\n".join(f"{name}: {why}" for name, why in offer.declined),
    }
    if offer.too_large:
        will = "will" if np.isinf(offer.operations).any() else "may"
        lines["Warning"] = f"some points {will} be too large; the largest {offer.too_large}"
    console = titled_console(plan)
    for label, text in lines.items():
        if text:
            console.print(f"{label:<8} {text}".replace("\n", "\n" + " " * 9), soft_wrap=True)


def print_point(plan: Plan, result: xr.Dataset) -> None:
    console = titled_console(plan)
    if failures := json.loads(result.attrs["failures"]):
        console.print(
            f"Not solved, {failures[0]['status']}: {failures[0]['cause']}", soft_wrap=True
        )
        return
    error = float(result[ERROR_ESTIMATE]) if ERROR_ESTIMATE in result else 0.0
    console.print(f"Solved by {method_of(result, error)}")
    _print_shortfall(console, plan, result, error)
    if plan.study.timeline:
        print_timeline(console, result)
        return
    _print_metrics(console, result)
    waits = {name: result[name].values[None] for name in BY_VISIT if name in plan.solver.variables}
    _print_waits(console, plan, waits, {name: with_margins(result, name) for name in waits})
    found = {name: with_margins(result, name) for name in BY_PASSAGE if name in result}
    _print_passages(console, plan, found)
    report = plan.study.report
    for name, variable in plan.solver.variables.items():
        is_listed = name in (report.metrics or ()) or any(
            getattr(report, REPORT_KEYS[each])
            for each in variable.dimensions
            if each in REPORT_KEYS
        )
        is_new = name in PASSAGE_METRICS and name not in BY_PASSAGE
        if (is_new and is_listed) or name in DERIVATIVES:
            _print_variable(console, result, name)
    if OPTIMALITY_GAP in result and result[OPTIMALITY_GAP].notnull():
        console.print(
            f"No policy is better by more than {float(result[OPTIMALITY_GAP]):.1g} of the cost."
        )
    if "utilization" in result:
        limiting = busiest(plan.queues, result["utilization"].values.sum(axis=1))
        if limiting.any():
            console.print(f"Bottleneck: {', '.join(result['station'].values[limiting])}")


def _print_shortfall(console: Console, plan: Plan, result: xr.Dataset, error: float) -> None:
    precision = sampling_of(plan.study, Parameters(plan.study), ()).precision
    if "simulation" in result.attrs["method"] and error > precision > 0:
        where = " at some points; error_estimate shows which" * (plan.space.size > 1)
        console.print(
            f"The budget ran out before the precision of {100 * precision:.2g}% was reached"
            f"{where}. Raise solver.events for narrower intervals.",
            soft_wrap=True,
        )


def print_sweep(plan: Plan, result: xr.Dataset, total: Receipt, seconds: float) -> None:
    console = titled_console(plan)
    failures = json.loads(result.attrs["failures"])
    solved = plan.space.size - sum(failure["points"] for failure in failures)
    error = float(total.ranges.get(ERROR_ESTIMATE, (0, 0))[1])
    method = method_of(result, error)
    console.print(f"Points: {_points(plan)}", soft_wrap=True)
    console.print(f"Solved {solved:,} by {method} in {seconds:.1f} s", soft_wrap=True)
    _print_shortfall(console, plan, result, error)
    for failure in failures:
        console.print(
            f"{failure['points']:,} {failure['status']}: {failure['cause']}", soft_wrap=True
        )
    if not solved:
        return
    for dimension, metrics in (
        ("job_class", BY_CLASS),
        ("station", BY_STATION),
        ("resource", BY_POOL),
    ):
        columns = {
            name: list(_ranges(*total.ranges[name])) for name in metrics if name in total.ranges
        }
        if "utilization" in columns:
            columns["bottleneck at"] = [
                _share(count, solved) for count in total.bottlenecks.astype(int)
            ]
        if columns:
            rows = zip(plan.solver.labels[dimension], *columns.values(), strict=True)
            console.print(table_of([dimension, *columns], rows, labels=1))
    waits = {name: total.ranges[name] for name in BY_VISIT if name in total.ranges}
    _print_waits(console, plan, waits, {name: _ranges(*each) for name, each in waits.items()})
    ranges = {name: _ranges(*total.ranges[name]) for name in BY_PASSAGE if name in total.ranges}
    _print_passages(console, plan, ranges)


def print_timeline(
    console: Console,
    result: xr.Dataset,
    leading: Mapping[str, Sequence[str]] = {},
    most: int = _MOST_TIMES,
) -> None:
    """A table for each station and class, with a row for each time and these `leading` columns."""
    times = (
        np.linspace(0, result.sizes[CLOCK] - 1, min(result.sizes[CLOCK], most)).round().astype(int)
    )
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
                columns[f"within {label:g}" if last == "wait" else f"p{100 * label:g}"] = texts[
                    :, index
                ].tolist()
        console.print(f"{station}, {job_class}")
        rows = [
            [_label(own[CLOCK].values[at]), *(each[at] for each in columns.values())]
            for at in times
        ]
        console.print(table_of([CLOCK, *columns], rows, labels=1))
    if others := [name for name in MOMENTARY if name in result and name not in names]:
        console.print(f"Store the result with -o for {', '.join(others)}.", soft_wrap=True)


def print_measured(result: xr.Dataset, heading: str) -> None:
    console = new_console()
    console.print(heading, soft_wrap=True)
    _print_metrics(console, result)
    if note := result.attrs.get("note"):
        console.print(f"Times are relative: {note}.", soft_wrap=True)


def _print_metrics(console: Console, result: xr.Dataset) -> None:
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
        _print_variable(console, result, name)


def _print_variable(console: Console, result: xr.Dataset, name: str) -> None:
    """A column for each label of its first dimension, and a row for each of the others."""
    first, *others = map(str, result[name].dims)
    texts = with_margins(result, name)
    places = list(np.ndindex(texts.shape[1:]))
    shown = np.linspace(0, len(places) - 1, min(len(places), _MOST_ROWS)).round().astype(int)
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


def _print_waits(
    console: Console, plan: Plan, values: dict[str, np.ndarray], texts: dict[str, np.ndarray]
) -> None:
    """A row for each visit at which some wait. `values` is [end, station, class, ...]."""
    labels, columns = plan.solver.labels, {}
    for name, own in texts.items():
        if own.ndim == 2:
            columns[name] = own
            continue
        is_level = name == "service_level"
        for index, label in list(enumerate(labels["wait" if is_level else "quantile"]))[
            -_MOST_WAITS:
        ]:
            columns[f"within {label:g}" if is_level else f"p{100 * label:g}"] = own[..., index]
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


def _print_passages(console: Console, plan: Plan, texts: dict[str, np.ndarray]) -> None:
    labels = plan.solver.labels
    columns = {"mean": texts["passage_mean"]} if "passage_mean" in texts else {}
    levels = labels["quantile"] if "passage_quantile" in texts else ()
    for index, level in list(enumerate(levels))[-_MOST_QUANTILES:]:
        columns[f"p{100 * level:g}"] = texts["passage_quantile"][:, index]
    if columns:
        rows = zip(labels["passage"], *columns.values(), strict=True)
        console.print(table_of(["passage", *columns], rows, labels=1))


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{max(seconds, 0.1):.1f} s"


def _points(plan: Plan) -> str:
    axes = " x ".join(f"{axis.size:,} {'/'.join(axis.parameters)}" for axis in plan.space.axes)
    return f"{plan.space.size:,} ({axes})" if axes else "1"


def with_margins(result: xr.Dataset, name: str) -> np.ndarray:
    values = result[name].values
    low, high = (result.get(f"{name}_{end}", result[name]).values for end in ENDS)
    margins = np.fmax(high - values, values - low)
    texts = [
        number(value) + f" \u00b1{margin:.2g}" * bool(margin > 1e-12 * abs(value))
        for value, margin in zip(values.flat, margins.flat, strict=True)
    ]
    return np.array(texts, object).reshape(values.shape)


def _ranges(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    ends = zip(map(number, lowest.flat), map(number, highest.flat), strict=True)
    texts = [low if low == high else f"{low} to {high}" for low, high in ends]
    return np.array(texts, object).reshape(lowest.shape)


def _share(count: int, solved: int) -> str:
    if not count:
        return ""
    return (
        f"{100 * count / solved:.3g}% of points" if count * 1000 >= solved else f"{count:,} points"
    )
