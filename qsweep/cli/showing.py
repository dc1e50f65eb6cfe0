"""The command that draws."""

from pathlib import Path
from typing import Annotated

import typer

from qsweep.cli.options import (
    Overwrite,
    pairs_in,
    reporting_errors,
)


def plot(
    result: Annotated[str, typer.Argument(metavar="RESULT", help="What qsweep run -o wrote.")],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            help="A .png, .svg or .pdf, or an interactive .html. [default: RESULT.png]",
        ),
    ] = None,
    metric: Annotated[
        str | None,
        typer.Option(
            "--metric", "-m", help="What to draw. [default: passages, else response_time]"
        ),
    ] = None,
    x: Annotated[str | None, typer.Option("--x", "-x", help="The horizontal parameter.")] = None,
    y: Annotated[
        str | None, typer.Option("--y", "-y", help="The vertical parameter of a heat map.")
    ] = None,
    by: Annotated[str | None, typer.Option(help="Draw lines for values of this parameter.")] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Fix a parameter or another dimension."),
    ] = None,
    log: Annotated[bool, typer.Option("--log", help="Put the metric on a log scale.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Draw a result as lines or as a heat map."""
    with reporting_errors(Path(result)):
        from qsweep.reports import plots
        from qsweep.stores.files import open_result

        opened = open_result(result)
        beside = Path(Path(result).name if "://" in result else result).with_suffix(".png")
        choices = plots.Choices(metric, x, y, by, pairs_in(at, "--at"), log)
        if out and out.suffix.lower() == ".html":
            from qsweep.explorer.page import standalone
            from qsweep.stores.destination import Destination

            destination = Destination(out, overwrite)
            with destination.writing() as draft:
                draft.write_text(standalone(opened, choices), "utf-8")
        else:
            destination = plots.picture_at(out or beside, overwrite)
            plots.draw(opened, destination, choices)
    typer.echo(f"Wrote {destination.path}")
