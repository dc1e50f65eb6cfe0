"""The commands that solve a study."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qsweep.cli.options import (
    Approximate,
    ChunkSize,
    Device,
    Out,
    Overwrite,
    Picture,
    Quiet,
    Ray,
    Settings,
    StudyFile,
    plan_from,
    reporting_errors,
    require_whole,
    run_with_progress,
    study_from,
)
from qsweep.reports.progress import Progress

if TYPE_CHECKING:
    from qsweep.sweeps.plan import Plan


def check(
    study: StudyFile,
    settings: Settings = None,
    chunk_mb: ChunkSize = None,
    approximate: Approximate = False,
) -> None:
    """Check a study, and show its method, time and memory without solving it."""
    with reporting_errors(study):
        with Progress():
            plan = plan_from(study, settings, approximate, chunk_mb, dry=True)
        from qsweep.reports.summaries import print_plan

        print_plan(plan)


def solve(
    study: StudyFile,
    settings: Settings = None,
    out: Out = None,
    overwrite: Overwrite = False,
    approximate: Approximate = False,
) -> None:
    """Solve one point, ignoring the sweep, and print every metric."""
    with reporting_errors(study):
        with Progress() as progress:
            plan = plan_from(study, settings, approximate, keep_sweep=False)
            result, _ = run_with_progress(plan, progress, out, None, overwrite, "auto", False)
        from qsweep.reports.summaries import print_point

        print_point(plan, result)
        if study.suffix.lower().startswith(".jsim") and not settings:
            from qsweep.reports.stored_results import print_stored

            print_stored(study, plan.study, result)
    if out:
        typer.echo(f"Wrote {out}")


def run(
    study: StudyFile,
    out: Out = None,
    settings: Settings = None,
    ray: Ray = None,
    picture: Picture = None,
    overwrite: Overwrite = False,
    chunk_mb: ChunkSize = None,
    quiet: Quiet = False,
    device: Device = "auto",
    approximate: Approximate = False,
) -> None:
    """Solve every point of a study's sweep."""
    with reporting_errors(study):
        _run(
            lambda: plan_from(study, settings, approximate, chunk_mb),
            out,
            ray,
            picture,
            overwrite,
            quiet,
            device,
        )


def simulate(
    study: StudyFile,
    out: Out = None,
    settings: Settings = None,
    precision: Annotated[
        float | None, typer.Option(help="The relative half-width to reach. [default: 0.02]")
    ] = None,
    events: Annotated[float | None, typer.Option(help="The budget of each point.")] = None,
    seed: Annotated[int | None, typer.Option(help="[default: 0]")] = None,
    ray: Ray = None,
    picture: Picture = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    device: Device = "auto",
    approximate: Approximate = False,
) -> None:
    """Simulate every point of a study's sweep, with confidence intervals."""
    keys = {"precision": precision, "events": events, "seed": seed}

    def planned() -> "Plan":
        from qsweep.sweeps.plan import Plan
        from qsweep.sweeps.space import simulated

        given = {name: each for name, each in keys.items() if each is not None}
        return Plan(simulated(study_from(study, settings, approximate=approximate), **given))

    with reporting_errors(study):
        _run(planned, out, ray, picture, overwrite, quiet, device)


def _run(
    planned: Callable[[], "Plan"],
    out: str | None,
    ray: str | None,
    picture: Path | None,
    overwrite: bool,
    quiet: bool,
    device: str,
) -> None:
    with Progress(not quiet) as progress:
        from qsweep.runtime.devices import planning_on

        with planning_on(device, ray is not None):
            plan = planned()
        from qsweep.reports import plots
        from qsweep.reports.summaries import print_point, print_sweep

        destination = picture and plots.picture_at(picture, overwrite)
        started = time.perf_counter()
        result, total = run_with_progress(plan, progress, out, ray, overwrite, device, not quiet)
    if not quiet and plan.space.axes:
        print_sweep(plan, result, total, time.perf_counter() - started)
    elif not quiet:
        print_point(plan, result)
    if not quiet:
        typer.echo(f"Wrote {out}" if out else "Nothing was stored; add -o result.zarr for that.")
    if destination:
        plots.draw(result, destination)
        if not quiet:
            typer.echo(f"Wrote {picture}")
    require_whole(total)
