"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(points: int, is_shown: bool = True) -> Iterator[Callable[[int], object]]:
    """Call what it gives with the number of points that are done. The first call shows it."""
    if not is_shown:
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bar = progress.Progress(
        progress.TextColumn("Solving"),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,} of {task.total:,} points"),
        progress.TimeRemainingColumn(),
        console=console,
        transient=console.is_terminal,
    )
    task = bar.add_task("", total=points)

    def watch(done: int) -> None:
        bar.update(task, completed=done)
        bar.start()

    try:
        yield watch
    finally:
        if bar.live.is_started:
            bar.stop()
