"""The server's side of its child processes: two for small requests, and one for the current job."""

import contextlib
import multiprocessing
import queue
import shutil
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qsweep.service import tasks
from qsweep.service.jobs import Job, Jobs
from qsweep.service.settings import Limits, Refusal, Settings

_ANSWERERS = 2
_MOST_CRASHES = 3
_POLL_SECONDS = 0.2


class Child:
    def __init__(self, task: Callable[..., None], *arguments: Any) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=task, args=(theirs, *arguments), daemon=True)
        self._process.start()
        theirs.close()

    def stop(self, patience: float = 0) -> None:
        self._process.terminate()
        self._process.join(patience)
        self._process.kill()
        self._process.join()


class Answerers:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._all = {Child(tasks.answer_requests, limits) for _ in range(_ANSWERERS)}
        # The last that was used goes first: it has the programs compiled.
        self._idle: queue.LifoQueue[Child] = queue.LifoQueue()
        for child in self._all:
            self._idle.put(child)

    def ask(self, action: str, body: bytes, approximate: bool) -> Any:
        child = self._idle.get()
        try:
            child.pipe.send((action, body, approximate))
            answer = None
            while answer is None:
                if not child.pipe.poll(self._limits.solve_seconds):
                    raise TimeoutError
                answer = child.pipe.recv()
        except (OSError, EOFError) as error:
            child.stop()
            self._all.discard(child)
            self._all.add(child := Child(tasks.answer_requests, self._limits))
            if isinstance(error, TimeoutError):
                advice = "submit it as a job" if action == "solve" else "make the model smaller"
                raise Refusal(
                    413, f"it took over {self._limits.solve_seconds:g} s; {advice}"
                ) from None
            raise Refusal(500, "its solver died, perhaps for lack of memory; try again") from None
        finally:
            self._idle.put(child)
        if not answer[0]:
            raise answer[1]
        return answer[1]

    def close(self) -> None:
        for child in list(self._all):
            child.stop()


class Runner:
    """Runs the queued jobs one at a time, each on every core or on Ray."""

    def __init__(self, settings: Settings, jobs: Jobs) -> None:
        self._settings, self._jobs = settings, jobs
        self.wake, self._closing = threading.Event(), threading.Event()
        self._current, self._changed = "", threading.Condition()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def store_of(self, name: str) -> Path:
        return self._settings.folder / "results" / f"{name}.zarr"

    def cancel(self, name: str) -> None:
        """Returns once nothing writes its result."""
        self._jobs.end(name, "cancelled")
        with self._changed:
            self._changed.wait_for(lambda: self._current != name)

    def delete(self, name: str) -> None:
        self.cancel(name)
        shutil.rmtree(self.store_of(name), ignore_errors=True)
        self._jobs.remove(name)

    def close(self) -> None:
        self._closing.set()
        self.wake.set()
        self._thread.join()

    def _run(self) -> None:
        while not self._closing.is_set():
            with self._changed:
                started = self._jobs.start_next()
                self._current = started[0].id if started else ""
                self._changed.notify_all()
            if started is None:
                self.wake.wait()
                self.wake.clear()
            elif not any(self._attempt(started[0].id, started[1]) for _ in range(_MOST_CRASHES)):
                self._jobs.end(
                    started[0].id, "failed", "its process kept dying; it may need more memory"
                )

    def _attempt(self, name: str, study: str) -> bool:
        """False if its process died."""
        job, settings = self._jobs.get(name), self._settings
        child = Child(
            tasks.run_job, settings.limits, job.kind, study, str(self.store_of(name)), settings.ray
        )
        try:
            with contextlib.suppress(EOFError, OSError):
                self._follow(job, child)
                return True
            return False
        finally:
            child.stop(patience=5)

    def _follow(self, job: Job, child: Child) -> None:
        done, error, most = job.done, None, self._settings.limits.job_seconds
        began = time.monotonic() - job.seconds
        while self._jobs.get(job.id).state == "running" and not self._closing.wait(_POLL_SECONDS):
            while error is None and child.pipe.poll():
                news = child.pipe.recv()
                done, error = (done, news) if isinstance(news, str) else (max(done, news), None)
            self._jobs.advance(job.id, done, seconds := time.monotonic() - began)
            if error is None and seconds > most:
                error = f"it ran for the limit of {most:g} s; split the sweep"
            if error is not None:
                self._jobs.end(job.id, "failed" if error else "done", error)
