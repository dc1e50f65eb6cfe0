"""The commands that solve a study."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qsweep.cli.options import (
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

if TYPE_CHECKING:
    from qsweep.sweeps.plan import Plan


def check(study: StudyFile, settings: Settings = None, chunk_mb: ChunkSize = None) -> None:
    """Check a study, and show its method, points and memory without solving it."""
    with reporting_errors(study):
        plan = plan_from(study, settings, chunk_mb, dry=True)
        from qsweep.reports.summaries import print_plan

        print_plan(plan)


def solve(
    study: StudyFile, settings: Settings = None, out: Out = None, overwrite: Overwrite = False
) -> None:
    """Solve one point, ignoring the sweep, and print every metric."""
    with reporting_errors(study):
        plan = plan_from(study, settings, keep_sweep=False)
        from qsweep.api import execute
        from qsweep.reports.summaries import print_point

        print_point(plan, execute(plan, out, None, overwrite)[0])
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
) -> None:
    """Solve every point of a study's sweep."""
    with reporting_errors(study):
        _run(plan_from(study, settings, chunk_mb), out, ray, picture, overwrite, quiet, device)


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
) -> None:
    """Simulate every point of a study's sweep, with confidence intervals."""
    with reporting_errors(study):
        from qsweep.sweeps.plan import Plan
        from qsweep.sweeps.space import simulated

        keys = {"precision": precision, "events": events, "seed": seed}
        given = {name: each for name, each in keys.items() if each is not None}
        plan = Plan(simulated(study_from(study, settings), **given))
        _run(plan, out, ray, picture, overwrite, quiet, device)


def _run(
    plan: "Plan",
    out: str | None,
    ray: str | None,
    picture: Path | None,
    overwrite: bool,
    quiet: bool,
    device: str,
) -> None:
    from qsweep.reports import plots
    from qsweep.reports.summaries import print_point, print_sweep

    destination = picture and plots.picture_at(picture, overwrite)
    started = time.perf_counter()
    result, total = run_with_progress(plan, out, ray, overwrite, device, quiet)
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
