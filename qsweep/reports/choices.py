"""What the commands print of optima, best points and compared policies."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from qsweep.optimization.solver import PROVEN, OptimizingSolver
from qsweep.reports.text import method_of, new_console, number, table_of, titled_console
from qsweep.runtime.batch import Status
from qsweep.sweeps.plan import Plan

_MOST_ROWS = 40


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
    chosen = (each for each in plan.solver.decisions.names if each not in goals.texts)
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
                if plan.solver.decisions.continuous and one["converged"]
                else "the best found"
            )
            notes.append("proven" if is_proven else local)
        cells = [_cell(one[name]) for name in names]
        rows.append([*cells, *map(number, one["objective"].values.ravel()), "; ".join(notes)])
    headers = [*names, *goals.texts, ""]
    console.print(table_of(headers, rows, labels=0, plain=True))
    if result["converged"].size > _MOST_ROWS:
        console.print(
            f"These are {len(rows)} of {result['converged'].size:,}; store them all with -o."
        )


def print_best(best: xr.Dataset) -> None:
    swept = [str(name) for name, each in best.coords.items() if each.dims == ("rank",)]
    goals = best["goal"].values.tolist() if "goal" in best.dims else ["objective"]
    rows = [
        [*(_cell(one[name]) for name in swept), *map(number, one["objective"].values.ravel())]
        for one in (best.isel(rank=rank) for rank in range(best.sizes["rank"]))
    ]
    new_console().print(table_of([*swept, *goals], rows, labels=0, plain=True))


def print_comparison(table: xr.Dataset, axis: str, lacks_optimal: str) -> None:
    console, others = new_console(), [each for each in table["status"].dims if each != axis]
    swept = [str(name) for name in table.coords if name != axis]
    measures = [str(name) for name in table if name != "status"]
    rows = []
    for point in _some(table, others, _MOST_ROWS // 4):
        for one in (
            point.isel({axis: at}) for at in np.argsort(point["mean"].values, kind="stable")
        ):
            cells = [number(one[name].item()) for name in measures]
            if one["status"]:
                cells = [Status(int(one["status"])).label] + [""] * (len(cells) - 1)
            rows.append([*(_cell(one[name]) for name in (*swept, axis)), *cells])
    console.print(table_of([*swept, axis, *measures], rows, labels=len(swept) + 1))
    if lacks_optimal:
        console.print(f"There is no optimum to compare with: {lacks_optimal}.", soft_wrap=True)


def _some(
    result: xr.Dataset, dimensions: Sequence[Any], most: int = _MOST_ROWS
) -> Iterator[xr.Dataset]:
    """Points evenly spread over these dimensions."""
    shape = [result.sizes[each] for each in dimensions]
    count = int(np.prod(shape))
    for flat in np.linspace(0, count - 1, min(count, most)).round().astype(int):
        yield result.isel(dict(zip(dimensions, np.unravel_index(flat, shape), strict=True))).load()


def _cell(value: xr.DataArray) -> str:
    item = value.item()
    return item if isinstance(item, str) else "" if np.isnan(item) else f"{item:.6g}"
