"""The functions that `qsweep` exports."""

import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext

import xarray as xr

from qsweep.cluster.executor import ray_executor
from qsweep.formats.studies import StudySource, naming_file, read_study
from qsweep.model.schema import Study, allowing
from qsweep.optimization.best_points import best_points
from qsweep.optimization.function import StudyFunction
from qsweep.optimization.recipe import OptimizingRecipe
from qsweep.reports.progress import Progress
from qsweep.runtime.devices import devices_of, planning_on
from qsweep.solvers.submodels.aggregation import aggregated
from qsweep.stores.files import open_result, store_for
from qsweep.sweeps.executor import run_in_process
from qsweep.sweeps.plan import CHUNK_BYTES, Plan
from qsweep.sweeps.problems import problems_of
from qsweep.sweeps.receipts import Receipt
from qsweep.sweeps.recipe import Recipe
from qsweep.sweeps.repeats import solve_again
from qsweep.sweeps.report_axes import fitting_times, outline_of
from qsweep.sweeps.run import run_plan
from qsweep.sweeps.space import Space, simulated, with_values
from qsweep.sweeps.study_solver import StudySolver


def load(source: StudySource) -> Study:
    """Read and check a study from a TOML, JSON, JMVA or JSIM file, or from a dict like one."""
    study = read_study(source)
    with naming_file(study._file):
        space = Space(study)
        list(
            problems_of(
                study, (OptimizingRecipe if study.optimize else Recipe).of(study, space).outline
            )
        )
    return study


def solve(study: StudySource, **parameters: float | str) -> xr.Dataset:
    """Solve one point: the study's own parameters, or the values given. Its sweep is ignored.

    `approximate=True` allows approximations, unless the study has a parameter of that name.
    """
    given = read_study(study)
    if "approximate" not in given.parameters:
        given = allowing(given, bool(parameters.pop("approximate", False)))
    with naming_file(given._file):
        return solve_again(
            given, parameters, lambda: sweep(with_values(given, parameters, keep_sweep=False))
        )


def sweep(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    ray: str | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    chunk_bytes: float = CHUNK_BYTES,
    device: str = "auto",
    approximate: bool = False,
) -> xr.Dataset:
    """Solve every point of the study's sweep.

    Args:
        study: A study, the path of one, or a dict.
        out: A path ending in .zarr, .nc, .parquet or .csv. Zarr may be a URL. It is written
            chunk by chunk, resumes, and is read on demand; the others have to fit in memory.
        ray: "local" to start Ray on this machine, or the address of a running cluster.
        overwrite: Replace `out` if it exists, once the new result is complete.
        progress: Show a progress bar on standard error.
        chunk_bytes: The memory budget from which chunks are sized.
        device: "cpu" or "gpu" to use only that kind of processor.
        approximate: Allow approximations, as `solver.approximate` in the study does.
    """
    return _run(
        allowing(read_study(study), approximate),
        False,
        out,
        ray,
        overwrite,
        progress,
        chunk_bytes,
        device,
    )


def optimize(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    ray: str | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    chunk_bytes: float = CHUNK_BYTES,
    device: str = "auto",
    approximate: bool = False,
) -> xr.Dataset:
    """Find the study's best decisions, at every point of its sweep. The arguments are `sweep`'s."""
    return _run(
        allowing(read_study(study), approximate),
        True,
        out,
        ray,
        overwrite,
        progress,
        chunk_bytes,
        device,
    )


def simulate(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    ray: str | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    chunk_bytes: float = CHUNK_BYTES,
    device: str = "auto",
    approximate: bool = False,
) -> xr.Dataset:
    """`sweep` by simulation, whatever the study's method, with confidence intervals."""
    given = simulated(allowing(read_study(study), approximate))
    return _run(given, False, out, ray, overwrite, progress, chunk_bytes, device)


def best(
    result: xr.Dataset | str | os.PathLike[str],
    minimize: str | Sequence[str] | None = None,
    maximize: str | Sequence[str] | None = None,
    subject_to: str | Sequence[str] | None = None,
    count: int | None = None,
) -> xr.Dataset:
    """The best feasible points of a finished sweep, along `rank`, without solving again.

    With one objective they are the `count` best, or the best alone; with several, the Pareto front.
    """
    opened = result if isinstance(result, xr.Dataset) else open_result(result)
    wanted = {"minimize": minimize, "maximize": maximize, "subject_to": subject_to}
    return best_points(opened, wanted, count)


def as_function(study: StudySource, *, approximate: bool = False) -> StudyFunction:
    """A pure function from parameters, by keyword, to a dict of metrics and `status`.

    It works under `jax.jit`, `vmap` and `grad`. The study's sweep is ignored.
    """
    given = load(with_values(allowing(read_study(study), approximate), {}, keep_sweep=False))
    space = Space(given)
    outline = outline_of(given, space)
    if "time" in outline.report and given.report.times is None:
        outline = outline._replace(report={**outline.report, "time": fitting_times(given, space)})
    return StudyFunction(lambda **fields: StudySolver(given, outline._replace(**fields)))


def aggregate(study: StudySource, stations: Iterable[str], name: str = "aggregate") -> Study:
    """The study with these stations replaced by one flow-equivalent station and its submodel."""
    given = read_study(study)
    with naming_file(given._file):
        return load(aggregated(given, stations, name))


def _run(
    study: Study,
    optimizes: bool,
    out: str | os.PathLike[str] | None,
    ray: str | None,
    overwrite: bool,
    progress: bool,
    chunk_bytes: float,
    device: str,
) -> xr.Dataset:
    with naming_file(study._file), Progress(progress) as shown:
        with planning_on(device, ray is not None):
            plan = plan_for(study, optimizes, chunk_bytes)
        shown.points = plan.space.size
        return execute(plan, out, ray, overwrite, device, shown.watch)[0]


def plan_for(
    study: Study, optimizes: bool = False, chunk_bytes: float = CHUNK_BYTES, dry: bool = False
) -> Plan:
    return Plan(study, chunk_bytes, dry, OptimizingRecipe if optimizes else Recipe)


def execute(
    plan: Plan,
    out: str | os.PathLike[str] | None = None,
    ray: str | None = None,
    overwrite: bool = False,
    device: str = "auto",
    watch: Callable[[int], object] = lambda _: None,
    with_ranges: bool = False,
) -> tuple[xr.Dataset, Receipt]:
    """`sweep` for the commands and the server, which make the plan themselves."""
    devices_of(device if ray is None or device != "gpu" else "auto")
    store = store_for(plan, out, overwrite)
    with nullcontext(run_in_process) if ray is None else ray_executor(ray) as executor:
        return run_plan(plan, store, executor, device, watch, with_ranges)
