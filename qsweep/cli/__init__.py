"""The `qsweep` command. Each command imports what it needs, so that `--help` is quick."""

import gc
import io
import signal
import sys
import threading
import warnings
from typing import Annotated

import typer

from qsweep.cli.choosing import best, optimize
from qsweep.cli.dispatchers import compare, policy
from qsweep.cli.serving import explore, serve, submit
from qsweep.cli.showing import plot
from qsweep.cli.solving import check, run, simulate, solve
from qsweep.cli.starting import convert, fit, init, schema
from qsweep.runtime.machine import settle_in

app = typer.Typer(
    help="Exact answers for queueing networks, millions of designs at a time.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_SOLVING = explore, check, solve, run, simulate, optimize
for command in (init, fit, convert, *_SOLVING, best, plot, policy, compare, serve, submit, schema):
    app.command()(command)


def main() -> None:
    settle_in()
    # Leaving by an exception also stops a local Ray.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    # A console that lacks a name's script still shows the rest.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    sys.unraisablehook = _repeat_lost_signal
    try:
        app(prog_name="qsweep")
    finally:
        gc.freeze()


def _repeat_lost_signal(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that lands in a callback of the collector, and JAX has one."""
    number = {KeyboardInterrupt: signal.SIGINT, SystemExit: signal.SIGTERM}.get(lost.exc_type)
    if number is None:
        sys.__unraisablehook__(lost)
    else:
        threading.Timer(0.05, signal.raise_signal, [number]).start()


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
