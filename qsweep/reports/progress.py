"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import threading
import time
from types import TracebackType
from typing import Any, Self

from qsweep.runtime.activity import activity

# Seconds: until anything shows, between two looks at the solvers, and between two lines of a log.
_FIRST, _TICK, _BETWEEN_LINES = 0.5, 0.1, 5.0


class Progress:
    """Enter it before anything slow. It shows the points once `watch` has heard of them."""

    def __init__(self, is_shown: bool = True) -> None:
        self.points = 0
        self._done: int | None = None
        self._is_shown, self._stopped = is_shown, threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True)
        self._stream = sys.stderr
        self._bar = _bar() if is_shown and self._stream.isatty() else None

    def watch(self, done: int) -> None:
        self._done = done

    def __enter__(self) -> Self:
        if self._is_shown:
            self._thread.start()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._stopped.set()
        if self._is_shown:
            self._thread.join()
            if self._bar is None and self._done is not None and self.points > 1:
                print(self._text(), file=self._stream, flush=True)

    def _text(self) -> str:
        stage = (
            "Planning"
            if self._done is None
            else f"Solving, {self._done:,} of {self.points:,} points"
        )
        return ": ".join(filter(None, (stage, activity())))

    def _show(self) -> None:
        if self._stopped.wait(_FIRST):
            return
        if self._bar is None:
            self._log()
            return
        with self._bar as bar:
            task = bar.add_task(self._text(), total=None)
            while not self._stopped.wait(_TICK):
                total = None if self._done is None else self.points
                bar.update(task, description=self._text(), completed=self._done or 0, total=total)

    def _log(self) -> None:
        """Until there is work to tell of it says nothing, so that bad input still gets one line."""
        due = 0.0
        while not self._stopped.wait(_TICK):
            if (self._done is not None or activity()) and time.monotonic() >= due:
                print(self._text(), file=self._stream, flush=True)
                due = time.monotonic() + _BETWEEN_LINES


def _bar() -> Any:
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.BarColumn(20),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
    )
