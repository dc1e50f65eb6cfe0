"""The commands that make a study."""

import json
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from qsweep.cli.options import (
    Overwrite,
    Settings,
    StudyFile,
    reporting_errors,
    study_from,
)
from qsweep.model.errors import StudyError


def init(
    path: Annotated[Path, typer.Argument(metavar="[STUDY]")] = Path("study.toml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a starter study to edit."""
    with reporting_errors(path):
        _write_study(
            resources.files("qsweep").joinpath("examples/terminals.toml").read_bytes(),
            path,
            overwrite,
        )
    typer.echo(f"Wrote {path}. Try: qsweep run {path} -o result.zarr --plot result.png")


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
) -> None:
    """Build a study from usage, busy times or utilizations, and print what it predicts."""
    with reporting_errors(table):
        from qsweep.api import sweep
        from qsweep.formats.studies import as_toml
        from qsweep.measurements.averages import average
        from qsweep.measurements.studies import from_measurements
        from qsweep.measurements.tables import POPULATION, read_measurements
        from qsweep.measurements.utilizations import from_utilizations, shares_in
        from qsweep.reports.summaries import print_measured
        from qsweep.stores.files import save_result

        read, shares = read_measurements(table), _shares(population or [])
        if POPULATION in read.columns:
            result = from_utilizations(read)
            shares = shares or shares_in(read) or {result.sizes[POPULATION]: 1}
            if out:
                save_result(result, out, overwrite)
        elif not shares:
            raise StudyError("say how many jobs there are, as in --population 5", "--population")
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
