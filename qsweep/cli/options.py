"""The options that commands share, and how their errors are shown."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qsweep.model.errors import StudyError
from qsweep.reports.progress import Progress

if TYPE_CHECKING:
    import xarray as xr

    from qsweep.model.schema import Study
    from qsweep.sweeps.plan import Plan
    from qsweep.sweeps.receipts import Receipt

StudyFile = Annotated[
    Path, typer.Argument(metavar="STUDY", help="A TOML, JSON, JMVA or JSIM study.")
]
Out = Annotated[
    str | None,
    typer.Option("--out", "-o", metavar="PATH", help="A .zarr, .nc, .parquet or .csv result."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter; it is then not swept."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
Ray = Annotated[
    str | None,
    typer.Option(metavar="local|ADDRESS", help="Start Ray here, or join a running cluster."),
]
Picture = Annotated[Path | None, typer.Option("--plot", help="Also draw to a .png, .svg or .pdf.")]
Approximate = Annotated[
    bool,
    typer.Option("--approximate", help="Approximate or simulate what is costly to solve exactly."),
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only errors.")]
Device = Annotated[str, typer.Option(metavar="auto|cpu|gpu", help="The processors to use.")]
ChunkSize = Annotated[
    float | None, typer.Option("--chunk-mb", help="The memory budget of one chunk. [default: 32]")
]


def study_from(
    path: Path, settings: list[str] | None, keep_sweep: bool = True, approximate: bool = False
) -> "Study":
    from qsweep.formats.studies import read_study
    from qsweep.model.schema import allowing

    study = allowing(read_study(path), approximate)
    values: dict[str, float | str] = {}
    for name, text in pairs_in(settings, "--set").items():
        values[name] = text
        with contextlib.suppress(ValueError):
            values[name] = float(text)

    from qsweep.sweeps.space import with_values

    return with_values(study, values, keep_sweep)


def plan_from(
    path: Path,
    settings: list[str] | None,
    approximate: bool,
    chunk_mb: float | None = None,
    keep_sweep: bool = True,
    dry: bool = False,
    optimizes: bool = False,
) -> "Plan":
    study = study_from(path, settings, keep_sweep, approximate)
    from qsweep.api import plan_for
    from qsweep.sweeps.plan import CHUNK_BYTES

    # A study that can be optimised is checked as such.
    optimizes = optimizes or (dry and study.optimize is not None)
    return plan_for(study, optimizes, CHUNK_BYTES if chunk_mb is None else chunk_mb * 1e6, dry)


def run_with_progress(
    plan: "Plan",
    progress: Progress,
    out: str | None,
    ray: str | None,
    overwrite: bool,
    device: str,
    with_ranges: bool,
) -> tuple["xr.Dataset", "Receipt"]:
    from qsweep.api import execute

    progress.points = plan.space.size
    try:
        return execute(plan, out, ray, overwrite, device, progress.watch, with_ranges)
    except (KeyboardInterrupt, SystemExit, OSError):
        if out and out.lower().rstrip("/").endswith(".zarr"):
            typer.echo(
                "Stopped. The same command resumes from the chunks that are stored.", err=True
            )
        raise


def require_whole(total: "Receipt") -> None:
    if total.is_pending:
        raise OSError("some chunks failed, and their points are pending")


def pairs_in(items: list[str] | None, option: str) -> dict[str, str]:
    pairs = {}
    for item in items or ():
        name, equals, value = item.partition("=")
        if not equals:
            raise StudyError(f"write {item!r} as NAME=VALUE", option)
        pairs[name.strip()] = value.strip()
    return pairs


@contextlib.contextmanager
def reporting_errors(file: Path) -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        named = StudyError(error.problem, error.key, error.file or (str(file) if file.name else ""))
        typer.echo(f"error: {named}", err=True)
        raise typer.Exit(2) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
