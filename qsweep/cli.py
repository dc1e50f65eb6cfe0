"""The `qsweep` command. Each command imports what it needs, so that `--help` is quick."""

import contextlib
import gc
import time
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qsweep.model.errors import StudyError

if TYPE_CHECKING:
    from qsweep.model.schema import Study
    from qsweep.sweeps.plan import Plan

app = typer.Typer(
    help="Exact answers for queueing networks, millions of designs at a time.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A .toml or .json study.")]
Out = Annotated[
    Path | None, typer.Option("--out", "-o", help="A .zarr, .nc, .parquet or .csv result.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter; it is then not swept."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace outputs that exist.")]
ChunkSize = Annotated[
    float | None, typer.Option("--chunk-mb", help="The memory budget of one chunk. [default: 32]")
]


def main() -> None:
    # At its default pace the collector adds over a second to importing JAX and xarray.
    gc.set_threshold(200_000)
    try:
        app(prog_name="qsweep")
    finally:
        gc.freeze()


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"qsweep {version('qsweep')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def init(
    path: Annotated[Path, typer.Argument(metavar="[STUDY]")] = Path("study.toml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a starter study to edit."""
    from qsweep.sweeps.stores.destination import Destination

    with _reporting_errors(path):
        if path.suffix.lower() != ".toml":
            raise StudyError("the starter study is TOML; end the name in .toml")
        with Destination(path, overwrite).writing() as draft:
            draft.write_bytes(resources.files("qsweep").joinpath("starter.toml").read_bytes())
    typer.echo(f"Wrote {path}. Try: qsweep run {path} -o result.zarr --plot result.png")


@app.command()
def check(study: StudyFile, settings: Settings = None, chunk_mb: ChunkSize = None) -> None:
    """Check a study, and show its method, points and memory without solving it."""
    with _reporting_errors(study):
        plan = _plan(study, settings, chunk_mb, dry=True)
        from qsweep.summary import print_plan

        print_plan(plan)


@app.command()
def solve(
    study: StudyFile, settings: Settings = None, out: Out = None, overwrite: Overwrite = False
) -> None:
    """Solve one point, ignoring the sweep, and print every metric."""
    with _reporting_errors(study):
        plan = _plan(study, settings, keep_sweep=False)
        from qsweep.api import execute
        from qsweep.summary import print_point

        print_point(plan, execute(plan, out, None, overwrite, progress=False))
    if out:
        typer.echo(f"Wrote {out}")


@app.command()
def run(
    study: StudyFile,
    out: Out = None,
    settings: Settings = None,
    ray: Annotated[
        str | None,
        typer.Option(metavar="local|ADDRESS", help="Start Ray here, or join a running cluster."),
    ] = None,
    picture: Annotated[
        Path | None, typer.Option("--plot", help="Also draw the result to a .png, .svg or .pdf.")
    ] = None,
    overwrite: Overwrite = False,
    chunk_mb: ChunkSize = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only errors.")] = False,
) -> None:
    """Solve every point of a study's sweep."""
    with _reporting_errors(study):
        plan = _plan(study, settings, chunk_mb)
        from qsweep import plots
        from qsweep.api import execute
        from qsweep.summary import Digest, print_point, print_sweep

        destination = picture and plots.picture_at(picture, overwrite)
        digest = Digest(plan)
        started = time.perf_counter()
        result = execute(plan, out, ray, overwrite, not quiet, [] if quiet else [digest.add])
        if not quiet and plan.space.axes:
            print_sweep(plan, result, digest, time.perf_counter() - started)
        elif not quiet:
            print_point(plan, result)
        if not quiet:
            typer.echo(
                f"Wrote {out}" if out else "Nothing was stored; add -o result.zarr for that."
            )
        if destination:
            plots.draw(result, destination)
            if not quiet:
                typer.echo(f"Wrote {picture}")


@app.command()
def plot(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="What qsweep run -o wrote.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="A .png, .svg or .pdf. [default: RESULT.png]")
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
    with _reporting_errors(result):
        from qsweep import plots
        from qsweep.sweeps.stores.files import open_result

        opened = open_result(result)
        destination = plots.picture_at(out or result.with_suffix(".png"), overwrite)
        plots.draw(opened, destination, plots.Choices(metric, x, y, by, _pairs(at, "--at"), log))
    typer.echo(f"Wrote {destination.path}")


@app.command()
def policy(
    study: StudyFile,
    settings: Settings = None,
    jobs: Annotated[int, typer.Option(min=1, max=99, help="The length of each line.")] = 25,
) -> None:
    """Print the policy lines of dispatchers with two targets."""
    with _reporting_errors(study):
        read = _study(study, settings)
        from qsweep.policy_lines import policy_lines

        typer.echo("\n\n".join(policy_lines(read, jobs)))


def _study(path: Path, settings: list[str] | None, keep_sweep: bool = True) -> "Study":
    from qsweep.model.study_files import read_study

    study = read_study(path)
    values: dict[str, float | str] = {}
    for name, text in _pairs(settings, "--set").items():
        values[name] = text
        with contextlib.suppress(ValueError):
            values[name] = float(text)

    from qsweep.sweeps.space import with_values

    return with_values(study, values, keep_sweep)


def _plan(
    path: Path,
    settings: list[str] | None,
    chunk_mb: float | None = None,
    keep_sweep: bool = True,
    dry: bool = False,
) -> "Plan":
    study = _study(path, settings, keep_sweep)
    from qsweep.sweeps.plan import CHUNK_BYTES, Plan

    return Plan(study, CHUNK_BYTES if chunk_mb is None else chunk_mb * 1e6, dry)


def _pairs(items: list[str] | None, option: str) -> dict[str, str]:
    pairs = {}
    for item in items or ():
        name, equals, value = item.partition("=")
        if not equals:
            raise StudyError(f"write {item!r} as NAME=VALUE", option)
        pairs[name.strip()] = value.strip()
    return pairs


@contextlib.contextmanager
def _reporting_errors(file: Path) -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        named = StudyError(error.problem, error.key, error.file or str(file))
        typer.echo(f"error: {named}", err=True)
        raise typer.Exit(2) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        typer.echo(f"error: {error}", err=True)
        raise typer.Exit(1) from None
