"""Rank a dispatcher's policies: exactly where that is quick, else on common random numbers."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from qsweep.model.errors import StudyError
from qsweep.model.schema import Study
from qsweep.optimization.dispatcher_comparison import Comparison
from qsweep.optimization.fleet_bounds import lower_bounds
from qsweep.optimization.paired import mean_and_margin, seed_of
from qsweep.runtime.batch import Points, Status
from qsweep.solvers.interface import Problem
from qsweep.solvers.markov.optimal import OPTIMAL
from qsweep.sweeps.plan import Plan
from qsweep.sweeps.problems import problems_of
from qsweep.sweeps.report_axes import outline_of
from qsweep.sweeps.space import Space, simulated

SEEDS = 6
# Of an exact answer for all policies at one point.
_MOST_SECONDS = 20
_MOST_FOR_SYSTEM_TIME = 6
_SIMULATED_ONLY = "least-work"

Sweep = Callable[[Study], xr.Dataset]


def ranked(comparison: Comparison, sweep: Sweep) -> tuple[xr.Dataset, Comparison]:
    """The table, and the comparison that it is of. Intervals are in variables `..._margin`."""
    study, table = comparison.study, None
    exact = comparison.without(_SIMULATED_ONLY, "only simulation answers it; add --approximate")
    if not (study.solver.approximate or study.solver.method == "simulation") and _is_quick(exact):
        table = _measures(sweep(exact.study))
    if table is not None and not (table["status"] == Status.TOO_LARGE).any():
        comparison = exact
        if OPTIMAL in exact.policies:
            excess = table["mean"] / table["mean"].sel({exact.axis: OPTIMAL}, drop=True) - 1
            table["percent_above_optimal"] = 100 * excess.where(~(abs(excess) < 1e-7), 0)
    else:
        comparison = _simulable(comparison)
        table = _paired(comparison, sweep)
    if OPTIMAL not in comparison.policies:
        table = table.assign(_bounds(comparison, table))
    return table, comparison


def _is_quick(comparison: Comparison) -> bool:
    solver = comparison.study.solver.model_copy(update={"approximate": False})
    if solver.method == "simulation":
        solver = solver.model_copy(update={"method": "auto"})
    try:
        plan = Plan(comparison.study.model_copy(update={"solver": solver}), dry=True)
    except StudyError:
        return False
    points = plan.space.size / len(comparison.policies)
    return bool(
        np.isfinite(plan.offer.operations).all() and plan.seconds[0] < _MOST_SECONDS * points
    )


def _simulable(comparison: Comparison) -> Comparison:
    if OPTIMAL in comparison.policies and not _is_quick(comparison.only([OPTIMAL])):
        comparison = comparison.without(OPTIMAL, "its exact chain is out of reach")
    problem = _problem(comparison)
    copies = map(
        problem.values_at(problem.outline.sample),
        (each.copies for each in problem.network.stations),
    )
    if sum(each.max() for each in copies) > _MOST_FOR_SYSTEM_TIME:
        comparison = comparison.without(
            "min-system-time", "it takes too long among so many servers"
        )
    for policy in comparison.policies[1:]:
        try:
            Plan(simulated(comparison.only([policy]).study), dry=True)
        except StudyError as error:
            comparison = comparison.without(policy, error.problem.partition(";")[0])
    return comparison


def _measures(result: xr.Dataset) -> xr.Dataset:
    own = result.isel(passage=0, quantile=0, drop=True)
    found = {"mean": own["passage_mean"], "p99": own["passage_quantile"], "status": own["status"]}
    return xr.Dataset(found, attrs=result.attrs)


def _paired(comparison: Comparison, sweep: Sweep) -> xr.Dataset:
    axis, sampling = comparison.axis, _problem(comparison).sampling
    keys = {
        "precision": min(sampling.precision * SEEDS**0.5, 0.5),
        "events": max(sampling.events // SEEDS, 1000 * sampling.replications),
    }
    runs, left = list[xr.Dataset](), comparison.policies
    for each in range(SEEDS):
        own = simulated(comparison.only(left).study, seed=seed_of(sampling.seed, each), **keys)
        runs.append(_measures(sweep(own)).reindex({axis: comparison.policies}))
        # A policy that has failed twice at every point will have no answer.
        failed = xr.concat(runs, "_seed")["mean"].isnull().sum("_seed") > 1
        left = [policy for policy in left if not failed.sel({axis: policy}).all()] or left
    table, every = runs[0].copy(), xr.concat(runs, "_seed")

    def estimate(name: str, values: xr.DataArray) -> None:
        dimensions = table["status"].dims
        found = mean_and_margin(values.transpose("_seed", *dimensions).values, sampling.confidence)
        table[name], table[f"{name}_margin"] = ((dimensions, each) for each in found)

    for name in ("mean", "p99"):
        estimate(name, every[name])
        best = table[name].fillna(np.inf).argmin(axis)
        lead = every[name].drop_vars(axis).isel({axis: best})
        estimate(f"{name}_percent_above_best", 100 * (every[name] - lead) / table[name].min(axis))
    table["status"] = every["status"].max("_seed").where(table["mean"].isnull(), 0).astype(int)
    return table


def _problem(comparison: Comparison) -> Problem:
    study = comparison.study
    return next(problems_of(study, outline_of(study, Space(study))))[1]


def _bounds(comparison: Comparison, table: xr.Dataset) -> dict[str, xr.DataArray]:
    problem, like = _problem(comparison), table["status"].isel({comparison.axis: 0}, drop=True)
    passage = next(iter(comparison.study.passages.values()))
    is_whole_stay = (*passage.start, *passage.end) == ("source", "*", "*", "sink")
    if len(problem.outline.texts) > 1 or not is_whole_stay:
        return {}
    swept = {
        name: like[name].broadcast_like(like).transpose(*like.dims).values.reshape(1, -1)
        for name in problem.swept - {comparison.axis}
    }
    found = lower_bounds(problem, Points(swept, (1, like.size)))
    return {name: like.copy(data=each.reshape(like.shape)) for name, each in found.items()}
