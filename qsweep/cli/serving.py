"""The commands that run a server and use one."""

import contextlib
import dataclasses
import os
import socket
import tempfile
import threading
import webbrowser
from pathlib import Path
from typing import Annotated, Any

import typer

from qsweep.cli.options import (
    Approximate,
    Overwrite,
    Ray,
    Settings,
    StudyFile,
    pairs_in,
    reporting_errors,
    study_from,
)
from qsweep.model.errors import StudyError, unknown

_ENDINGS = (".nc", ".csv", ".parquet", ".json", ".zip")


def serve(
    folder: Annotated[Path, typer.Option(help="Where jobs and results are kept.")] = Path(
        "qsweep-jobs"
    ),
    host: Annotated[
        str, typer.Option(help="Anything but loopback needs QSWEEP_TOKEN.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 is any free one.")] = 8765,
    name: Annotated[
        list[str] | None, typer.Option(help="A further name by which clients reach it.")
    ] = None,
    ray: Ray = None,
    limit: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Change a limit.")
    ] = None,
) -> None:
    """Serve a page and an HTTP interface for solving and for durable jobs."""
    with reporting_errors(Path()):
        from qsweep.service import settings

        defaults, limits = dataclasses.asdict(settings.Limits()), {}
        for key, text in pairs_in(limit, "--limit").items():
            if key not in defaults:
                raise unknown("limit", key, defaults, "--limit")
            if not text.isdecimal() or not int(text):
                raise StudyError(f"give {key} a whole number above 0", "--limit")
            limits[key] = int(text)
        token = os.environ.get(settings.TOKEN_VARIABLE, "")
        chosen = settings.Settings(
            folder.absolute(), host, token, tuple(name or ()), ray, settings.Limits(**limits)
        )
        from qsweep.service import server

        server.serve(chosen, port, lambda url: typer.echo(f"Serving on {url}"))


def explore(
    study: Annotated[
        str, typer.Argument(metavar="STUDY", help="A study, or a result that qsweep run -o wrote.")
    ],
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="If it is taken, any free one.")
    ] = 8765,
    folder: Annotated[
        Path | None, typer.Option(help="Keep the page's jobs here. [default: not kept]")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
) -> None:
    """Open a page whose plots follow a slider for each parameter."""
    with reporting_errors(Path(study)), tempfile.TemporaryDirectory() as scratch:
        from qsweep.formats.studies import MOST_BYTES
        from qsweep.service import server, settings

        chosen = settings.Settings(
            (folder or Path(scratch)).absolute(),
            limits=settings.Limits(body_bytes=2 * MOST_BYTES),
            **_opened(study),
        )

        def announce(url: str) -> None:
            typer.echo(f"Press Ctrl+C to stop. Exploring on {url}")
            if browser:
                threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()

        with contextlib.suppress(KeyboardInterrupt):
            server.serve(chosen, port if _is_free(port) else 0, announce)


def _opened(location: str) -> dict[str, Any]:
    """As the server's settings. A mistake in TOML is left for the page to show at its line."""
    from qsweep.explorer.editing import editable
    from qsweep.formats import studies
    from qsweep.formats.text import read_bytes
    from qsweep.stores import files

    path, study = Path(location), None
    if path.suffix.lower() in files.SUFFIXES:
        return {"result": files.open_result(location)}
    try:
        study = studies.read_study(path)
    except StudyError:
        if path.suffix.lower() != ".toml":
            raise
    content = read_bytes(path, studies.MOST_BYTES, "make it smaller")
    return {"opening": editable(content, study) | {"name": path.name}}


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def submit(
    study: StudyFile,
    url: Annotated[str, typer.Option(help="The server.")] = "http://127.0.0.1:8765",
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help=f"Wait, and save the result as {', '.join(_ENDINGS)}."),
    ] = None,
    settings: Settings = None,
    kind: Annotated[str, typer.Option(metavar="auto|sweep|optimize")] = "auto",
    overwrite: Overwrite = False,
    approximate: Approximate = False,
) -> None:
    """Send a study to a server as a job. Its token is read from QSWEEP_TOKEN."""
    with reporting_errors(study):
        from qsweep.reports.progress import Progress
        from qsweep.service.client import Client
        from qsweep.stores.destination import Destination

        if out and out.suffix.lower() not in _ENDINGS:
            raise StudyError(f"the name ends in {', '.join(_ENDINGS)}", file=str(out))
        destination, client = out and Destination(out, overwrite), Client(url)
        name = client.submit(study_from(study, settings), kind, approximate=approximate)
        typer.echo(f"Submitted job {name}")
        if not destination:
            return
        with Progress() as progress:
            progress.points = client.job(name)["points"]
            job = client.wait(name, lambda job: progress.watch(job["done"]))
        if job["state"] != "done":
            raise OSError(": ".join(filter(None, (f"the job is {job['state']}", job["error"]))))
        with destination.writing() as draft:
            client.download(name, draft)
    typer.echo(f"Wrote {out}")
