"""The commands that make a study."""

import json
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qsweep.cli.options import (
    Overwrite,
    Settings,
    StudyFile,
    reporting_errors,
    study_from,
)
from qsweep.model.errors import StudyError, unknown

if TYPE_CHECKING:
    from qsweep.formats.tables.reader import Table

_FOLDER = resources.files("qsweep").joinpath("examples")
_EXAMPLES = sorted(each.name[:-5] for each in _FOLDER.iterdir() if each.name.endswith(".toml"))


def init(
    path: Annotated[Path, typer.Argument(metavar="[STUDY]")] = Path("study.toml"),
    overwrite: Overwrite = False,
    example: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of {', '.join(_EXAMPLES)}.")
    ] = "terminals",
) -> None:
    """Write a starter study to edit."""
    with reporting_errors(path):
        if example not in _EXAMPLES:
            raise unknown("example", example, _EXAMPLES, "--example")
        text = _FOLDER.joinpath(f"{example}.toml").read_bytes()
        _write_study(text, path, overwrite)
    command = f"optimize {path}" if b"[optimize]" in text else f"run {path} -o result.zarr"
    typer.echo(f"Wrote {path}. Try: qsweep {command} --plot result.png")


def fit(
    table: Annotated[
        Path, typer.Argument(metavar="TABLE", help="A CSV or xlsx file of measurements.")
    ],
    population: Annotated[
        list[str] | None,
        typer.Option(
            metavar="N[=SHARE]", help="The jobs; repeat it with the share of time at each."
        ),
    ] = None,
    completions: Annotated[
        float | None, typer.Option(help="The jobs completed while measuring.")
    ] = None,
    interval: Annotated[
        float | None, typer.Option(help="How long utilizations were measured.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", help="The .toml study; with utilizations at each population, the result."
        ),
    ] = None,
    overwrite: Overwrite = False,
    servers: Annotated[
        int | None, typer.Option(min=1, help="Of the study from a request log.")
    ] = None,
    shape: Annotated[
        str, typer.Option(help="Of a log's durations: fitted, lognormal, gamma or empirical.")
    ] = "fitted",
    plot: Annotated[
        Path | None, typer.Option(help="A .png, .svg or .pdf of a request log and its fit.")
    ] = None,
) -> None:
    """Build a study from a request log, or from usage, busy times or utilizations."""
    with reporting_errors(table):
        from qsweep.api import sweep
        from qsweep.formats.studies import as_toml
        from qsweep.measurements.averages import average
        from qsweep.measurements.request_logs import is_request_log
        from qsweep.measurements.studies import from_measurements
        from qsweep.measurements.tables import POPULATION, read_measurements
        from qsweep.measurements.utilizations import from_utilizations, shares_in
        from qsweep.reports.summaries import print_measured
        from qsweep.stores.files import save_result

        read, shares = read_measurements(table), _shares(population or [])
        if not shares and POPULATION not in read.columns and is_request_log(read):
            _fit_log(read, servers, shape, out, plot, overwrite)
            return
        if plot or servers or shape != "fitted":
            raise StudyError(
                "--plot, --servers and --shape are for a request log; "
                "give the columns arrival and duration, and no --population"
            )
        if POPULATION in read.columns:
            result = from_utilizations(read)
            shares = shares or shares_in(read) or {result.sizes[POPULATION]: 1}
            if out:
                save_result(result, out, overwrite)
        elif not shares:
            raise StudyError(
                "say how many jobs there are, as in --population 5; or for a request log, "
                "name the columns arrival and duration",
                "--population",
            )
        else:
            study = from_measurements(
                read, list(shares), completions=completions, interval=interval
            )
            result = sweep(study)
            if out:
                _write_study(as_toml(study).encode(), out, overwrite)
        weighted = ", weighted by time" * (len(shares) > 1)
        print_measured(
            average(result, shares), f"With {', '.join(map(str, shares))} jobs{weighted}"
        )
    if out:
        typer.echo(f"Wrote {out}")


def _fit_log(
    log: "Table",
    servers: int | None,
    shape: str,
    out: Path | None,
    plot: Path | None,
    overwrite: bool,
) -> None:
    from qsweep.formats.studies import as_toml
    from qsweep.measurements.requests import fit_log
    from qsweep.reports.fits import print_fit
    from qsweep.reports.plots import picture_at

    picture = plot and picture_at(plot, overwrite)
    study, classes = fit_log(log, servers, shape)
    print_fit(classes)
    if out:
        _write_study(as_toml(study).encode(), out, overwrite)
        typer.echo(f"Wrote {out}. Try: qsweep solve {out}")
    if picture:
        from qsweep.reports.plots.fits import save_fit

        with picture.writing() as draft:
            save_fit(classes, draft)
        typer.echo(f"Wrote {plot}")


def convert(
    study: StudyFile,
    out: Annotated[Path, typer.Argument(metavar="OUT", help="A .toml, .json or .jmva file.")],
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a study in another format."""
    with reporting_errors(study):
        from qsweep.api import load
        from qsweep.stores.destination import Destination
        from qsweep.sweeps.export import as_text

        text = as_text(load(study_from(study, settings)), out)
        with Destination(out, overwrite).writing() as draft:
            draft.write_text(text, "utf-8")
    typer.echo(f"Wrote {out}")


def schema() -> None:
    """Print the JSON Schema of a study, for editors."""
    from qsweep.formats.json_schema import json_schema
    from qsweep.solvers.planner import METHOD_NAMES

    typer.echo(json.dumps(json_schema(METHOD_NAMES), indent=1))


def _shares(items: list[str]) -> dict[int, float]:
    try:
        pairs = (item.partition("=") for item in items)
        shares = {int(jobs): float(share or 1) for jobs, _, share in pairs}
    except ValueError:
        shares = {-1: 0}
    if min(shares, default=0) < 0:
        raise StudyError(
            "give a number of jobs, or one with its share as in 4=0.25", "--population"
        )
    return shares


def _write_study(text: bytes, path: Path, overwrite: bool) -> None:
    from qsweep.stores.destination import Destination

    if path.suffix.lower() != ".toml":
        raise StudyError("the study is TOML; end the name in .toml", file=str(path))
    with Destination(path, overwrite).writing() as draft:
        draft.write_bytes(text)
