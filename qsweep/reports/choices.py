"""What the commands print of optima, best points and compared policies."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from rich.console import Console

from qsweep.model.metrics import CLOCK
from qsweep.model.positions import spread
from qsweep.optimization.dispatcher_ranking import SEEDS
from qsweep.optimization.fleet_bounds import BOUNDS
from qsweep.optimization.sampled import RIVAL
from qsweep.optimization.solver import PROVEN, OptimizingSolver
from qsweep.optimization.staffing import PERIOD, StaffingSolver
from qsweep.reports.metric_tables import print_timeline, with_margins
from qsweep.reports.text import method_of, new_console, number, table_of, titled_console
from qsweep.runtime.batch import Status
from qsweep.sweeps.plan import Plan

_MOST_ROWS = 40
_MEASURES = {
    "mean": "mean",
    "mean_percent_above_best": "% above best",
    "p99": "p99",
    "p99_percent_above_best": "% above best",
    "percent_above_optimal": "percent_above_optimal",
}


def print_optima(plan: Plan, result: xr.Dataset) -> None:
    assert isinstance(plan.solver, OptimizingSolver)
    console, goals = titled_console(plan), plan.solver.goals
    aims = (
        f"{'least' if sign > 0 else 'most'} {text}"
        for sign, text in zip(goals.signs, goals.texts, strict=True)
    )
    console.print(f"The {' and the '.join(aims)}, by {method_of(result, 0)}", soft_wrap=True)
    for failure in json.loads(result.attrs["failures"]):
        count = f"{failure['points']:,} " * (plan.space.size > 1)
        console.print(f"{count}{failure['status']}: {failure['cause']}", soft_wrap=True)
    # A decision that is itself the goal is shown once.
    chosen = (
        each for each in plan.solver.decisions.names if each not in goals.texts and each in result
    )
    rows, names = [], [*plan.space.swept, *chosen]
    for one in _some(result, result["converged"].dims):
        if one["status"] == 0 and one["converged"].isnull():
            continue
        slacks = (
            zip(goals.constraints, one["slack"].values, one["binding"].values, strict=True)
            if goals.constraints
            else ()
        )
        notes = [
            f"{each.text} fails by {number(-slack)}" if slack < 0 else f"{each.text} binds"
            for each, slack, binds in slacks
            if slack < 0 or binds == 1
        ]
        notes = [Status(int(one["status"])).label] * bool(one["status"]) + notes
        is_proven = (
            PROVEN in one.data_vars
            and PROVEN not in plan.solver.decisions.names
            and one[PROVEN] == 1
        )
        if not one["status"]:
            local = (
                "a local optimum"
                if plan.solver.decisions.continuous and one["converged"] and RIVAL not in one.dims
                else "the best found"
            )
            notes.append("proven" if is_proven else local)
        cells = [_cell(one[name]) for name in names]
        rows.append([*cells, *with_margins(one, "objective").ravel(), "; ".join(notes)])
        for rival in (one.isel({RIVAL: at}) for at in range(one.sizes.get(RIVAL, 0))):
            if rival[f"{RIVAL}_objective"].notnull():
                cells = [_cell(rival.get(f"{RIVAL}_{name}", rival[name])) for name in names]
                value = number(rival[f"{RIVAL}_objective"].item())
                rows.append([*cells, value, "cannot be told from the best"])
    headers = [*names, *goals.texts, ""]
    console.print(table_of(headers, rows, labels=0, plain=True))
    if isinstance(plan.solver, StaffingSolver) and plan.space.size == 1 and not result["status"]:
        _print_periods(console, result, plan.solver.by_period)
    if result["converged"].size > _MOST_ROWS:
        console.print(
            f"These are {len(rows)} of {result['converged'].size:,}; store them all with -o."
        )


def _print_periods(console: Console, result: xr.Dataset, decisions: list[str]) -> None:
    """A row for each period, with the metrics at its middle time."""
    starts = result[PERIOD].values
    periods = np.searchsorted(starts, result[CLOCK].values, "right") - 1
    first, past = (np.searchsorted(periods, range(len(starts)), side) for side in ("left", "right"))
    middles = np.minimum((first + past) // 2, len(periods) - 1)
    columns = {"period from": starts} | {name: result[name].values for name in decisions}
    texts = {name: [f"{each:g}" for each in values] for name, values in columns.items()}
    print_timeline(console, result.isel({CLOCK: middles}), texts, len(starts))


def print_best(best: xr.Dataset) -> None:
    swept = [str(name) for name, each in best.coords.items() if each.dims == ("rank",)]
    goals = best["goal"].values.tolist() if "goal" in best.dims else ["objective"]
    rows = [
        [*(_cell(one[name]) for name in swept), *map(number, one["objective"].values.ravel())]
        for one in (best.isel(rank=rank) for rank in range(best.sizes["rank"]))
    ]
    new_console().print(table_of([*swept, *goals], rows, labels=0, plain=True))


def print_comparison(table: xr.Dataset, axis: str, left_out: dict[str, str]) -> None:
    console, others = new_console(), [each for each in table["status"].dims if each != axis]
    swept = [str(name) for name in table.coords if name != axis]
    measures = [name for name in _MEASURES if name in table]
    rows = []
    for point in _some(table, others, _MOST_ROWS // 4):
        place = [_cell(point[name]) for name in swept]
        for at in np.argsort(point["mean"].values, kind="stable"):
            one = point.isel({axis: at})
            cells = [_estimate(one, name) for name in measures]
            if one["status"]:
                cells = [Status(int(one["status"])).label] + [""] * (len(cells) - 1)
            rows.append([*place, _cell(one[axis]), *cells])
        for name, meaning in BOUNDS.items():
            if name in point and point[name].notnull():
                cells = [number(point[name].item())] + [""] * (len(measures) - 1)
                rows.append([*place, f"bound: {meaning}", *cells])
    headers = [*swept, axis, *map(_MEASURES.__getitem__, measures)]
    console.print(table_of(headers, rows, labels=len(swept) + 1))
    if "mean_margin" in table:
        console.print(
            f"Simulated on {SEEDS} common seeds. The percentages compare runs of the same seed.",
            soft_wrap=True,
        )
    for policy, why in left_out.items():
        what = (
            "There is no optimum to compare with"
            if policy == "optimal"
            else f"{policy} is left out"
        )
        console.print(f"{what}: {why}.", soft_wrap=True)


def _estimate(one: xr.Dataset, name: str) -> str:
    value, margin = one[name].item(), float(one.get(f"{name}_margin", 0))
    return f"{value:.4g} \u00b1{margin:.2g}" if margin > 0 else number(value)


def _some(
    result: xr.Dataset, dimensions: Sequence[Any], most: int = _MOST_ROWS
) -> Iterator[xr.Dataset]:
    """Points evenly spread over these dimensions."""
    shape = [result.sizes[each] for each in dimensions]
    count = int(np.prod(shape))
    for flat in spread(count, most):
        yield result.isel(dict(zip(dimensions, np.unravel_index(flat, shape), strict=True))).load()


def _cell(value: xr.DataArray) -> str:
    item = value.item()
    return item if isinstance(item, str) else "" if np.isnan(item) else f"{item:.6g}"
