"""The commands that choose a design."""

from pathlib import Path
from typing import Annotated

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
)
from qsweep.reports.progress import Progress

Expressions = list[str] | None


def optimize(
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
    """Find the best decisions, at every point of the study's sweep."""
    with reporting_errors(study):
        with Progress(not quiet) as progress:
            from qsweep.runtime.devices import planning_on

            with planning_on(device, ray is not None):
                plan = plan_from(study, settings, approximate, chunk_mb, optimizes=True)
            from qsweep.reports import plots
            from qsweep.reports.choices import print_optima

            destination = picture and plots.picture_at(picture, overwrite)
            result, total = run_with_progress(plan, progress, out, ray, overwrite, device, False)
        if not quiet:
            print_optima(plan, result)
        if destination:
            plots.draw(result, destination)
        for written in filter(None, () if quiet else (out, picture)):
            typer.echo(f"Wrote {written}")
        require_whole(total)


def best(
    result: Annotated[str, typer.Argument(metavar="RESULT", help="What qsweep run -o wrote.")],
    minimize: Annotated[
        Expressions, typer.Option(help="An expression; repeat it for a Pareto front.")
    ] = None,
    maximize: Annotated[Expressions, typer.Option(help="Likewise.")] = None,
    subject_to: Annotated[Expressions, typer.Option(help="A comparison that has to hold.")] = None,
    count: Annotated[int, typer.Option(min=1, help="The most points to show.")] = 10,
) -> None:
    """Show the best feasible points of a stored sweep, without solving again."""
    with reporting_errors(Path(result)):
        from qsweep import api
        from qsweep.reports.choices import print_best

        print_best(api.best(result, minimize, maximize, subject_to, count))
