"""The commands about dispatchers."""

from pathlib import Path
from typing import Annotated

import typer

from qsweep.cli.options import (
    Approximate,
    Overwrite,
    Picture,
    Ray,
    Settings,
    StudyFile,
    reporting_errors,
    study_from,
)
from qsweep.model.errors import StudyError


def policy(
    study: StudyFile,
    settings: Settings = None,
    jobs: Annotated[int, typer.Option(min=1, max=99, help="The length of each line.")] = 25,
    picture: Picture = None,
    export: Annotated[
        Path | None, typer.Option(help="Write the optimal policy as a CSV table.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Print or draw the policy lines of dispatchers with two targets, or export a table."""
    with reporting_errors(study):
        read = study_from(study, settings)
        from qsweep.formats.tables.policies import write_policy_table
        from qsweep.optimization.optimal_table import as_table
        from qsweep.optimization.policy_lines import dispatchers_of, policy_lines
        from qsweep.reports import plots
        from qsweep.stores.destination import Destination

        drawing = picture and plots.picture_at(picture, overwrite)
        if export:
            destination = Destination(export, overwrite)
            found = next(
                (each for each in dispatchers_of(read) if each[1].policy == "optimal"), None
            )
            if found is None:
                raise StudyError(
                    'no dispatcher has the policy "optimal"; give it to one', "--export"
                )
            table = as_table(*found, jobs)
            with destination.writing() as draft:
                write_policy_table(table.table, read.dispatchers[table.name].targets, draft)
            typer.echo(f"Wrote {export}")
        if drawing or not export:
            lines = policy_lines(read, jobs)
            typer.echo("\n\n".join(map(str, lines)))
        if drawing:
            from qsweep.reports.plots.policies import save_lines

            with drawing.writing() as draft:
                save_lines(lines, draft)
            typer.echo(f"Wrote {picture}")


def compare(
    study: StudyFile,
    settings: Settings = None,
    dispatcher: Annotated[str | None, typer.Option(help="Which one, if there are several.")] = None,
    picture: Picture = None,
    ray: Ray = None,
    overwrite: Overwrite = False,
    approximate: Approximate = False,
) -> None:
    """Compare all the policies that apply: mean, 99th percentile and distance from the best."""
    with reporting_errors(study):
        read = study_from(study, settings)
        from qsweep.api import sweep
        from qsweep.model.schema import allowing
        from qsweep.optimization.dispatcher_comparison import comparison_of
        from qsweep.optimization.dispatcher_ranking import ranked
        from qsweep.reports import plots
        from qsweep.reports.choices import print_comparison

        drawing = picture and plots.picture_at(picture, overwrite)
        table, comparison = ranked(
            comparison_of(allowing(read, approximate), dispatcher),
            lambda each: sweep(each, ray=ray, progress=True),
        )
        print_comparison(table, comparison.axis, comparison.left_out)
        if drawing:
            from qsweep.reports.plots.policies import save_comparison

            with drawing.writing() as draft:
                save_comparison(table, comparison.axis, draft)
            typer.echo(f"Wrote {picture}")
