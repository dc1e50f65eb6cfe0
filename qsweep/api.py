"""The functions that `qsweep` exports."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import xarray as xr

from qsweep.cluster.executor import ray_executor
from qsweep.model.schema import Study
from qsweep.model.study_files import StudySource, naming_file, read_study
from qsweep.solvers.hierarchy.aggregation import aggregated
from qsweep.solvers.study_solver import StudySolver, check
from qsweep.sweeps.executor import Deliver, run_in_process
from qsweep.sweeps.optimization.best_points import best_points
from qsweep.sweeps.optimization.function import StudyFunction
from qsweep.sweeps.plan import CHUNK_BYTES, Plan
from qsweep.sweeps.recipes import recipe_for
from qsweep.sweeps.report_axes import fitting_times, outline_of
from qsweep.sweeps.run import run_plan
from qsweep.sweeps.space import Space, with_values
from qsweep.sweeps.stores.files import open_result, store_for


def load(source: StudySource) -> Study:
    """Read and check a study from a TOML or JSON file, or from a dict of the same structure."""
    study = read_study(source)
    with naming_file(study._file):
        space = Space(study)
        check(study, recipe_for(study, space, optimizes=study.optimize is not None).outline)
    return study


def solve(study: StudySource, **parameters: float | str) -> xr.Dataset:
    """Solve one point: the study's own parameters, or the values given. Its sweep is ignored."""
    given = read_study(study)
    with naming_file(given._file):
        return sweep(with_values(given, parameters, keep_sweep=False))


def sweep(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    ray: str | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    chunk_bytes: float = CHUNK_BYTES,
) -> xr.Dataset:
    """Solve every point of the study's sweep.

    Args:
        study: A study, the path of one, or a dict.
        out: A path ending in .zarr, .nc, .parquet or .csv. Zarr is written chunk by chunk, and
            the Dataset then reads from it on demand; the others have to fit in memory.
        ray: "local" to start Ray on this machine, or the address of a running cluster.
        overwrite: Replace `out` if it exists, once the new result is complete.
        progress: Show a progress bar on standard error.
        chunk_bytes: The memory budget from which chunks are sized.
    """
    given = read_study(study)
    with naming_file(given._file):
        return execute(Plan(given, chunk_bytes), out, ray, overwrite, progress)


def optimize(
    study: StudySource,
    out: str | os.PathLike[str] | None = None,
    ray: str | None = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    chunk_bytes: float = CHUNK_BYTES,
) -> xr.Dataset:
    """Find the study's best decisions, at every point of its sweep. The arguments are `sweep`'s."""
    given = read_study(study)
    with naming_file(given._file):
        return execute(Plan(given, chunk_bytes, optimizes=True), out, ray, overwrite, progress)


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
    opened = result if isinstance(result, xr.Dataset) else open_result(Path(result))
    wanted = {"minimize": minimize, "maximize": maximize, "subject_to": subject_to}
    return best_points(opened, wanted, count)


def as_function(study: StudySource) -> StudyFunction:
    """A pure function from parameters, by keyword, to a dict of metrics and `status`.

    It works under `jax.jit`, `vmap` and `grad`. The study's sweep is ignored.
    """
    given = load(with_values(read_study(study), {}, keep_sweep=False))
    space = Space(given)
    outline = outline_of(given, space)
    if "time" in outline.report and given.report.times is None:
        outline = outline._replace(report={**outline.report, "time": fitting_times(given, space)})
    return StudyFunction(lambda names: StudySolver(given, outline._replace(swept=names)))


def aggregate(study: StudySource, stations: Iterable[str], name: str = "aggregate") -> Study:
    """The study with these stations replaced by one flow-equivalent station and its submodel."""
    given = read_study(study)
    with naming_file(given._file):
        return load(aggregated(given, stations, name))


def execute(
    plan: Plan,
    out: str | os.PathLike[str] | None,
    ray: str | None,
    overwrite: bool,
    progress: bool,
    observers: Sequence[Deliver] = (),
) -> xr.Dataset:
    """`sweep` for the command line, which has made the plan and watches the chunks."""
    store = store_for(plan, out, overwrite)
    executor = run_in_process if ray is None else ray_executor(ray)
    if not progress:
        return run_plan(plan, store, executor, observers)
    with _progress_bar(plan) as advance:
        return run_plan(plan, store, executor, [*observers, advance])


@contextlib.contextmanager
def _progress_bar(plan: Plan) -> Iterator[Deliver]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    with progress.Progress(
        progress.TextColumn("Solving"),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,} of {task.total:,} points"),
        progress.TimeRemainingColumn(),
        console=console,
        transient=console.is_terminal,
    ) as bar:
        task = bar.add_task("", total=plan.space.size)
        yield lambda chunk, _: bar.advance(task, chunk.size)
