"""What the commands print: a plan, one point, or the outline of a sweep."""

import json

import numpy as np
import xarray as xr
from rich.console import Console

from qsweep.model.errors import byte_size
from qsweep.model.metrics import (
    DERIVATIVES,
    ERROR_ESTIMATE,
    OPTIMALITY_GAP,
    PASSAGE_METRICS,
    REPORT_KEYS,
)
from qsweep.model.parameters import Parameters
from qsweep.reports.metric_tables import (
    print_metrics,
    print_passages,
    print_timeline,
    print_variable,
    print_waits,
    with_margins,
)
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
    print_metrics(console, result)
    waits = {name: result[name].values[None] for name in BY_VISIT if name in plan.solver.variables}
    print_waits(console, plan, waits, {name: with_margins(result, name) for name in waits})
    found = {name: with_margins(result, name) for name in BY_PASSAGE if name in result}
    print_passages(console, plan, found)
    report = plan.study.report
    for name, variable in plan.solver.variables.items():
        is_listed = name in (report.metrics or ()) or any(
            getattr(report, REPORT_KEYS[each])
            for each in variable.dimensions
            if each in REPORT_KEYS
        )
        is_new = name in PASSAGE_METRICS and name not in BY_PASSAGE
        if (is_new and is_listed) or name in DERIVATIVES:
            print_variable(console, result, name)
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
    print_waits(console, plan, waits, {name: _ranges(*each) for name, each in waits.items()})
    ranges = {name: _ranges(*total.ranges[name]) for name in BY_PASSAGE if name in total.ranges}
    print_passages(console, plan, ranges)


def print_measured(result: xr.Dataset, heading: str) -> None:
    console = new_console()
    console.print(heading, soft_wrap=True)
    print_metrics(console, result)
    if note := result.attrs.get("note"):
        console.print(f"Times are relative: {note}.", soft_wrap=True)


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{max(seconds, 0.1):.1f} s"


def _points(plan: Plan) -> str:
    axes = " x ".join(f"{axis.size:,} {'/'.join(axis.parameters)}" for axis in plan.space.axes)
    return f"{plan.space.size:,} ({axes})" if axes else "1"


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
